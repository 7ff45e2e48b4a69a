"""What carries an emulated board to a host: a pseudo-terminal, or a BlueZ of its own."""
