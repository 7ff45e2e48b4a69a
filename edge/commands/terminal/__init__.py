"""What edge-run prints, and the threads that write it without blocking the live loop."""
