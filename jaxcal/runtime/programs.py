"""A user's function, traced once and identified by what it computes.

``jax.jit`` knows a function by its identity. Here a new lambda with the same body needs no new compilation, and a
function whose global or closed-over values have changed never meets a stale one. Two functions are the same only if
that is sure: a callback must be the same object, and a rule for derivatives must trace to the same program.

A program has its own copies of the arrays that the function closed over, so editing those later does not change it.
"""

import enum
import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxcal.base.errors import InputError
from jaxcal.base.host import shielded
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import PyTree
from jaxcal.runtime.assumptions import hides_its_contents
from jaxcal.runtime.evaluating import evaluate
from jaxcal.runtime.keys import is_key
from jaxcal.runtime.lapack import with_safe_batches
from jaxcal.runtime.walking import all_equations, inner_programs, opened, type_of, with_equations, with_inner_programs

# Parameters of these types are all in a program's text.
_PRINTED = (bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)
# Rules are traced while they hold no more operations than this. Beyond it, compiling again is the quicker way.
MAX_RULE_OPERATIONS = 2000

# What ``freeze`` was given: the function, the examples of its arguments, and the order of its derivatives.
Source = tuple[Callable[..., PyTree], tuple[PyTree, ...], int]


@dataclass(frozen=True)
class Code:
    digest: str  # of the operations and the numbers in them
    rules: str  # the same for its rules for derivatives
    objects: tuple[
        Hashable, ...
    ]  # what no digest can describe, such as callbacks; they are known in this process alone
    jaxpr: Jaxpr = field(compare=False, repr=False)
    shapes: PyTree = field(compare=False, repr=False)
    key_kinds: tuple[Any, ...] = field(compare=False, repr=False)  # of each constant; None unless it is a random key
    source: Source = field(compare=False, repr=False)
    # Each array that JAX holds for a rule for derivatives, with a copy that shows whether it was edited.
    rule_arrays: tuple[tuple[np.ndarray, np.ndarray], ...] = field(compare=False, repr=False)

    def lasting_digest(self) -> str:
        """Slower than ``digest``, but the same whatever JAX's caches held while the function was traced."""
        text = f"{_with_equal_parts_shared(self.jaxpr, {})}{jax.tree.structure(self.shapes)}"
        return _digest_of(text, _numbers(self.jaxpr))

    def __deepcopy__(self, _: dict[int, object]) -> "Code":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Code"], tuple[Source, str, str]]:
        """JAX cannot pickle a traced program, so the function is pickled and traced again."""
        return _traced_again, (self.source, self.digest, self.rules)


@pytree
@dataclass(frozen=True)
class Program:
    constants: tuple[Any, ...]  # a random key stands here as its bits
    code: Code = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run it on arguments of the shapes that it was traced with. They may be float32 in place of float64."""
        jaxpr, leaves = with_safe_batches(self.code.jaxpr), jax.tree.leaves(arguments)
        if not all(np.array_equal(*pair, equal_nan=True) for pair in self.code.rule_arrays):
            raise InputError("an array in the function's rule for derivatives was edited after the fit: fit it again")
        constants = [
            constant if kind is None else jax.random.wrap_key_data(constant, impl=kind)
            for constant, kind in zip(self.constants, self.code.key_kinds, strict=True)
        ]
        single = any(
            (jax.typeof(leaf).dtype, type_of(traced).dtype) == (np.float32, np.float64)
            for leaf, traced in zip(leaves, jaxpr.invars, strict=True)
        )
        return jax.tree.unflatten(jax.tree.structure(self.code.shapes), evaluate(jaxpr, constants, leaves, single))


def largest_array(tree: PyTree) -> int:
    """The most numbers in any array that the programs in a tree compute."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Program))
    equations = (each for leaf in leaves if isinstance(leaf, Program) for each in all_equations(leaf.code.jaxpr))
    return max((getattr(result.aval, "size", 0) for each in equations for result in each.outvars), default=0)


