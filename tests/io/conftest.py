"""Whatever file these tests read, each piece of advice in its refusal or its notes is taken, and must lead on."""

import inspect
import io
import shlex

import pytest
from advice import alternatives, keywords_of

import jaxcal as jc
from jaxcal.base.messages import message_of
from jaxcal.cli.parsers import parse
from jaxcal.io import read as reading

KEYWORDS = set(inspect.signature(jc.read).parameters)
LARGEST = 20_000  # characters of a file that is read again
# These choose among the rows, as the user is told.
LEAVING_OUT = {"where", "exclude", "missing"}


def _as_in_the_command(options):
    """The flags exist, and stand for the same values."""
    arguments = parse(["fit", "file.csv", *(word for option in options for word in shlex.split(option.flag))])[1]
    for option in options:
        given = getattr(arguments, option.name)
        assert str(given[0] if isinstance(given, list) else given) == str(option.value), option


def _follow(read, keywords, message, rows=None):
    for options in alternatives(message):
        _as_in_the_command(options)
        if not all(option.name in KEYWORDS for option in options):
            continue
        changes = {name: value for option in options for name, value in keywords_of(option).items()}
        try:
            table = read(**keywords | changes)[0]
        except jc.InputError as error:
            assert rows is None, f"a file that was read is refused with {changes}: {error}"
            assert str(error) != message, f"{changes} changes nothing"
            refused = [option for option in options if str(error).partition(": ")[2].startswith(f"{option.name}=")]
            assert not refused, f"{changes} is advised, and then refused: {error}"
        else:
            if rows is not None and not LEAVING_OUT & set(changes):
                assert max(table.x.counts.sum(), table.y.counts.sum()) >= rows, f"{changes} loses readings"


@pytest.fixture(autouse=True)
def advice_is_followed(monkeypatch):
    read_predictors = reading.read_predictors

    def checked(source, further, groups=None, **keywords):
        has_streams = any(isinstance(value, io.IOBase) for value in keywords.values())
        if has_streams or not isinstance(source, io.BytesIO | io.StringIO) or len(source.getvalue()) > LARGEST:
            return read_predictors(source, further, groups, **keywords)

        def again(**changed):
            return read_predictors(type(source)(source.getvalue()), further, groups, **changed)

        try:
            tables = read_predictors(source, further, groups, **keywords)
        except jc.InputError as error:
            _follow(again, keywords, message_of(error))
            raise
        _follow(again, keywords, reading.description_of(tables[0]), rows=len(tables[0].x))
        return tables

    monkeypatch.setattr(reading, "read_predictors", checked)
