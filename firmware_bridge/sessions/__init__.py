"""A session joins one link to one decoder: it does the handshake, keeps the board going, and stops it."""
