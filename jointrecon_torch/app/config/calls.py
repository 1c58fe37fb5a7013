"""Checks a config's table against the signature of the function that it is meant for."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from jointrecon_torch.app.config.keys import check_known, explain

_STRICT = ConfigDict(strict=True, arbitrary_types_allowed=True, allow_inf_nan=False)


def checked_keywords(
    function: Callable[..., Any], table: Mapping[str, Any], supplied: Collection[str] = ()
) -> dict[str, Any]:
    """The table as keywords of `function`, whose parameters `supplied` come from elsewhere."""
    parameters = {n: p for n, p in inspect.signature(function).parameters.items() if n not in supplied}
    check_known(table, parameters)
    for name, parameter in parameters.items():
        if name not in table and parameter.default is parameter.empty:
            raise ValueError(f"the key {name!r} is missing.")
    for name, value in table.items():
        try:
            TypeAdapter(parameters[name].annotation, config=_STRICT).validate_python(value)
        except ValidationError as error:
            raise ValueError(f"{name}: {explain(error, value)}") from None
    return dict(table)
