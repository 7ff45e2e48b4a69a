"""At-least-once delivery: what to send next, and the thread that sends it."""
