"""From bytes to microvolts: protocols, transports and board emulators."""
