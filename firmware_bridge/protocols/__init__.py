"""Wire formats. Bytes go in and `StreamItem`s come out: no I/O, no clock, and no exception on any input."""
