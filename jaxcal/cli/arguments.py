"""A strict argument parser, and the kinds of value that flags take."""

import argparse
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar

from jaxcal.base.messages import flag_for

READING = ("label", "sheet", "decimal", "encoding", "where", "exclude")
MULTIVARIATE_PREDICTION = ("estimator", "mean", "cov", "cov_object", "bounds", "region")
SWITCH = None
_NEGATIVE = re.compile(r"-\.?\d[\d.,eE+-]*")
_TERM = re.compile(r"(u|U|limit)((?:_rel)?(?:_common)?)")

Value = TypeVar("Value")
Kind = Callable[[str], object] | None  # it turns a flag's text into its value


class UsageError(Exception):
    """The command line itself is wrong."""


class _Once(argparse.Action):
    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: object, flag: str | None = None) -> None:
        if flag and getattr(namespace, self.dest) is not None:
            parser.error(f"{flag} is given twice")
        setattr(namespace, self.dest, values)


class Parser(ArgumentParser):
    """A flag that is not given is None, so that one that does not apply can be refused. None may be shortened."""

    def __init__(self, prog: str, usage: str, description: str, examples: Sequence[str]) -> None:
        epilog = "examples:\n" + "\n".join(f"  jaxcal {line}" for line in examples)
        raw = argparse.RawDescriptionHelpFormatter
        super().__init__(prog, f"%(prog)s {usage}", description, epilog, formatter_class=raw, allow_abbrev=False)
        self.register("action", None, _Once)
        self.flags: set[str] = set()

    def group(self, title: str | None = None, description: str | None = None) -> Callable[..., None]:
        """A function that adds arguments under this heading of the help, or under none."""
        add_argument = (self.add_argument_group(title, description) if title else self).add_argument

        def add(name: str, takes: str | tuple[str, ...] | None, text: str, kind: Kind = None, **more: Any) -> None:
            """``takes`` is the name of the value in the help, or its choices, or ``SWITCH`` for no value."""
            if takes is SWITCH:
                more = {"action": "store_const", "const": True} | more
            else:
                more |= {"type": kind, "metavar" if isinstance(takes, str) else "choices": takes}
            add_argument(name, help=text, **more)
            self.flags.add(name)

        return add

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help")

    def parse(self, words: Sequence[str]) -> Namespace:
        # With a space before it, argparse does not take a number such as -1e-3 for a flag.
        words = [f" {word}" if _NEGATIVE.fullmatch(word) else word for word in words]
        return self.parse_intermixed_args(words, Namespace(flags=self.flags))


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse(arguments: Namespace, names: Iterable[str], reason: str) -> None:
    for name in given(arguments, names):
        raise UsageError(f"{flag_for(name)} does not apply {reason}")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise ArgumentTypeError(f"{text.strip()!r} is not a number, such as 0.25 or 1e-3")
    return value


