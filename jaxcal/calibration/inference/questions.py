"""What a question to a fit consists of. ``asking.ask`` puts it to one fit, to a traced one, or to many."""

import enum
import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers, PyTree
from jaxcal.runtime.compiling import compiled

Answer = TypeVar("Answer")


class Shape(enum.Enum):
    """How the shapes of an answer follow from what is asked. That decides what can be padded."""

    FIXED = "they depend on neither the objects nor any new values"
    OBJECTS = "each array is one number, or has the objects on its first axis"
    VALUES = "each array begins with the shape of the first argument, which is NewValues"
    VECTORS = "the first argument is rows (m, k), and each array begins with m. Users may give (..., k)"
    COMPOSED = "it asks other questions, and is neither compiled nor padded itself"


@pytree
@dataclass(frozen=True)
class Asked:
    """The checked arguments of a question."""

    arguments: tuple[PyTree, ...]
    constants: tuple[tuple[str, Hashable], ...] = static()  # keywords that choose what is compiled


def asked(*arguments: PyTree, **constants: Hashable) -> Asked:
    return Asked(arguments, tuple(constants.items()))


class ForEachObject(NamedTuple):
    """An argument that is padded along with the fit."""

    rows: Numbers  # (n, ...)


def _as_given(fit: PyTree, *arguments: PyTree, **constants: Hashable) -> Asked:
    return asked(*arguments, **constants)


def _as_computed(answer: Answer, fit: PyTree, *arguments: PyTree, **constants: Hashable) -> Answer:
    return answer


@dataclass(frozen=True)
class Question(Generic[Answer]):
    """Calling it computes the answer from checked arguments, as one question may need that of another."""

    name: str  # by which the cache knows its programs
    shape: Shape = field(compare=False)
    check: Callable[..., Asked] = field(compare=False)
    compute: Callable[..., Answer] = field(compare=False)  # of the constants, the fit and the arguments
    finish: Callable[..., Answer] = field(compare=False)

    def __call__(self, fit: PyTree, *arguments: PyTree, **constants: Hashable) -> Answer:
        return self.compute(tuple(constants.items()), fit, *arguments)


def question(
    shape: Shape = Shape.FIXED, check: Callable[..., Asked] = _as_given, finish: Callable[..., Any] = _as_computed
) -> Callable[[Callable[..., Answer]], Question[Answer]]:
    """Make a question of a pure function ``compute(fit, *arguments, **constants)``.

    Args:
        shape: of the answer.
        check: from the fit and a user's arguments to those of ``compute``, as ``asked(...)``. It refuses wrong ones.
        finish: takes the answer and then what ``compute`` took. It adds what no compiled program can, such as words.
    """

    def define(function: Callable[..., Answer]) -> Question[Answer]:
        @functools.wraps(function)
        def compute(constants: tuple[tuple[str, Hashable], ...], *arguments: PyTree) -> Answer:
            return function(*arguments, **dict(constants))

        program = compute if shape == Shape.COMPOSED else compiled(static=1, on_host=True)(compute)
        return Question(f"{function.__module__}.{function.__qualname__}", shape, check, program, finish)

    return define
