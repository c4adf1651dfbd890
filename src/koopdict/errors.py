"""The failures and doubts that koopdict reports to its user."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the cure."""


class KoopdictWarning(UserWarning):
    """Something to know before trusting a result."""


def printable(text: str) -> str:
    """Spell out the control characters that a label may bring, which a terminal would obey."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)
