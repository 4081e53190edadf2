"""The command runs in this process, in an empty folder with a copy of the examples' data."""

import json
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxcal.cli import main

ROOT = Path(__file__).parents[2]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))

    def fault(self):
        assert self.status and self.err.startswith("jaxcal: error: ") and self.err.count("\n") == 1, self.err
        assert "unexpected" not in self.err
        return self.err


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    for path in [*ROOT.glob("examples/*.csv"), *ROOT.glob("examples/*.toml"), *ROOT.glob("tests/io/saved_v1/*")]:
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)

    def command(line):
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return command
