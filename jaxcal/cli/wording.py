"""The library's messages, in the terms of someone who has a file and flags in place of arrays and keywords."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxcal.base.errors import FitError, InputError
from jaxcal.cli.arguments import flag_of

_VALUE = r"""(?:'[^']*'|"[^"]*"|[\w.]+\(\)|\w+)"""
_BOTH_SPELLINGS = re.compile(rf"\b\w+={_VALUE}? \((--[a-z-]+(?: [^()]+)?)\)")
_KEYWORD = re.compile(r"(?<![\w-])([a-z_]+)(?:=(True|'\w+'|\d+\b|))?(?![\w=-])")
_ROW = re.compile(r"row \d+ \(index (\d+)\)")
_COLUMN = re.compile(r"(reading|reference)([^:()]*)column \d+ \(index (\d+)\)")

# What to call each row in place of its index; and the names of the columns of "reading" and of "reference".
Rows = Sequence[str] | None
Columns = Mapping[str, Sequence[str]] | None


def with_flags(message: str) -> str:
    """Of ``excess=True (--excess)``, keep the flag."""
    return _BOTH_SPELLINGS.sub(r"\1", message)


def flags(*keywords: str) -> dict[str, str]:
    return {keyword: flag_of(keyword) for keyword in keywords}


def reword(message: str, keywords: Mapping[str, str], rows: Rows = None, columns: Columns = None) -> str:
    """``keywords`` maps Python's names to flags. One that may be a plain word stays, and its flag is pointed to."""
    mentioned = []

    def keyword(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in keywords:
            return found[0]
        if value is None and "_" not in name and found.start():
            mentioned.append(keywords[name])
            return name
        return keywords[name] + ("" if value in (None, "", "True") else " " + value.strip("'"))

    message = _KEYWORD.sub(keyword, with_flags(message))
    if pointers := [flag for flag in dict.fromkeys(mentioned) if flag not in message]:
        message += f" (see {', '.join(pointers)})"
    if rows is not None:
        message = _ROW.sub(lambda found: rows[int(found[1])] if int(found[1]) < len(rows) else found[0], message)
    if columns is not None:
        message = _COLUMN.sub(lambda found: f"{found[1]}{found[2]}column {columns[found[1]][int(found[3])]!r}", message)
    return message


class FileRows(Sequence[str]):
    """Each object's place in the file."""

    def __init__(self, rows: Any, labels: Sequence[str] | None) -> None:
        self.rows, self.labels = rows, labels

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return f"row {self.rows[index]} of the file" + (f" ({self.labels[index]!r})" if self.labels else "")


@contextlib.contextmanager
def reworded(
    keywords: Mapping[str, str], prefix: str = "", rows: Rows = None, columns: Columns = None
) -> Iterator[None]:
    try:
        yield
    except (InputError, FitError) as error:
        raise type(error)(prefix + reword(str(error), keywords, rows, columns)) from None
