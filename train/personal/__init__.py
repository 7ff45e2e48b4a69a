"""Fine-tuning a seizure model on one wearer's recordings."""
