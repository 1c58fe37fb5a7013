"""Line charts as inline SVG. Importing a plotting library would take longer than the whole report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from jointrecon_torch.app.report.pages import number, render

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 348, 10, 170
"""The plot's frame within the view box of chart.html, which leaves room for the labels."""


def line_chart(
    series: Mapping[str, tuple[Sequence[Any], Sequence[Any]]], log: bool = False, *, across: str = "iteration"
) -> Markup:
    """One line for each label's (xs, ys). What cannot be drawn is left out, up to the whole chart."""
    lines = {}
    for label, (xs, ys) in series.items():
        points = np.array([xs, ys], dtype=float)
        points = points[:, np.isfinite(points[1]) & (points[1] > 0 if log else True)]
        if points.size:
            lines[label] = points[0], np.log10(points[1]) if log else points[1]
    if not lines:
        return Markup()
    all_x, all_y = (np.concatenate(values) for values in zip(*lines.values(), strict=True))
    x_ticks = _ticks(all_x, whole=bool((all_x % 1 == 0).all()))
    if log and np.ptp(all_y) < 1:  # Less than a decade would get no tick between its ends.
        return line_chart({label: (x, 10**y) for label, (x, y) in lines.items()}, across=across)
    y_ticks = _ticks(all_y, whole=log)

    def right(x: Any) -> Any:
        return np.interp(x, x_ticks[[0, -1]], [_LEFT, _RIGHT]).round(1)

    def down(y: Any) -> Any:
        return np.interp(y, y_ticks[[0, -1]], [_BOTTOM, _TOP]).round(1)

    return render(
        "chart.html",
        lines={label: list(zip(right(x), down(y), strict=True)) for label, (x, y) in lines.items()},
        x_ticks=[(right(x), number(float(x), 5)) for x in x_ticks],
        y_ticks=[(down(y), number(float(10**y if log else y), 5)) for y in y_ticks],
        box=(_LEFT, _RIGHT, _TOP, _BOTTOM),
        across=across,
    )


def _ticks(values: np.ndarray, whole: bool) -> np.ndarray:
    """A few round numbers that enclose the values."""
    low, high = float(values.min()), float(values.max())
    rough = max((high - low) / 6, 1e-4 * abs(high), 1.0 if whole else 0.0) or 1.0
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    first = math.floor(low / step)
    return step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)
