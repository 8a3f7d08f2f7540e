"""The errors and the warning that the package raises."""


class MFCError(Exception):
    """The base of every error of this package."""


class InputError(MFCError, ValueError):
    """A file, model, data set or option cannot be used. Commands exit with status 2."""


class ComputationError(MFCError, RuntimeError):
    """The input was accepted, but no trustworthy result came of it. Commands exit with status 1."""


class MFCWarning(UserWarning):
    """A doubt about the input, from a function that has no result to list it in."""
