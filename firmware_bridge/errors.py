"""The errors of all four packages. Each message gives the cause, then the cure."""


class EegEdgeError(Exception):
    """The work failed. Commands exit with status 1."""

    exit_status = 1


class InputError(EegEdgeError, ValueError):
    """An argument, a file or a setting is wrong. Commands exit with status 2."""

    exit_status = 2


class DeviceError(EegEdgeError):
    """A board, or the link to it, does not work."""
