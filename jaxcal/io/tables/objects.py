"""Which rows belong to the same object."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from jaxcal.base.messages import option
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import EXCLUDE, check_size, quote
from jaxcal.io.tables.headers import Header, label_key
from jaxcal.io.tables.uncertainty import Choice

Key = TypeVar("Key")
# Rows that share an entry in one of these columns are replicates.
OBJECT_KEYS = {
    noun + suffix
    for noun in ("object", "item", "sample", "specimen", "subject", "standard", "artefact", "artifact")
    for suffix in ("", "id", "no", "name", "number")
}
# These may as well name a run or a material, so they label rows but do not join them unasked.
LABEL_KEYS = {"id", "label", "name", "point", "no"}
# Replicates that share an entry in one of these were read in the same run.
RUN_KEYS = {"run", "day", "date", "batch", "series", "session", "rep", "repl", "replicate", "repeat"}


@dataclass(frozen=True)
class Objects:
    header: Header | None
    labels: tuple[str, ...] | None
    index: np.ndarray  # the object of each row
    first: np.ndarray  # the first row of each object

    def __len__(self) -> int:
        return len(self.first)

    @property
    def repeated(self) -> bool:
        return len(self.first) < len(self.index)


def distinct(texts: Iterable[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The different texts in the order in which they first appear, and the place of each text among those."""
    codes: dict[str, int] = {}
    index = np.array([codes.setdefault(text, len(codes)) for text in texts])
    return tuple(codes), index


def rows_by_text(texts: Iterable[Key]) -> dict[Key, list[int]]:
    rows: dict[Key, list[int]] = {}
    for row, text in enumerate(texts):
        rows.setdefault(text, []).append(row)
    return rows


def refuse_misspelt(body: Body, header: Header, labels: Sequence[str], index: np.ndarray) -> None:
    """Two of a column's ``distinct`` labels that differ only as typing makes them may be meant as one."""
    spellings: dict[str, str] = {}
    for code, text in enumerate(labels):
        if (earlier := spellings.setdefault(label_key(text), text)) != text:
            body.refuse(index == code, header, f", and earlier {quote(earlier)}. Spell them alike, or less alike")


def label_column(body: Body, choice: Choice, fitted: bool = False) -> Header | None:
    """In a table that is to be ``fitted``, one number throughout is a constant, such as a stock's concentration."""
    if choice is False:
        return None
    if choice is not None:
        header = body.only("label", body.select("label", choice))
        if header.column in body.used:  # standards may go by their own values
            return header
    else:

        def names_rows(header: Header) -> bool:
            entries = set(body.texts(header))
            return any(entries) and not (fitted and len(entries) == 1 < len(body.rows) and body.has_numbers(header))

        tiers = (list(filter(names_rows, body.free(keys))) for keys in ({"object"}, OBJECT_KEYS, LABEL_KEYS))
        found = next(filter(None, tiers), [])
        if not found:
            return None
        if len(found) > 1 and all(len(set(body.texts(header))) == len(body.rows) for header in found):
            found = found[:1]
        header = body.only("label", found)
    body.claim([header])
    return header


def find_objects(body: Body, header: Header | None, choice: Choice, by_value: bool = False) -> Objects:
    """Objects in the order of their first rows. Without a label column, each row is one.

    ``by_value`` says that the labels are one instrument's values.
    """
    if header is None:
        return Objects(None, None, np.arange(len(body.rows)), np.arange(len(body.rows)))
    texts = body.texts(header)
    no_labels = "give " + option("label", False) + " if every row is a separate object"
    body.refuse(np.array([not text for text in texts]), header, ". Name the object in every row, or " + no_labels)
    if by_value and not np.isnan(values := body.glance(header)).any():
        first: dict[float, str] = {}
        texts = [first.setdefault(value, text) for value, text in zip(values.tolist(), texts, strict=True)]  # 1.0 is 1
    labels, index = distinct(texts)
    objects = Objects(header, labels, index, np.unique(index, return_index=True)[1])
    if objects.repeated and choice is None and (header.key not in OBJECT_KEYS or len(objects) == 1):
        body.refuse(
            objects.first[index] != np.arange(len(index)),
            header,
            " again. Give " + body.choose("label", header) + " if such rows are replicates, or " + no_labels,
        )
    if objects.repeated:
        refuse_misspelt(body, header, labels, index)
    return objects


def _runs(body: Body, objects: Objects, used: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Each row's place among its object's rows: by a column of runs, if that gives the ``used`` rows one each.

    Otherwise it is the row's number among the instrument's ``own`` rows of that object.
    """
    counts = np.bincount(objects.index, minlength=len(objects))
    for header in (header for header in body.headers if header.key in RUN_KEYS and header != objects.header):
        codes, runs = distinct(map(label_key, body.texts(header)))
        once_each = len(np.unique(objects.index[used] * len(codes) + runs[used])) == len(used)
        if objects.repeated and once_each and "" not in codes and len(codes) <= 2 * counts.max():
            if header.column not in body.used:
                body.claim([header])
                body.notes.append(f"replicates lined up by {quote(header.text)}")
            return runs
    rows = np.flatnonzero(own)
    order, runs = rows[np.argsort(objects.index[rows], kind="stable")], np.zeros(len(objects.index), int)
    runs[order] = np.arange(len(order)) - np.searchsorted(objects.index[order], objects.index[order])
    return runs


def gather(body: Body, objects: Objects, values: np.ndarray, own: np.ndarray, header: Header, side: str) -> np.ndarray:
    """The readings (rows, columns) of each object as (objects, replicates). A gap stays in its place, as NaN."""
    rows, columns = np.nonzero(~np.isnan(values))
    owner = objects.index[rows]
    counts = np.bincount(owner, minlength=len(objects))
    if not counts.all():
        lacking = int(counts.argmin())
        if not objects.repeated or objects.labels is None:
            body.refuse_gaps(counts == 0, header, ". Fill it in, or " + EXCLUDE)
        else:
            raise body.gap(
                (counts == 0)[objects.index],
                f"the object {quote(objects.labels[lacking])} (row {body.file_rows[objects.first[lacking]]}) has no "
                f"reading of {quote(side)}. Add one, or leave the object out with " + option("exclude"),
            )
    runs = _runs(body, objects, np.unique(rows), own)
    width = (runs.max() + 1) * values.shape[1]
    check_size(f"{body.grid.name}, as objects by replicates,", 0, 0, len(objects) * int(width))
    table = np.full((len(objects), width), np.nan)
    table[owner, runs[rows] * values.shape[1] + columns] = values[rows, columns]
    return table if counts.max() > 1 else np.nanmax(table, axis=1, keepdims=True)


def per_object(body: Body, objects: Objects, column: np.ndarray, header: Header, rows: np.ndarray) -> np.ndarray:
    """The one entry that each object has among ``rows`` (a mask). It may be repeated or written once."""
    given = rows & ~np.isnan(column)
    owners, first = np.unique(objects.index[given], return_index=True)
    entries = np.full(len(objects), np.nan)
    entries[owners] = column[given][first]
    body.refuse_gaps(rows & np.isnan(entries)[objects.index], header, ". Fill it in; 0 means none")
    body.refuse(
        given & (column != entries[objects.index]),
        header,
        ", unlike an earlier row of the same object. Replicates share one entry, for the error that averaging does "
        "not reduce. Make them equal, or give each row an object of its own",
    )
    return entries
