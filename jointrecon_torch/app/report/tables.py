"""Tables as text that a spreadsheet can open without running any of it."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_VALUE = re.compile(
    r"\s*([\d.][\d\s.,:/%e+-]*"
    r"|(jan|feb|mar(ch)?|apr|may|jun|jul|aug|sept?|oct|nov|dec)[\s.-]*\d+|true|false)\s*",
    re.IGNORECASE,
)


def csv_of(columns: Sequence[str], rows: Iterable[Mapping[str, Any]], line_end: str = "\n") -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator=line_end)
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(column, "")) for column in columns] for row in rows)
    return text.getvalue()


def tsv_of(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """As BIDS has it: n/a stands for what is not known."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    for cells in ([row.get(column) for column in columns] for row in rows):
        writer.writerow("n/a" if c is None else f"{c:.7g}" if isinstance(c, float) else _as_name(c) for c in cells)
    return text.getvalue()


def _as_name(value: Any) -> Any:
    """A spreadsheet would also turn names such as 1-2, 007 or Sept1 into dates and numbers."""
    return f"'{value}" if isinstance(value, str) and (_FORMULA.match(value) or _VALUE.fullmatch(value)) else value


def _as_text(value: Any) -> Any:
    """An apostrophe in front keeps a name such as =1+1 from being taken for a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
