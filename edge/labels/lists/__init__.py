"""Files that label many recordings at once."""
