"""The detector as a C library for a microcontroller. It needs no TensorFlow.

`library/` holds the C as it is delivered. Only its constants are generated, from a model's card and graph.
"""
