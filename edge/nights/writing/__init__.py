"""The recorders of nights and clips. Each writes on a thread of its own, never in the live loop."""
