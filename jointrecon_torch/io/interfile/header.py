"""The `key := value` lines of an Interfile header."""

import math
import re

from jointrecon_torch.data.placement import Placement
from jointrecon_torch.data.refusals import Refusal

_ENDS = {"headin": "HF", "feetin": "FF"}
_SIDES = {"supine": "S", "prone": "P", "left": "DL", "right": "DR"}


def _normal(text: str) -> str:
    """Interfile ignores letter case, spaces, underscores and the ! that marks a required key."""
    return re.sub(r"[\s_!]", "", text).lower()


class Header:
    """Values by key, such as "matrix size [1]". An empty value counts as absent."""

    def __init__(self, text: str) -> None:
        self._entries: dict[str, list[str]] = {}
        # A backslash at the end of a line continues it, unless it ends a Windows folder before a new key.
        for line in re.sub(r"\\[ \t]*\n(?![^\n]*:=)", "", text).split("\n"):
            key, separator, value = line.partition(";")[0].partition(":=")
            if separator:
                self._entries.setdefault(_normal(key), []).append(value.strip())
                if _normal(key) == "endofinterfile":
                    break

    def mentions(self, *phrases: str) -> bool:
        """Whether any key contains one of the phrases."""
        return any(_normal(phrase) in key for phrase in phrases for key in self._entries)

    def text(self, key: str) -> str:
        values = list(dict.fromkeys(filter(None, self._entries.get(_normal(key), []))))
        if len(values) > 1:
            raise Refusal(f'"{key}" is given twice, as {values[0]!r} and {values[1]!r}. Keep one.')
        return values[0] if values else ""

    def word(self, key: str) -> str:
        """The value in lower case, without spaces and underscores."""
        return _normal(self.text(key))

    def numbers(self, key: str) -> list[float]:
        """A number, or a list of them in braces."""
        value = self.text(key)
        if not value:
            return []
        words = value[1:-1].split(",") if value.startswith("{") and value.endswith("}") else [value]
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise Refusal(f'"{key}" is {value[:60]!r}, but must be a number such as 2.5, or a list {{1, 2}}.')
        return numbers

    def number(self, key: str, default: float = 0.0) -> float:
        numbers = self.numbers(key) or [default]
        if len(numbers) > 1:
            raise Refusal(f'"{key}" must be one number, not a list.')
        return numbers[0]

    def counts(self, key: str, minimum: int = 1) -> list[int]:
        """Whole numbers that must be present."""
        numbers = self.numbers(key)
        if not numbers:
            raise Refusal(f'the header lacks "{key}".')
        if not all(number.is_integer() and number >= minimum for number in numbers):
            raise Refusal(f'"{key}" must be whole and at least {minimum}, not {self.text(key)[:60]!r}.')
        return [int(number) for number in numbers]

    def count(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        if default is not None and not self.text(key):
            return default
        self.number(key)
        return self.counts(key, minimum)[0]

    def length(self, key: str, unit: float = 1.0) -> float | None:
        """A length times `unit`. STIR writes zero or less for those that it does not know."""
        value = self.number(key)
        return round(value * unit, 9) if value > 0 else None

    def orientation(self, end: str = "", side: str = "") -> str | None:
        """DICOM's code, from Siemens's key or from the standard's two, for which these are the defaults."""
        codes = [first + second for first in _ENDS.values() for second in _SIDES.values()]
        for key in ("%patient orientation", "patient orientation"):
            if self.word(key).upper() in codes:
                return self.word(key).upper()
        end, side = self.word("patient orientation") or end, self.word("patient rotation") or side
        return _ENDS[end] + _SIDES[side] if end in _ENDS and side in _SIDES else None

    def placement(self) -> Placement:
        keys = ("start horizontal bed position (mm)", "start vertical bed position (mm)", "%bed zero offset (mm)")
        horizontal, vertical, zero = (self.number(key) if self.text(key) else None for key in keys)
        number = r"([-+]?\d+(?:\.\d*)?)mm"
        comments = _normal(" ".join(self._entries.get("%comment", [])))
        found = re.search(f"gantryoffset.*?x={number},y={number},z={number}", comments)
        gantry = (float(found[1]), float(found[2]), float(found[3])) if found else None
        return Placement(self.orientation(), horizontal, vertical, zero, gantry)
