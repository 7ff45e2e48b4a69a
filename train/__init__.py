"""Windows, augmentation, architectures, fitting and metrics."""
