"""Signal that comes from no wearer: recordings played again, and the demo."""
