"""The errors that a user can mend. The command line prints them as one message, with no traceback."""


class CramError(ValueError):
    """Bad input. The message names the place, the cause and the way out."""


class StoreError(CramError):
    """A policy store that cannot be read or written."""
