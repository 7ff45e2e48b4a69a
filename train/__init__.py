"""Training, evaluating and fine-tuning networks on labelled recordings."""
