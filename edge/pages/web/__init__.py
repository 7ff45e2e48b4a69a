"""The HTTP server, its access rules, and the two sites that it serves: the live page and the review."""
