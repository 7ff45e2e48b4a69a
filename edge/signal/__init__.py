"""The one causal signal path that training, scanning and monitoring share."""
