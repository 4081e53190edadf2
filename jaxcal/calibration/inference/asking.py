"""Putting a question to a concrete fit, a traced one, or many. Nothing else pads or batches for a question.

A concrete fit is padded to one of a few sizes, so that most fits share their programs. Users see their own shapes.
Under a transform nothing is padded: the shapes there are the caller's to choose.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.host import inside_transform
from jaxcal.base.types import PyTree
from jaxcal.calibration.estimation.padding import padded
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.checks import NewValues
from jaxcal.calibration.inference.intervals import Interval, on_device, without_covariance
from jaxcal.calibration.inference.questions import Answer, Asked, ForEachObject, Question, Shape
from jaxcal.runtime.lapack import map_safely
from jaxcal.runtime.packing import to_device
from jaxcal.runtime.sizes import FEW_VALUES, in_pieces


class Many(Protocol):
    """Fits that may differ in size, such as those of ``fit_many``."""

    def __len__(self) -> int: ...

    def examples(self) -> list[Solved]:
        """One fit of each kind that is among them."""

    def map(self, function: Callable[..., PyTree], constant: Any, shared: PyTree, own: PyTree) -> PyTree:
        """``function(constant, solved, shared, own)`` for each fit. ``own`` has a row for each."""


def ask(question: Question[Answer], fit: PyTree, *given: Any, **keywords: Any) -> Answer:
    """The answer of one fit, or of a batch from ``jax.vmap``. Outside a transform its arrays are NumPy's.

    The fit is a ``Solved``, or a multivariate one.
    """
    validate.require_float64()
    if isinstance(fit, Solved) and np.ndim(fit.solution.status):
        return map_safely(lambda one: _without_shared_errors(ask(question, one, *given, **keywords)), fit)
    asked = question.check(fit, *given, **keywords)
    answer = _computed(question, fit, asked)
    return question.finish(answer, fit, *asked.arguments, **dict(asked.constants))


def ask_for_user(question: Question[Answer], fit: PyTree, *given: Any, **keywords: Any) -> Answer:
    """The same with JAX's arrays, which is what users are given."""

    def moved(part: PyTree) -> PyTree:
        return on_device(part) if isinstance(part, Interval) else to_device(part)

    return jax.tree.map(moved, ask(question, fit, *given, **keywords), is_leaf=lambda part: isinstance(part, Interval))


def ask_many(question: Question[Answer], fits: Many, *given: Any) -> Answer:
    """The answers of many fits, on a first axis. New values may be each fit's own; all share the other arguments."""
    if question.shape != Shape.VALUES:
        return fits.map(_of_one_of_many, question, _checked_for_all(question, fits, *given), ())
    values = validate.as_float("the new values", given[0])
    gaps = np.isnan(values)  # a value that is missing gives NaN, and holds up no other
    asked = _checked_for_all(question, fits, np.where(gaps, 1, values), *given[1:])
    new, *shared = asked.arguments
    own = (_row_for_each_fit(new, gaps, len(fits)),)
    return fits.map(_of_one_of_many, question, replace(asked, arguments=tuple(shared)), own)


def _checked_for_all(question: Question, fits: Many, *given: Any) -> Asked:
    """Each kind of fit may refuse the arguments. Those that accept them all take them in the same form."""
    checked = [question.check(example, *given) for example in fits.examples()]
    return checked[0]


def _row_for_each_fit(new: NewValues, gaps: np.ndarray, count: int) -> NewValues:
    """A row of new values for each of ``count`` fits, with NaN at the gaps."""
    missing = gaps if gaps.ndim == new.value[0].ndim else gaps.any(axis=-1)
    new = new._replace(value=jax.tree.map(lambda x: np.where(missing, np.nan, x), new.value))
    shape = new.shape
    if len(shape) > 2 or (len(shape) == 2 and shape[0] not in (1, count)):
        raise InputError(f"the new values have shape {shape}: give one number or (k,), or ({count}, k)")
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *shape[-1:])), new)


def _of_one_of_many(question: Question[Answer], solved: Solved, shared: Asked, own: tuple[PyTree, ...]) -> Answer:
    arguments = (*own, *shared.arguments)
    constants = dict(shared.constants)
    answer = question(solved, *arguments, **constants)
    return _without_shared_errors(question.finish(answer, solved, *arguments, **constants))


def _without_shared_errors(answer: Answer) -> Answer:
    """In a stack of several fits' answers, their shared errors would pass for the same ones."""
    return jax.tree.map(
        lambda part: without_covariance(part) if isinstance(part, Interval) else part,
        answer,
        is_leaf=lambda part: isinstance(part, Interval),
    )


def _computed(question: Question[Answer], fit: PyTree, asked: Asked) -> Answer:
    """Pad what the question's shape allows to be padded, compute, and cut the answer back to the user's shapes."""

    def compute(*arguments: PyTree) -> Answer:
        return question.compute(asked.constants, *arguments)

    if question.shape == Shape.VECTORS:
        return _at_vectors(compute, fit, *asked.arguments)
    if question.shape == Shape.COMPOSED or inside_transform():
        return compute(fit, *asked.arguments)
    padded_fit = padded(fit)
    arguments = [_padded_argument(each, padded_fit.setup.rows) for each in asked.arguments]
    if question.shape == Shape.VALUES:
        new, *others = arguments
        return in_pieces(lambda piece: compute(padded_fit, piece, *others), new, new.shape)
    answer = compute(padded_fit, *arguments)
    if question.shape == Shape.OBJECTS:
        return jax.tree.map(lambda leaf: leaf[: fit.setup.rows] if leaf.ndim else leaf, answer)
    return answer


def _padded_argument(argument: PyTree, rows: int) -> PyTree:
    if isinstance(argument, ForEachObject):
        return ForEachObject(argument.rows[np.arange(rows).clip(max=len(argument.rows) - 1)])
    return padded(argument) if isinstance(argument, Solved) else argument


def _at_vectors(compute: Callable[..., Answer], fit: PyTree, vectors: Any, *others: PyTree) -> Answer:
    """A multivariate fit's new readings are (..., k). The program takes rows of them, in one of a few numbers."""
    rows = vectors.reshape(-1, vectors.shape[-1])
    shape = vectors.shape[:-1]
    if inside_transform() or not len(rows):
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), compute(fit, rows, *others))
    places = np.arange(len(rows)).reshape(shape)
    return in_pieces(lambda piece: compute(fit, rows[piece], *others), places, shape, FEW_VALUES)
