"""TFLite graphs: quantizing them, measuring their error, and cutting them for streaming."""
