"""The live loop, and what it feeds."""
