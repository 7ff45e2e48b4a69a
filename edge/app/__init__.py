"""The monitor as a program: its configuration, its start, the assembly of a run, and its terminal."""
