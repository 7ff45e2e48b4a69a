"""The HTML of the review, and the plots that it shares with the scan report."""
