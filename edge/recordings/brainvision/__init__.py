"""BrainVision: a header (`.vhdr`), the samples (`.eeg` or `.dat`) and markers (`.vmrk`)."""
