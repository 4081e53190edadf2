"""Choosing a table's rows without editing the file: conditions, and exclusions with their reasons."""

import operator
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import counted, listing, quote, row_numbers
from jaxcal.io.tables.headers import label_key, named
from jaxcal.io.tables.numbers import is_datum

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# A sign within brackets is part of the column's name, as in U (k=2).
_CONDITION = re.compile(r"((?:[^()!<>=]|\([^()]*\))+)(!=|<=|>=|==|=|<|>)(.*)")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _labelled(body: Body, label: str) -> np.ndarray:
    """The rows that have this label, in whichever column."""
    if not is_datum(label):
        found = (np.array([label_key(text) == label_key(label) for text in body.texts(h)]) for h in body.headers)
        if len(columns := list(filter(np.any, found))) == 1:
            return columns[0]
    raise body.grid.error(
        option("exclude")
        + f" names {quote(label)}, which is not a label in exactly one column. Give a condition, such as 'row="
        f"{body.file_rows[0]}' or {quote(f'{body.headers[0].name}={label}')}"
    )


def _meeting(body: Body, argument: str, condition: str) -> np.ndarray:
    """Which rows meet a condition, such as Lot=A,B or Conc>0 or row=7."""
    if not (found := _CONDITION.fullmatch(condition)):
        if argument == "exclude":
            return _labelled(body, condition.strip())
        raise InputError(option(argument) + f" is {condition!r}: give a condition, such as 'Lot=A' or 'Conc>0'")
    name, relation, wanted = (part.strip() for part in found.groups())
    if name.casefold() == "row" and not named(body.headers, name):
        texts, numbers = list(map(str, body.file_rows)), body.file_rows
    else:
        header = body.only(argument, body.select(argument, name))
        texts, numbers = body.texts(header), body.glance(header)
        starts = np.flatnonzero(list(map(bool, texts)))
        if len(set(texts)) > len(starts) > 1 and not starts[0] and np.all(np.diff(starts, append=len(texts)) > 1):
            problem = f", as if the entry above it went on. For {condition!r}, fill in every row, or choose by row"
            body.refuse(np.array(texts) == "", header, problem)
        if relation in _ORDERS and argument == "where":  # no row may drop out for being unreadable
            body.refuse(np.isnan(numbers), header, f", which cannot be compared in {condition!r}. Exclude the row")
    if relation in _ORDERS:
        if np.isnan(_number(wanted)):
            raise InputError(option(argument) + f" is {condition!r}: {relation} needs a number, such as 0.5")
        return _ORDERS[relation](numbers, _number(wanted))
    keys, chosen = np.array([label_key(text) for text in texts], object), np.zeros(len(texts), bool)
    entries = [wanted] if label_key(wanted) in keys else wanted.split(",")
    for entry in entries:
        equal = (keys == label_key(entry)) | (numbers == _number(entry))
        if not equal.any() and (quoted := re.fullmatch(r'\s*"(.+)"\s*', entry)):
            equal = keys == label_key(quoted[1])
        # Lots and versions such as 1.1 and 1.10 are equal as numbers.
        if len(spellings := set(keys[equal])) > 1 and _number(entry) % 1 and spellings - set(map(label_key, entries)):
            raise body.grid.error(
                option(argument)
                + f" is {condition!r}, and {name} is written {listing(sorted(spellings))}. List all that you mean, or "
                f'choose one in double quotes, as in {name}="{entry}"'
            )
        if not equal.any():
            present = listing(list(dict.fromkeys(texts)))
            raise body.grid.error(
                option(argument) + f" is {condition!r}, but no {name} is {quote(entry)}: there are {present}"
            )
        chosen |= equal
    return ~chosen if relation == "!=" else chosen


def choose_rows(body: Body, where: object, exclude: object) -> None:
    """Keep the rows that meet every condition of ``where``, and none of ``exclude``."""
    conditions = [where] if isinstance(where, str) else [] if where is None else where
    if not isinstance(conditions, Sequence) or not all(isinstance(each, str) for each in conditions):
        raise InputError(option("where") + " must be a condition such as 'Lot=A', or a list of them")
    reasons = {} if exclude is None else exclude
    if not isinstance(reasons, Mapping) or not all(isinstance(why, str) and why.strip() for why in reasons.values()):
        raise InputError("exclude must give a reason for each condition, as in {'row=7': 'air bubble'}")
    total = len(body.rows)
    excluded = {str(what): (body.rows[_meeting(body, "exclude", str(what))], why) for what, why in reasons.items()}
    for what, (rows, _) in excluded.items():
        if not len(rows):
            raise body.grid.error(option("exclude") + f" is {what!r}, and no row meets that")
        body.rows = np.setdiff1d(body.rows, rows)
    kept = np.ones(len(body.rows), bool)
    for condition in conditions if len(body.rows) else ():
        kept &= _meeting(body, "where", condition)
    if not kept.any():
        raise body.grid.error(f"no row is left by {' and '.join(map(repr, [*conditions, *excluded]))}")
    if conditions:
        body.notes.append(f"{kept.sum():,} of {counted(total, 'row')} chosen where {' and '.join(conditions)}")
    body.rows = body.rows[kept]
    for what, (rows, why) in excluded.items():
        place = row_numbers(body.grid.numbers[rows]) + ("" if re.match(r"(?i)row\b", what) else f" ({what})")
        body.excluded.append(f"{place}: {' '.join(why.split()).rstrip('.')}")
