"""Text to a grid: finding the separator and splitting the rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.io.tables.grid import Grid, check_size, quote
from jaxcal.io.tables.headers import is_unit
from jaxcal.io.tables.numbers import is_number
from jaxcal.io.tables.quantities import quantity

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = ("\t", ";", "|", ",", " ", "")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\([^()]*\)|\[[^][]*\]|/\s+\S+))*)')


def split(name: str, text: str, decimal: str | None, notes: list[str]) -> Grid:
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*(<[?!a-zA-Z][^\n]*>|\{\s*\"|\[\s*[{\[])", text):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table. Save the data as CSV or xlsx")
    check_size(name, text.count("\n"), 0, 0)
    # Lines that are not part of the table are emptied, not removed, so that rows keep their numbers.
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    if comments := re.match(r"(?:#.*\n)+", text):  # numpy.savetxt writes its header as a comment
        text = re.sub(r"(?m)^#+ +(?=[^\W\d])", "", comments[0]) + text[comments.end() :]
    if declared := re.match(r'(?i)"?sep=(.)"?(?=\n)', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        lines = (match[0][:2000] for match in re.finditer(r".+", text) if not match[0].isspace())
        delimiter = _find_delimiter(name, list(itertools.islice(lines, 300)), decimal)
    if delimiter == " ":
        chunks = range(0, len(text), 2**20)
        check_size(name, 0, 0, sum(len(text[start : start + 2**20].split()) for start in chunks))
    elif delimiter:
        check_size(name, 0, 0, text.count(delimiter))
    if delimiter.strip(" ") and '"' in text:  # the csv module would join "1"2 into 12
        between = re.escape(delimiter)
        broken = rf'(?m)(?:^|(?<={between})) *("[-+\d.][-+\d.,]*"[-+\d.eE][^{between}\n"]*)'
        text = re.sub(broken, lambda found: '"' + found[1].replace('"', '""') + '"', text)
    return Grid.from_rows(name, _rows(name, _lines(text), delimiter), delimiter, notes)


def _lines(text: str) -> Iterator[str]:
    """In pieces, because StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _words(line: str) -> list[str]:
    if '"' in line or "(" in line or "[" in line or "/" in line:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return line.split()


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return _words(line)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else [line.strip('" \n')]


def _fits(line: str, delimiter: str) -> bool:
    """Whether this separator makes the line a row of data."""
    fields = _fields(line, delimiter)
    numbers = sum(is_number(field) or quantity(field) is not None for field in fields)
    if delimiter == " " and (whole := quantity(line)) and (whole.u or is_unit(whole.unit or "")):
        return False
    if delimiter == "," and ", " not in line and len(words := line.split()) > 1:
        spaced = sum(map(is_number, words))
        if spaced == len(words) or spaced > numbers:  # 1,5 2,5
            return False
    return numbers > 0 and (len(fields) > 1 or not delimiter)


def _find_delimiter(name: str, lines: list[str], decimal: str | None) -> str:
    scores = {delimiter: sum(_fits(line, delimiter) for line in lines) for delimiter in _DELIMITERS}
    if not any(scores.values()):
        scores = {delimiter: sum(delimiter in line for line in lines) for delimiter in _DELIMITERS[:4]}
    best = next((delimiter for delimiter, score in scores.items() if 2 * score > max(scores.values())), "")
    with_comma = [line for line in lines if "," in line]
    if best == "," and not is_number(lines[0]) and "," not in lines[0] and all(map(quantity, with_comma)):
        return ""
    if best == "," and all(map(is_number, with_comma)):
        if decimal is None and is_number(lines[0]):
            raise InputError(
                f"{name}: {quote(with_comma[0])} may be one number or two. Add a header, or give "
                + option("decimal", ",")
                + " for one and "
                + option("decimal", ".")
                + " for two"
            )
        return "," if decimal == "." and is_number(lines[0]) else ""
    return best


def _rows(name: str, lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter in (" ", ""):
        yield from (_fields(line, delimiter) for line in lines)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = line = 0
    unclosed = '{}: row {} opens a quotation mark (") that takes in the rows below it. Close it or remove it'
    try:
        for number, row in enumerate(reader, 1):
            line += 1
            if reader.line_num != line:
                line = reader.line_num
                inner = (part for cell in row for part in cell.split("\n")[1:])
                if any(_fits(part[:2000], delimiter) and part.count(delimiter) >= len(row) - 2 for part in inner):
                    raise InputError(unclosed.format(name, number))
            yield row
    except csv.Error:
        raise InputError(
            f"{name}: row {number + 1} has a cell of more than {csv.field_size_limit():,} characters. "
            'Look for a quotation mark (") that is never closed'
        ) from None
