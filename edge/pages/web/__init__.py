"""The server, its rules on access, and the two sites that it serves."""
