"""TFLite graphs: making them, checking them and cutting them up."""
