"""Fills the HTML templates. Every value is escaped."""

import functools
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from jointrecon_torch import __version__

TEMPLATES = Path(__file__).with_name("templates")


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.globals["version"] = __version__
    return environment


def render(template: str, **context: Any) -> Markup:
    """A template of the folder `templates`, filled in."""
    return Markup(_environment().get_template(template).render(context))


def number(value: Any, digits: int = 3) -> str:
    """A number, a schedule or a table of them, briefly."""
    if isinstance(value, list):
        return f"{number(value[0])} … {number(value[-1])} (schedule)"
    if isinstance(value, dict):
        return ", ".join(f"{key} {number(item)}" for key, item in value.items())
    if isinstance(value, float):
        return (f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}").replace("-", "−")
    return "–" if value is None else str(value)
