"""The commands that need both training and conversion."""