def numbers(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def probability(text: str) -> float:
    text = text.strip()
    value = float(f"{number(text[:-1]) / 100:.15g}") if text.endswith("%") else number(text)
    if not 0 < value < 1:
        raise ArgumentTypeError(f"{text} must lie between 0 and 1, such as 0.95, or be a percentage, such as 95%")
    return value


def exclusion(text: str) -> tuple[str, str]:
    """ROWS:REASON. A colon with a space after it goes first, since a time or a label may hold others."""
    rows, _, reason = text.partition(": " if ": " in text else ":")
    if not (rows.strip() and reason.strip()):
        raise ArgumentTypeError(f"give the rows and then the reason, as in '{rows.strip() or 'row=7'}: air bubble'")
    return rows.strip(), reason.strip()


def reading(arguments: Namespace) -> dict[str, Any]:
    """The keywords that say how to read any table, and which of its rows."""
    return given(arguments, READING) | {"exclude": as_dict("exclude", arguments.exclude)}


def whole(text: str) -> int:
    """A whole number that is not negative; 1e6 will do."""
    if not 0 <= (value := number(text)) < 2**53 or value % 1:
        raise ArgumentTypeError(f"{text.strip()} must be a whole number from 0 to 9e15")
    return int(value)


def whole_or(word: str) -> Callable[[str], int | str]:
    return lambda text: text if text == word else whole(text)


def column(text: str) -> str | bool:
    return False if text == "none" else text


def column_or_number(text: str) -> str | bool | float:
    """A number has a point or is -1. Any other text is a column's name or its position."""
    return number(text) if re.fullmatch(r"\s*(-1|[+-]?\d*\.\d+)", text) else column(text)


def numbers_or_file(text: str) -> list[float] | str:
    return numbers(text) if re.fullmatch(r"[\s\d.,eE+-]+", text) else text


def pairs(text: str) -> list[tuple[str, str]]:
    """NAME=VALUE,NAME=VALUE."""
    parts = [part.partition("=") for part in text.split(",")]
    if not all(name.strip() and equals for name, equals, _ in parts):
        raise ArgumentTypeError(f"{text.strip()!r} is not NAME=VALUE, or several of those with commas between")
    return [(name.strip(), value.strip()) for name, _, value in parts]


def named_numbers(text: str) -> list[tuple[str, float]]:
    return [(name, number(value)) for name, value in pairs(text)]


def named_ranges(text: str) -> list[tuple[str, tuple[float | None, float | None]]]:
    """NAME=LOW:HIGH, in which an end may be left out."""
    ranges = []
    for name, value in pairs(text):
        if len(ends := [end.strip() for end in value.split(":")]) != 2:
            raise ArgumentTypeError(f"{name}={value} is not NAME=LOW:HIGH, such as b=0:5, or b=0: for no upper bound")
        low, high = (None if end in ("", far) else number(end) for end, far in zip(ends, ("-inf", "inf"), strict=True))
        ranges.append((name, (low, high)))
    return ranges


def type_b_terms(text: str) -> list[tuple[str, float]]:
    """Each term as it was typed. ``stated_terms`` makes standard uncertainties of them."""
    terms = []
    for name, value in pairs(text):
        if not (found := _TERM.fullmatch(name)) and name not in ("k", "resolution"):
            raise ArgumentTypeError(
                f"{name!r} is not one of u, u_rel, u_common and u_rel_common; nor the same with U or limit in place "
                "of u; nor k or resolution"
            )
        percent = value.endswith("%")
        if percent and name == "k":
            raise ArgumentTypeError("k is the coverage factor, such as 2 for 95 %")
        if percent and "rel" not in name:
            other = f"{found[1]}_rel{found[2]}" if found else "a plain number"
            raise ArgumentTypeError(f"{name} is in the reading's unit: for {value}, use {other}")
        terms.append((name, number(value[:-1]) / 100 if percent else number(value)))
    return terms


def stated_terms(flag: str, typed: dict[str, float]) -> dict[str, float]:
    """The keywords of ``Readings``, by GUM 4.3.3, 4.3.7 and F.2.2.1. Terms of one kind add in quadrature."""
    if ("k" in typed) != any(name.startswith("U") for name in typed) or typed.get("k", 1) < 1:
        raise UsageError(f"{flag} takes an expanded uncertainty together with its coverage factor, as in U=0.02,k=2")
    divisors = {"u": 1, "U": typed.get("k", 1), "limit": math.sqrt(3), "resolution": math.sqrt(12)}
    terms: dict[str, float] = {}
    for name, size in typed.items():
        kind, mark, form = name.partition("_")
        if size < 0 and kind != "u":
            raise UsageError(f"{flag} has {name}={size:g}, which cannot be negative")
        if name != "k":
            key, u = "u" + mark + form, size / divisors[kind]
            terms[key] = math.hypot(terms[key], u) if key in terms else u
    return terms


def as_dict(name: str, found: list[tuple[str, Value]] | None) -> dict[str, Value] | None:
    if found is not None and len(dict(found)) < len(found):
        raise UsageError(f"{flag_for(name)} gives a name twice")
    return None if found is None else dict(found)


def dofs(text: str) -> dict[str, float]:
    """The degrees of freedom of u, or of the named terms."""
    found = named_numbers(text) if "=" in text else [("u", number(text))]
    if len(dict(found)) < len(found):
        raise ArgumentTypeError("a name is given twice")
    return dict(found)
