"""The commands that need the training stack."""
