"""The file format of a recorded night."""
