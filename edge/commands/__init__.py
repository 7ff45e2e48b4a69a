"""The commands that run on the device, one file each, and the flags that they share."""
