"""Recordings saved as text: the logs of boards and apps, and plain tables."""
