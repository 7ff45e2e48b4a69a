"""Serial and BLE links. They carry bytes and explain failures, and know nothing of any particular board."""
