"""One file an output, with its `Output` and its `OutputSettings`. `edge.alerts.settings` lists them."""
