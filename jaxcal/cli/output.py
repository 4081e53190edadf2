"""Results on standard output, notes on standard error, and files."""

import contextlib
import csv
import io
import math
import os
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TextIO

from jaxcal.base.errors import FitError, InputError
from jaxcal.base.files import require_name_for, write_atomically
from jaxcal.base.messages import flag_for, joined, message_of
from jaxcal.report.text import printable

PATIENCE_SECONDS = 2.0
LOG_SECONDS = 10.0

Cell = str | float | None


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def note(text: str) -> None:
    _write(sys.stderr, f"jaxcal: {text}")


def fields(source: object, *names: str) -> dict[str, object]:
    """Some attributes of a result, by their names."""
    return {name: getattr(source, name) for name in names}


def show(as_json: bool | None, content: Mapping[str, object], *paragraphs: str) -> None:
    from jaxcal.io.strict_json import dumps

    try:
        _write(sys.stdout, dumps(content) if as_json else "\n\n".join(filter(None, paragraphs)))
    except BrokenPipeError:  # the reader, such as head, has seen enough; the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def working(what: str) -> Iterator[None]:
    """Tell someone at a terminal why there is a wait."""
    timer = threading.Timer(PATIENCE_SECONDS, note, [f"{what} (the first run of each kind compiles) ..."])
    if sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def progress(what: str) -> Callable[[int, int], None] | None:
    """None leaves the bar to the library; a log gets a line now and then."""
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= LOG_SECONDS:
            last = time.monotonic()
            note(f"{what}: {done:,} of {total:,}")

    return None if sys.stderr.isatty() else report


def _identity(path: str) -> Hashable:
    """The same for every name of one file."""
    try:
        found = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(os.path.expanduser(path))
        return found.st_dev, found.st_ino
    except (OSError, ValueError, AttributeError):
        return os.path.normcase(os.path.realpath(os.path.expanduser(path)))


def write_files(arguments: Namespace, inputs: Iterable[object], **writers: Callable[[str], object]) -> None:
    """Write the file of each flag that was given. Call it after ``show``; one fault does not stop the other files."""
    sources = [name for source in inputs if isinstance(source, str) for name in (source, source.rpartition(":")[0])]
    taken = {_identity(name): "an input, and is left as it is" for name in sources if name}
    faults = []
    for name, write in writers.items():
        if (path := getattr(arguments, name)) is None:
            continue
        try:
            if path in ("", "-"):
                raise InputError("give the name of a file")
            if _identity(path) in taken:
                raise InputError(f"it is {taken[_identity(path)]}")
            if path.endswith(("/", os.sep)):
                raise InputError("it is a folder")
            with working(f"writing {path}"):
                write(os.path.expanduser(path))
            taken[_identity(path)] = f"already the file of {flag_for(name)}"
        except (OSError, InputError, FitError) as error:
            faults.append(f"{flag_for(name)} {path} was not written: " + _cause_of(error))
    if faults:
        raise InputError(joined("; ", faults))


def _cause_of(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "its folder does not exist"
    return getattr(error, "strerror", None) or message_of(error)


def write_csv(path: str, header: Sequence[Cell], rows: Iterable[Sequence[Cell]]) -> None:
    """A spreadsheet would run text that starts like a formula, so such text gets an apostrophe before it."""

    def cell(value: Cell) -> str | float:
        if isinstance(value, str):
            return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
        if value is None:
            return ""
        if str(value) in ("True", "False"):
            return str(value).lower()
        return value if isinstance(value, int) else "" if math.isnan(value) else float(value)

    require_name_for("CSV", path)
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t" if path.lower().endswith(".tsv") else ",", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(cell, row) for row in (header, *rows))
    write_atomically(path, buffer.getvalue().encode("utf-8" if buffer.getvalue().isascii() else "utf-8-sig"))


def with_faults(notes: Iterable[str], faults: Sequence[str], cautions: list[str]) -> tuple[list[str], list[str]]:
    """The notes and the warnings of predictions, some of whose rows could not be converted."""
    if count := sum(map(bool, faults)):
        cautions = [*cautions, f"{count} of {len(faults)} samples could not be converted."]
    return [f"not converted: {fault}" if fault else own for own, fault in zip(notes, faults, strict=True)], cautions


def write_predictions(
    arguments: Namespace,
    columns: Sequence[tuple[str, Iterable[Cell]]],
    shared: dict[str, Cell],
    cautions: list[str],
    **others: Callable[[str], object],
) -> None:
    """The file of --csv, and the ``others``. Each row repeats what is ``shared``, so that it can be copied alone."""
    shared = shared | {"calibration": os.path.basename(arguments.calibration), "warnings": " ".join(cautions)}
    header, cells = zip(*columns, strict=True)
    rows = ([*row, *shared.values()] for row in zip(*cells, strict=True))
    inputs = arguments.calibration, arguments.file, arguments.cov, arguments.cov_object
    write_files(arguments, inputs, csv=lambda path: write_csv(path, [*header, *shared], rows), **others)
