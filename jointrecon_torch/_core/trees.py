"""Reaches the tensors inside nested tuples, lists, dictionaries and dataclasses."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


def map_tensors(function: Callable[[Any], Any], tree: Tree, leaf: type = Tensor) -> Tree:
    """A copy of `tree` with `function` applied to each tensor, or other `leaf`. No constructor or check runs again."""
    node: Any = tree
    if isinstance(node, leaf):
        node = function(node)
    elif isinstance(node, tuple | list):
        node = getattr(type(node), "_make", type(node))([map_tensors(function, item, leaf) for item in node])
    elif type(node) is dict:
        node = {key: map_tensors(function, item, leaf) for key, item in node.items()}
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        node = copy.copy(node)
        vars(node).update({name: map_tensors(function, value, leaf) for name, value in vars(node).items()})
    return node


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors of `tree`, in a fixed order."""
    found, waiting = [], [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, tuple | list):
            waiting += reversed(node)
        elif isinstance(node, Tensor):
            found.append(node)
        elif type(node) is dict or hasattr(type(node), "__dataclass_fields__"):
            waiting += reversed((node if type(node) is dict else vars(node)).values())
    return found


def nodes_in(tree: Any) -> Iterator[Any]:
    """`tree` and all that it holds, at any depth."""
    yield tree
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        tree = vars(tree)
    for item in tree.values() if type(tree) is dict else tree if isinstance(tree, tuple | list) else ():
        yield from nodes_in(item)


def with_tensors(tree: Tree, tensors: Any, leaf: type = Tensor) -> Tree:
    """A copy of `tree` that holds `tensors` instead of its own, or of another `leaf`, in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree, leaf)


def select_cases(chosen: Tensor, first: Tree, second: Tree) -> Tree:
    """`first` for the cases that are `chosen`, and `second` for the rest. Each tensor begins with the batch."""
    mask, pairs = chosen.reshape(-1, 1), zip(tensors_in(first), tensors_in(second), strict=True)
    mixed = [torch.where(mask, a.reshape(len(mask), -1), b.reshape(len(mask), -1)).reshape(a.shape) for a, b in pairs]
    return with_tensors(first, mixed)
