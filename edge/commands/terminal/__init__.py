"""Standard output and the terminal, neither of which may hold up the loop."""
