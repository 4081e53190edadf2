"""Messages that remember which options, rows and columns they name.

Python, the command and the report each have their own words for those. So a message is put together with ``+`` from
text and terms, and whoever shows it chooses the words for the terms. No code needs to read the text.
An f-string or ``str.join`` would keep Python's words alone.
"""

import contextlib
import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

from jaxcal.base.errors import FitError, InputError


@dataclass(frozen=True)
class Row:
    """An object. Its name is the same for every reader, and Python adds its place in the arrays."""

    index: int
    file_row: int | None = None
    label: str | None = None

    @property
    def place(self) -> str:
        return f"row {self.index + 1}" if self.file_row is None else f"row {self.file_row} of the file"

    @property
    def name(self) -> str:
        return self.place if self.label is None else f"{self.place} ({self.label!r})"

    def __str__(self) -> str:
        with_index = f"{self.place} (index {self.index})"
        return with_index if self.label is None else f"{with_index}, labelled {self.label!r}"


@dataclass(frozen=True)
class Column:
    """A column of a multivariate fit's "reading" or "reference"."""

    table: str
    index: int

    def __str__(self) -> str:
        return f"column {self.index + 1} (index {self.index})"


@dataclass(frozen=True)
class Argument:
    """The name of something that the user gave."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Option:
    """Something that the user could give."""

    name: str
    value: Any = field(compare=False)  # None if the user must choose it
    code: str  # as Python spells it; empty if it cannot
    flag: str  # as the command does, likewise
    variables: tuple[int, ...] = ()  # those whose ``Readings`` take it; none if the function itself does

    def __str__(self) -> str:
        return f"{self.code} ({self.flag})" if self.code and self.flag else self.code or self.flag


Term = Row | Column | Argument | Option
# It gives the words for a term, or a term to leave the choice to someone else.
Wording = Callable[[Term], str | Term]


class Message(str):
    """As a string it has Python's words for its terms."""

    parts: tuple[str | Term, ...]

    def __new__(cls, *pieces: str | Term) -> "Message":
        message = super().__new__(cls, "".join(map(str, pieces)))
        message.parts = tuple(part for piece in pieces for part in parts_of(piece))
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __mul__(self, times: SupportsIndex) -> "Message":
        return Message(*[self] * times)


def parts_of(piece: str | Term) -> tuple[str | Term, ...]:
    return piece.parts if isinstance(piece, Message) else (piece,)


def options_in(text: str) -> tuple[Option, ...]:
    return tuple(part for part in parts_of(text) if isinstance(part, Option))


def rows_in(text: str) -> tuple[int, ...]:
    return tuple(part.index for part in parts_of(text) if isinstance(part, Row))


def reworded(text: str, words_for: Wording) -> Message:
    return Message(*(part if isinstance(part, str) else words_for(part) for part in parts_of(text)))


def joined(separator: str, texts: Iterable[str]) -> Message:
    pieces = [piece for text in texts for piece in (separator, text)]
    return Message(*pieces[1:])


def message_of(error: BaseException) -> str:
    """What ``str(error)`` says, with its terms."""
    return error.args[0] if error.args and isinstance(error.args[0], Message) else str(error)


@contextlib.contextmanager
def amended_errors(prefix: str = "", words_for: Wording = lambda term: term) -> Iterator[None]:
    """Let the errors of a block say where they arose, or use other words for their terms."""
    try:
        yield
    except (InputError, FitError) as error:
        error.args = (prefix + reworded(message_of(error), words_for),)
        raise


def row_name(index: SupportsIndex) -> Message:
    return Message(Row(int(index)))


def column_name(table: str, index: SupportsIndex) -> Message:
    return Message(Column(table, int(index)))


def argument(name: str) -> Message:
    return name if isinstance(name, Message) else Message(Argument(name))


def flag_for(name: str, value: object = None) -> str:
    """An option as the command usually spells it. True is the flag alone, and False is ``none``."""
    flag = "--" + name.replace("_", "-")
    if value is None or value is True:
        return flag
    word = "none" if value is False else str(value)
    return f"{flag} {word if word.isalnum() else shlex.quote(word)}"


def option(name: str, value: object = None, *, code: str | None = None, flag: str | None = None) -> Message:
    """Advice to give a keyword or its flag. ``code`` and ``flag`` replace the usual spellings."""
    usual_code = f"{name}=" if value is None else f"{name}={value!r}"
    return Message(Option(name, value, code or usual_code, flag_for(name, value) if flag is None else flag))


def command_only(name: str, value: object = None) -> Message:
    """Advice to give a flag that has no keyword."""
    return Message(Option(name, value, "", flag_for(name, value)))
