"""The one error and the one warning that users meet."""


class CubeError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class CubeWarning(UserWarning):
    """The work was done, but not quite as asked."""
