"""The errors for a file that cannot be used."""

from collections.abc import Sequence
from typing import Any


class Refusal(ValueError):
    """A reader's own verdict on a file. The message continues "<file>: "."""


class Unsupported(Refusal):
    """The file is sound, but holds something that cannot be modelled, or needs a choice."""


class ChoiceNeeded(Unsupported):
    """It holds several `options` of what is called `name`."""

    def __init__(self, message: str, name: str = "", options: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.name, self.options = name, list(options)


class MissingData(FileNotFoundError):
    """A header is there without its data file."""
