"""The SQLite record of events, acknowledgements and deliveries still owed."""
