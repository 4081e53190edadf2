"""The README, the docs and the examples run as written."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import thorough

import jaxcal as jc
from jaxcal.cli import main
from jaxcal.cli.parsers import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
EXAMPLES = {
    "check_2007_derivatives": ([], "sign|factor"),
    "classical_and_inverse": (["--runs", "5000"], r"better up to 1\.[56]\d from.*would be 1\.50"),
    "compare_intervals": (["--runs", "1000"], r"adjustment adds 0\.0[1-4]"),
    "design_by_gradient": ([], r"replicates changes the uncertainty by -0\.\d\d.*leave [5-9]\d %"),
    "multivariate": ([], r"\d"),
    "optimal_design": (["--runs", "2000"], r"optimised: .*coverage 0\.9[4-6]"),
    "own_covariance": ([], r"y memory = .*is right: True.*covers 0\.9[1-3]"),
    "power_and_coverage": (["--runs", "1000"], r"78 points.*second order: coverage from 0\.9"),
    "replicated_line": ([], "y u_rel_common"),
    "study_2007": (["--runs", "1000"], r"486 designs.*mean 0\.9(4[7-9]|5[01]).*Failed fits: 0"),
}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]
FIRST = [page for page in WITH_CODE if page.stem in ("tutorial", "files", "intervals", "saving", "many")]


@pytest.mark.parametrize("page", [*FIRST, *thorough(*sorted(set(WITH_CODE) - set(FIRST)))], ids=lambda p: p.stem)
def test_code_runs_and_prints_what_the_page_shows(page, scratch, capsys):
    namespace = {}
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        for arguments in re.findall(r"(?:^|bin/)jaxcal (.*)", code, re.MULTILINE) if language == "sh" else []:
            with pytest.raises(SystemExit) as stop:
                sys.exit(main(shlex.split(arguments, comments=True)))
            assert not stop.value.code, capsys.readouterr().err
        printed = capsys.readouterr().out
        assert shown or language == "sh" or not printed, f"the page does not show this output:\n{printed}"
        assert all(part.strip("\n") in printed for part in shown.split("\n...\n")), printed


SCRIPTS = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize(
    "name", ["replicated_line", *thorough(*(name for name in SCRIPTS if name != "replicated_line"))]
)
def test_example(name, scratch, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(f"examples/{name}.py", run_name="__main__")
    assert re.search(expected, capsys.readouterr().out, re.DOTALL)


def public(module=jc, prefix="jaxcal"):
    """Each exported name, and each public method of an exported class."""
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public(found, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", found
        if inspect.isclass(found) and found is not jc.models.Model:
            own = (item for item in vars(found).items() if not item[0].startswith(("_", "tree_")))
            yield from ((f"{prefix}.{name}.{key}", each) for key, each in own if inspect.isfunction(each))


@pytest.mark.parametrize("name", [name for name, found in public() if ">>>" in (found.__doc__ or "")])
def test_the_example_in_a_docstring(name, scratch):
    scope = {"jc": jc, "jax": jax, "np": np, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(dict(public())[name].__doc__, scope, name, None, None)
    assert not doctest.DocTestRunner().run(example).failed


def test_every_public_name_has_a_docstring_that_names_its_arguments():
    faults = []
    for name, found in public():
        text = found.__doc__ or ""
        asked = inspect.signature(found).parameters if inspect.isfunction(found) and not text.startswith("As ") else []
        faults += [name] if not text else [f"{name}({key})" for key in asked if key != "self" and key not in text]
    assert faults == []


def test_every_exported_name_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [name for name, found in public() if "." not in getattr(found, "__qualname__", "")]
    assert [name for name in names if f"::: {name}\n" not in reference] == []


def test_every_flag_in_the_manual_exists():
    flags = {flag for parser in COMMANDS.values() for flag in parser().flags} | {"--help"}
    for page in PAGES:
        lines = [line for line in page.read_text("utf-8").splitlines() if not re.search(r"\.py\b|pytest", line)]
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", "\n".join(lines))) - flags == set(), page.name


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} - {link for page, link in links if page == PAGES[0]} == {
        "docs/index.md"
    }
