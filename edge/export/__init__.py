"""`edge-export`: recorded nights as a diary in CSV and as a BIDS data set."""
