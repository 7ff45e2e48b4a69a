"""The emulated boards' firmware: commands in, packets out."""
