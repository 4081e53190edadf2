"""A user's function, traced once and identified by what it computes.

``jax.jit`` knows a function by its identity. Here a new lambda with the same body needs no new compilation, and a
function whose global or closed-over values have changed never meets a stale one.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcal.base.pytrees import pytree, static


@dataclass(frozen=True)
class _Code:
    digest: str
    jaxpr: Any = field(compare=False, repr=False)
    shapes: Any = field(compare=False, repr=False)
    function: Callable[..., Any] = field(compare=False, repr=False)


@pytree
@dataclass(frozen=True)
class Program:
    constants: tuple[Any, ...]
    code: _Code = static()

    def __call__(self, *arguments: Any) -> Any:
        """Run it on arguments of the shapes and types that it was traced with."""
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.code.shapes), results)


def _numbers(jaxpr: Any) -> Iterator[bytes]:
    """The constants inside a program, which its text may abbreviate."""
    for equation in jaxpr.eqns:
        yield from (as_bytes(atom.val) for atom in equation.invars if isinstance(atom, Literal))
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from (as_bytes(constant) for constant in getattr(inner, "consts", ()))
            if hasattr(inner, "eqns"):
                yield from _numbers(inner)


def as_bytes(array: Any) -> bytes:
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def freeze(function: Callable[..., Any], *examples: Any) -> Program:
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    text = re.sub(r" at 0x[0-9a-f]+", "", f"{closed.jaxpr}{jax.tree.structure(shapes)}")
    digest = hashlib.sha256(b"".join([text.encode(), *_numbers(closed.jaxpr)])).hexdigest()
    return Program(tuple(closed.consts), _Code(digest, closed.jaxpr, shapes, function))
