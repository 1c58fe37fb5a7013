"""Reaches the tensors inside nested tuples, lists and dataclasses."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")


def map_tensors(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """A copy of `tree` with `function` applied to each tensor. No constructor, and so no check, runs again."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node)
    elif isinstance(node, tuple | list):
        node = getattr(type(node), "_make", type(node))([map_tensors(function, item) for item in node])
    elif dataclasses.is_dataclass(node):
        node = copy.copy(node)
        vars(node).update({name: map_tensors(function, value) for name, value in vars(node).items()})
    return node


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors of `tree`, in a fixed order."""
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


def with_tensors(tree: Tree, tensors: Any) -> Tree:
    """A copy of `tree` that holds `tensors` instead of its own, in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)
