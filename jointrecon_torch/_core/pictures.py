"""Images as PNG, for notebooks and reports. The plotting libraries are imported at first use."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from torch import Tensor

COLOURS = {
    "grey": ("#000000", "#ffffff"),
    "hot": ("#000000", "#4a0c4e", "#b0303c", "#f07c14", "#fad054", "#ffffff"),
    "diverging": ("#123f7a", "#5c9fd0", "#ffffff", "#e8845e", "#8c1020"),
    # Pale over its middle half, so that noise recedes and what is significant stands out.
    "scores": ("#0b2c5e", "#3f86c0", "#d5e5f1", "#f1f6fa", "#ffffff", "#fdf3ee", "#f8dccf", "#dc5f3c", "#6e0a18"),
}
"""Evenly spaced stops of each colour scale."""

_OUTLINE = bytes.fromhex("28d8e8")
"""A colour that no scale has."""

_CASES_SHOWN = 4
"""The rows of a batch's picture: a choice that fills about one screen."""


def displayed(image: Tensor) -> np.ndarray:
    """The values, or the magnitudes of complex ones."""
    image = image.detach().cpu()
    return (image.abs() if image.is_complex() else image).numpy()


def window(values: np.ndarray) -> tuple[float, float]:
    """Limits that a few outliers do not set. They start at 0 unless the values are clearly signed."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return 0.0, 1.0
    # A sample of 200,000 has 200 values beyond each limit. An odd stride does not fall in step with even rows.
    low, high = np.quantile(finite[:: max(1, finite.size // 200_000) | 1], [0.001, 0.999]).tolist()
    if not high > low:
        low, high = float(finite.min()), float(finite.max())
    return (low if low < -0.2 * high else 0.0), max(high, 0.0)


def palette_of(colours: str) -> np.ndarray:
    """Red, green and blue for each of 255 levels. The 256th is left for outlines."""
    stops = np.array([list(bytes.fromhex(stop[1:])) for stop in COLOURS[colours]])
    parts = [np.interp(np.linspace(0, len(stops) - 1, 255), range(len(stops)), part) for part in stops.T]
    return np.rint(parts).T.astype(np.uint8)


def levels_of(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Each value's place in a palette."""
    return np.rint(254 * np.nan_to_num((values.astype(float) - low) / (high - low or 1)).clip(0, 1)).astype(np.uint8)


def png_uri(plane: np.ndarray, low: float, high: float, colours: str = "grey", mask: np.ndarray | None = None) -> str:
    """A 2D array as a data URI, one pixel for each value, with the outline of a `mask` drawn over it."""
    from PIL import Image

    indices = levels_of(plane, low, high)
    if mask is not None:
        around = np.pad(mask, 1, "edge")
        indices[mask & ~(around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:])] = 255
    picture, file = Image.fromarray(indices), io.BytesIO()
    picture.putpalette(palette_of(colours).tobytes() + _OUTLINE)
    picture.save(file, "png", compress_level=3)
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


def images_png(images: Sequence[Tensor], names: Sequence[str], ndim: int) -> bytes:
    """The channels side by side, with a row for each of a batch's first cases.

    A signal is a curve, a volume shows the middle of its shortest axis, and a complex image its magnitude.
    """
    from matplotlib.figure import Figure

    stacks = [displayed(image).reshape(-1, *image.shape[-ndim:]) for image in images]
    cases = len(stacks[0])
    rows = min(cases, _CASES_SHOWN)
    figure = Figure(figsize=(4 * len(stacks), (2.6 if ndim == 1 else 3.4) * rows), layout="constrained")
    for column, name, stack in zip(figure.subplots(rows, len(stacks), squeeze=False).T, names, stacks, strict=True):
        for case, (axes, values) in enumerate(zip(column, stack, strict=False)):
            title = name if cases == 1 else f"{name}, case {case + 1} of {cases}"
            if ndim == 3:
                axis = int(np.argmin(values.shape))
                middle = values.shape[axis] // 2
                values, title = values.take(middle, axis), f"{title}, plane {middle}"
            axes.set_title(title, parse_math=False)
            if ndim == 1:
                axes.plot(values)
                continue
            low, high = window(values)
            figure.colorbar(axes.imshow(values, cmap="gray", vmin=low, vmax=high), ax=axes, shrink=0.85)
            axes.set_axis_off()
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()
