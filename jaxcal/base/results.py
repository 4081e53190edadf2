"""What all results have in common: editing an array that one of them gave out does not change it."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxcal.base.host import shielded
from jaxcal.base.pytrees import pytree
from jaxcal.base.tracing import is_traced

Kind = TypeVar("Kind")
# A larger array is given out read-only. Copying it at each use would make a loop over its rows slow.
MOST_COPIED = 2**20


def copied(value: Any) -> Any:
    """With copies of the NumPy arrays in it."""
    if type(value) is np.ndarray:
        if value.size <= MOST_COPIED:
            return value.copy()
        view = value.view()
        view.flags.writeable = False
        return view
    if type(value) in (tuple, list):
        return type(value)(map(copied, value))
    return {key: copied(item) for key, item in value.items()} if type(value) is dict else value


class GivesCopies:
    """Its public attributes give copies of NumPy's arrays. JAX's cannot be edited, and need none."""

    if not TYPE_CHECKING:  # a type checker would take it as leave to use any name

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            return value if name.startswith("_") else copied(value)


class Result(GivesCopies):
    """Two results are equal if they hold the same numbers. A subclass says in ``_text`` how a concrete one prints."""

    def _text(self) -> str:
        raise NotImplementedError

    @shielded
    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else self._text()

    def __eq__(self, other: object) -> bool:
        if jax.tree.structure(self) != jax.tree.structure(other):  # type: ignore[operator]
            return False
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        return all(np.array_equal(mine, theirs, equal_nan=True) for mine, theirs in pairs)


@dataclass_transform(frozen_default=True, eq_default=False)
def result(cls: type[Kind]) -> type[Kind]:
    """Make a subclass of ``Result`` a frozen dataclass and a pytree. It prints and compares in its own way."""
    return pytree(dataclasses.dataclass(cls, frozen=True, repr=False, eq=False))
