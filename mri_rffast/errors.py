"""The one exception and the one warning that this package raises."""


class RffastError(ValueError):
    """Bad input or usage. The message is one line: what was wrong, where, and what to do."""


class RffastWarning(UserWarning):
    """A result was produced, but it should not be trusted without a look."""
