"""The errors that a user's input can cause. Each message names the place and the cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class GreyboxError(ValueError):
    """Base of every error that the package raises about its input."""


class ModelError(GreyboxError):
    """The model is not valid."""


class DataError(GreyboxError):
    """The data cannot be read, or does not suit the model."""


class NumericalError(GreyboxError):
    """The equations cannot be solved at these values: a blow-up, or an undefined value."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name closest to a misspelt one, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold(), folded, n=1)
    return f' Did you mean "{folded[close[0]]}"?' if close else ""
