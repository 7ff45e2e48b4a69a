"""From labelled recordings to windows."""
