"""One batch of contexts: a tensor, or dicts, tuples, named tuples and lists of tensors with the same rows."""

from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cramtorch.errors import CramError
from cramtorch.validation.inputs import as_tensor

# A Tensor, or a dict, tuple, named tuple or list of trees and Nones.
Tree = Any
ROOT = "contexts"


def map_tree(change: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """The same structure, with each tensor changed."""
    if isinstance(tree, Tensor):
        return change(tree)
    return None if tree is None else _like(tree, [map_tree(change, child) for _, child in _children(tree)])


def leaves(tree: Tree, path: str = ROOT) -> dict[str, Tensor]:
    """The tensors in order, each under the expression that reaches it, such as `contexts['user'].age`."""
    if isinstance(tree, Tensor):
        return {path: tree}
    children = () if tree is None else _children(tree)
    return {name: leaf for step, child in children for name, leaf in leaves(child, path + step).items()}


def first_leaf(tree: Tree) -> Tensor:
    """It tells the device."""
    return tree if isinstance(tree, Tensor) else next(iter(leaves(tree).values()))


def count_rows(tree: Tree) -> int:
    return len(first_leaf(tree))


def take_rows(tree: Tree, rows: slice | Tensor) -> Tree:
    return map_tree(lambda leaf: leaf[rows], tree)


def clone(tree: Tree) -> Tree:
    return map_tree(Tensor.clone, tree)


def to_device(tree: Tree, device: torch.device | str) -> Tree:
    return map_tree(lambda leaf: leaf.to(device), tree)


def are_equal(one: Tree, other: Tree) -> bool:
    """Whether two trees have the same fields, shapes and values, wherever they lie."""
    mine, theirs = leaves(one), leaves(other)
    return mine.keys() == theirs.keys() and all(torch.equal(mine[name].cpu(), theirs[name].cpu()) for name in mine)


def layout(tree: Tree) -> tuple[Any, ...]:
    """What must be equal for the rows of two trees to be joined."""
    return tuple((name, leaf.dtype, leaf.shape[1:]) for name, leaf in leaves(tree).items())


def concatenate(batches: Sequence[Tree]) -> Tree:
    """The rows of trees with one layout."""
    columns = zip(*(leaves(batch).values() for batch in batches), strict=True)
    return map_tree(lambda _: torch.cat(next(columns)), batches[0])


def describe(tree: Tree) -> Any:
    """The structure as a JSON value."""
    if tree is None or isinstance(tree, Tensor):
        return None if tree is None else "tensor"
    items = [describe(child) for _, child in _children(tree)]
    if isinstance(tree, Mapping):
        return {"kind": "dict", "keys": list(tree), "items": items}
    if _is_named(tree):
        return {"kind": "namedtuple", "name": type(tree).__name__, "keys": list(tree._fields), "items": items}
    return {"kind": "tuple" if isinstance(tree, tuple) else "list", "items": items}


def assemble(description: Any, tensors: Iterator[Tensor]) -> Tree:
    """The tree that was described, from its leaves in order. Raises ValueError if there is none.

    A named tuple gets a new class with the same name and fields: the name is never looked up.
    """
    try:
        if description is None or description == "tensor":
            return description and next(tensors)
        items = [assemble(item, tensors) for item in description["items"]]
        if description["kind"] == "namedtuple":
            return _named_tuple(description["name"], tuple(description["keys"]))(*items)
        if description["kind"] == "dict":
            return dict(zip(description["keys"], items, strict=True))
        return {"tuple": tuple, "list": list}[description["kind"]](items)
    except (KeyError, TypeError, StopIteration, RecursionError):
        raise ValueError("its contexts do not fit their description") from None


def as_tree(values: Any) -> Tree:
    """A user's contexts, checked. Arrays and nested lists of numbers become tensors, and any mapping a dict."""
    tree = _convert(values, ROOT)
    found = leaves(tree)
    if not found or any(leaf.ndim and not len(leaf) for leaf in found.values()):
        raise CramError("contexts: there are no rows. Give rows × features, with one row or more.")
    first = next(iter(found))
    for name, leaf in found.items():
        if leaf.ndim == 0:
            raise CramError(
                f"{name}: is one number, and there are no rows. Give tensors whose first dimension is the batch's "
                "rows; torch.utils.data.default_collate makes them from a list of single rows."
            )
        if len(leaf) != len(found[first]):
            raise CramError(
                f"{name}: has {len(leaf)} rows, but {first} has {len(found[first])}. The first dimension of every "
                "tensor is the batch's rows: expand one that all rows share, and pad rows to one length."
            )
    return tree


def is_tensors(values: Any) -> bool:
    """Whether a user's contexts are a tree as they stand, with no array or list of numbers to convert."""
    if values is None or isinstance(values, Tensor):
        return True
    return _is_branch(values) and all(is_tensors(child) for _, child in _children(values))


def may_be_rows(values: Any) -> bool:
    """Whether this is a list or tuple of arrays of one shape, which may be the batch's fields or else its rows."""
    return (
        type(values) in (list, tuple)
        and all(isinstance(item, Tensor | np.ndarray) for item in values)
        and len({tuple(item.shape) for item in values}) == 1
    )


def _convert(values: Any, path: str) -> Tree:
    if isinstance(values, Tensor):
        if values.layout != torch.strided or values.is_nested:
            raise CramError(
                f"{path}: a sparse or nested tensor cannot be stored. Give a dense one: call to_dense(), or give "
                "padded indices and values and build it inside the policy."
            )
        return values.detach()
    if values is None:
        return None
    if isinstance(values, Mapping) and not all(type(key) in (str, int) for key in values):
        raise CramError(f"{path}: has a key that is neither a string nor an int, and cannot be stored. Rename it.")
    if _is_branch(values):
        return _like(values, [_convert(child, path + step) for step, child in _children(values)])
    if is_dataclass(values):
        raise CramError(f"{path}: a {type(values).__name__} cannot be stored. Give a dict or a named tuple instead.")
    try:
        return as_tensor(path, values)
    except CramError:
        if _holds_text(values):
            raise CramError(
                f"{path}: holds text, which cannot be stored. Give numbers: tokenize it first, as in tokenizer(texts, "
                'padding=True, return_tensors="pt"), or leave it out if the policy does not read it.'
            ) from None
        raise


def _is_branch(values: Any) -> bool:
    """Nested lists of numbers are one array."""
    if isinstance(values, Mapping) or _is_named(values):
        return True
    if not isinstance(values, list | tuple) or not values:
        return False
    ends = values[0], values[-1]
    return any(end is None or (isinstance(end, Tensor | np.ndarray) and end.ndim) or _is_branch(end) for end in ends)


def _holds_text(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_text, values))
    return any(isinstance(value, str | bytes) for value in np.asarray(values, dtype=object).flat)


def _is_named(tree: Any) -> bool:
    return isinstance(tree, tuple) and hasattr(tree, "_fields")


def _children(tree: Any) -> list[tuple[str, Any]]:
    if isinstance(tree, Mapping):
        return [(f"[{key!r}]", child) for key, child in tree.items()]
    if _is_named(tree):
        return [(f".{name}", child) for name, child in zip(tree._fields, tree, strict=True)]
    return [(f"[{place}]", child) for place, child in enumerate(tree)]


def _like(tree: Any, children: list[Any]) -> Tree:
    if isinstance(tree, Mapping):
        return dict(zip(tree, children, strict=True))
    if _is_named(tree):
        return tree._make(children)
    return tuple(children) if isinstance(tree, tuple) else children


@lru_cache(maxsize=256)
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    # namedtuple accepts identifiers only, so nothing but names reaches the code that it generates.
    return namedtuple(name if str(name).isidentifier() else "Contexts", fields, rename=True)
