"""Serial and BLE links. They move bytes and explain failures, and know no board."""
