"""What only a process of its own can show: its imports, and the cache between runs."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcal as jc
from jaxcal.cli import parsers
from jaxcal.runtime import cache, compiling

ROOT = Path(__file__).parents[2]


def python(*arguments, **environment):
    """The output, the top-level packages that were imported, and the other lines on standard error."""
    command = [sys.executable, "-X", "importtime", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=os.environ | environment)
    notes = [line for line in done.stderr.splitlines() if not line.startswith("import time:")]
    assert done.returncode == 0, notes
    return done.stdout, {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}, notes


@pytest.mark.parametrize("words", ["--version", "--help", *(f"{command} --help" for command in parsers.COMMANDS)])
def test_help_needs_no_jax(words):
    out, packages, _ = python("-m", "jaxcal", *words.split())
    assert "jaxcal" in packages and not packages & {"jax", "numpy"}
    assert out == f"jaxcal {jc.__version__}\n" if words == "--version" else "examples:" in out


@pytest.mark.parametrize("command", parsers.COMMANDS)
def test_the_examples_in_the_help_parse(command):
    for line in parsers.COMMANDS[command]().epilog.splitlines()[1:]:
        assert parsers.parse(shlex.split(line)[1:])[0] == command


def test_a_second_fit_traces_nothing_and_neither_loads_the_edges(tmp_path):
    arguments = "-m", "jaxcal", "fit", "examples/pearson_york.csv", "--json"
    first, second = (python(*arguments, JAXCAL_CACHE=str(tmp_path), JAX_LOG_COMPILES="1") for _ in range(2))
    assert first[0] == second[0] and first[2] and not second[2]
    assert "jax" in first[1] and not first[1] & {"matplotlib", "typer", "rich", "jinja2"}


@pytest.fixture
def traces(monkeypatch):
    """Call a compiled function as a new process would, and count how often it has been traced."""
    monkeypatch.setattr(cache, "_folder", None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # JAX's own cache stays off
    traced = []

    def call(folder, size=3):
        @compiling.compiled()
        def double(x):
            traced.append(x)
            return 2 * x

        cache.keep_compiled(folder)
        assert double(np.ones(size)).tolist() == [2] * size
        return len(traced)

    return call


@pytest.mark.parametrize("size", [3, compiling.SMALL + 1])
def test_a_damaged_cache_mends_itself(traces, tmp_path, size):
    assert [traces(tmp_path, size), traces(tmp_path, size)] == [1, 1]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [traces(tmp_path, size), traces(tmp_path, size)] == [2, 2]


def test_a_cache_that_cannot_be_written_or_trusted_is_left_alone(traces, tmp_path):
    (tmp_path / "file").touch()
    assert [traces(tmp_path / "file" / "cache") for _ in range(2)] == [1, 2]
    if os.name == "posix":
        tmp_path.chmod(0o777)
        assert [traces(tmp_path) for _ in range(2)] == [3, 4] and len(list(tmp_path.iterdir())) == 1