def _bits(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(array) else array


def _numbers(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[Array]:
    """The constants inside a program, which its text may abbreviate."""
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_programs(equation):
            yield from getattr(inner, "consts", ())
            yield from _numbers(inner)


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", text)


def _digest_of(text: str, numbers: Iterable[Array]) -> str:
    parts = (np.asarray(_bits(number)).tobytes() for number in numbers)
    return hashlib.sha256(b"".join([without_addresses(text).encode(), *parts])).hexdigest()


def _digest(jaxpr: Jaxpr, outputs: object = "", constants: Sequence[Array] = ()) -> str:
    return _digest_of(f"{jaxpr}{outputs}", (*constants, *_numbers(jaxpr)))


def _with_equal_parts_shared(program: Any, known: dict[tuple[type, str], Any]) -> Any:
    """JAX prints an inner program once if it is one object, and twice if a cache had dropped it in between.

    The result is only for printing: parts that read the same may have held different numbers.
    """
    shared = partial(_with_equal_parts_shared, known=known)
    rebuilt = with_equations(program, partial(with_inner_programs, change=shared))
    return known.setdefault((type(rebuilt), without_addresses(str(opened(rebuilt)[0]))), rebuilt)


def _derivative(equation: JaxprEqn) -> ClosedJaxpr:
    """The traced derivative of one equation, in its real inputs."""
    avals = [jax.ShapeDtypeStruct(type_of(atom).shape, type_of(atom).dtype) for atom in equation.invars]
    real = [k for k, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def differentiate(inputs: list[Array], tangents: list[Array]) -> PyTree:
        def call(moved: list[Array]) -> PyTree:
            merged = dict(enumerate(inputs)) | dict(zip(real, moved, strict=True))
            return equation.primitive.bind(*merged.values(), **equation.primitive.get_bind_params(equation.params))

        return jax.jvp(call, ([inputs[k] for k in real],), (tangents,))

    return jax.make_jaxpr(differentiate)(avals, [avals[k] for k in real])


class _Unprinted:
    """What a program's text does not show: its rules for derivatives, up to some order, and the objects in it."""

    def __init__(self, jaxpr: Jaxpr, order: int) -> None:
        self.rules: list[str] = []
        self.objects: list[object] = []
        self.arrays: list[np.ndarray] = []
        self.operations = 0
        self._visit(jaxpr, order)

    def _visit(self, jaxpr: Jaxpr | ClosedJaxpr, order: int) -> None:
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            for inner in inner_programs(equation):
                self._visit(inner, order)
            if name == "custom_jvp_call" and order:
                self._visit_rule(equation, order)
            elif name not in ("jit", "custom_jvp_call"):
                leaves = jax.tree.leaves(list(equation.params.values()))
                self.objects += [leaf for leaf in leaves if not (isinstance(leaf, _PRINTED) or hasattr(leaf, "eqns"))]

    def _visit_rule(self, equation: JaxprEqn, order: int) -> None:
        if self.operations > MAX_RULE_OPERATIONS:
            self.objects.append(object())
            return
        try:
            rule = _derivative(equation)
            digest = _digest(rule.jaxpr, constants=rule.consts)
        except Exception:  # whatever keeps the rule from being read, the function then equals no other
            self.objects.append(object())
            return
        self.operations += len(rule.jaxpr.eqns)
        arrays = (each for each in (*rule.consts, *_numbers(rule.jaxpr)) if isinstance(each, np.ndarray))
        self.arrays += [each for each in arrays if each.dtype != jax.dtypes.float0]  # which holds no numbers
        repeated = digest in self.rules  # a rule calls its own function, which leads back to it
        self.rules.append(digest)
        self._visit(rule.jaxpr, 0 if repeated else order - 1)


def _hashable(item: object) -> Hashable:
    try:
        hash(item)
    except TypeError:
        return object()
    return item


def _copied(value: object) -> object:
    """On a CPU, even one of JAX's arrays may share its memory with NumPy's."""
    if isinstance(value, jax.core.Tracer) or is_key(value):
        return value
    return np.array(value) if isinstance(value, jax.Array) else value.copy() if isinstance(value, np.ndarray) else value


def _detached(program: Any) -> Any:
    """The same jaxpr, with copies of all arrays inside it."""

    def equation(old: JaxprEqn) -> JaxprEqn:
        inputs = [Literal(_copied(atom.val), atom.aval) if isinstance(atom, Literal) else atom for atom in old.invars]
        return with_inner_programs(old.replace(invars=inputs), _detached)

    return with_equations(program, equation, _copied)


def _with_numbers_as_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with the real numbers that are written in it among its constants."""
    jaxpr = closed.jaxpr
    atoms = {id(atom): atom for equation in jaxpr.eqns for atom in equation.invars if isinstance(atom, Literal)}
    numbers = {key: atom for key, atom in atoms.items() if jnp.issubdtype(type_of(atom).dtype, jnp.floating)}
    values = [np.asarray(atom.val, type_of(atom).dtype) for atom in numbers.values()]
    variables = dict(zip(numbers, jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars, strict=True))
    equations = [each.replace(invars=[variables.get(id(atom), atom) for atom in each.invars]) for each in jaxpr.eqns]
    changed = jaxpr.replace(constvars=[*jaxpr.constvars, *variables.values()], eqns=equations)
    return ClosedJaxpr(changed, [*closed.consts, *values])


def freeze(function: Callable[..., PyTree], *examples: PyTree, order: int, any_numbers: bool = False) -> Program:
    """Trace a function of which derivatives up to ``order`` will be compiled.

    With ``any_numbers``, functions that differ only in the real numbers that they hold share their compiled code.
    """
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    if order and any(map(hides_its_contents, all_equations(closed))):
        raise InputError(
            "the function holds a call that jaxcal cannot look into, so its derivatives could be wrong. Switch off "
            "JAX's upgrade flags, such as JAX_REMAT3 and JAX_CUSTOM_JVP3"
        )
    closed = _with_numbers_as_constants(closed) if any_numbers else closed
    unprinted, own = _Unprinted(closed.jaxpr, order), _detached(closed)
    code = Code(
        digest=_digest(closed.jaxpr, jax.tree.structure(shapes)),
        rules=hashlib.sha256("".join(unprinted.rules).encode()).hexdigest(),
        objects=tuple(map(_hashable, unprinted.objects)),
        jaxpr=own.jaxpr,
        shapes=shapes,
        key_kinds=tuple(jax.random.key_impl(each) if is_key(each) else None for each in closed.consts),
        source=(function, examples, order),
        rule_arrays=tuple((array, np.array(array)) for array in unprinted.arrays),
    )
    return Program(
        tuple(np.asarray(each) if isinstance(each, np.ndarray) else _bits(each) for each in own.consts), code
    )


@shielded
def _traced_again(source: Source, digest: str, rules: str) -> Code:
    function, examples, order = source
    code = freeze(function, *examples, order=order).code
    if (code.digest, code.rules) != (digest, rules):
        raise InputError(
            "the pickled model's function no longer computes what it did, or JAX is another release. "
            "Restore the function and the numbers that it reads; to keep a fit for long, use jaxcal.save"
        )
    return code
