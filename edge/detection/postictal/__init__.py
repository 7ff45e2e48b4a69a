"""A seizure and what follows it: `gauge` measures, `evidence` counts, and `course` decides."""
