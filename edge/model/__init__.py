"""Model folders, and scoring with their int8 graphs."""
