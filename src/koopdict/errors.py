"""The failures and doubts that koopdict reports to its user."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the cure."""


class KoopdictWarning(UserWarning):
    """Something to know before trusting a result."""
