"""Imports point down, and none reaches into JAX's private modules."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxcal"
ORDER = ["base", "runtime", "core", "calibration multivariate", "simulation design checking", "io report", "cli"]
LAYERS = {folder: height for height, folders in enumerate(ORDER) for folder in folders.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = "." * getattr(node, "level", 0) + (getattr(node, "module", None) or "")
            yield from (f"{module}.{alias.name}" if module else alias.name for alias in node.names)


def faults(package):
    for path in sorted(package.rglob("*.py")):
        folder = path.relative_to(package).parts[0]
        if folder in ("__init__.py", "__main__.py"):
            continue
        if folder not in LAYERS:
            yield f"{folder} has no layer"
            continue
        for name in imports(path):
            parts = name.split(".")
            if "_src" in parts or name.startswith("."):
                yield f"{folder} imports {name}"
            ours = parts[0] == "jaxcal" and len(parts) > 1 and parts[1] != "__version__"
            if ours and LAYERS.get(parts[1], len(ORDER)) > LAYERS[folder]:
                yield f"{folder} imports {name}"


def test_the_package_keeps_its_layers():
    assert list(faults(PACKAGE)) == []


def test_the_mathematics_knows_nothing_of_how_it_is_compiled():
    assert [name for path in (PACKAGE / "core").rglob("*.py") for name in imports(path) if ".runtime" in name] == []


def test_each_stage_of_a_calibration_uses_only_those_before_it():
    stages = ["data", "models", "estimation", "inference", "diagnostics", "many"]
    for place, stage in enumerate(stages):
        later = tuple(f"jaxcal.calibration.{name}" for name in stages[place + 1 :])
        names = (name for path in (PACKAGE / "calibration" / stage).glob("*.py") for name in imports(path))
        assert [name for name in names if name.startswith(later)] == []


@pytest.mark.parametrize(
    ("file", "code", "fault"),
    [
        ("extras/new.py", "", "extras has no layer"),
        ("loose.py", "", "loose.py has no layer"),
        ("core/a.py", "from jaxcal.io import read", "core imports jaxcal.io.read"),
        ("core/a.py", "from jaxcal import fit", "core imports jaxcal.fit"),
        ("core/a.py", "from ..io import read", "core imports ..io.read"),
        ("cli/a.py", "import jax._src.core", "cli imports jax._src.core"),
    ],
)
def test_a_fault_is_found(tmp_path, file, code, fault):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(code)
    assert list(faults(tmp_path)) == [fault]


def test_private_attributes_stay_in_the_file_that_has_them():
    """A leading underscore hides an attribute from users. Functions beside its class may read it, and no others."""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        own = {node.attr for node in attributes if getattr(node.value, "id", "") in ("self", "cls")}
        own |= {getattr(node, "id", None) or getattr(node, "name", None) for node in nodes}
        own |= {"_replace", "_asdict", "_fields", "_make", "_field_defaults", "_exit"}
        found += [f"{path.name}: {node.attr}" for node in attributes if node.attr not in own]
        found += [f"{path.name}: vars" for _ in re.findall(r"vars\(\w+\)(?:\[|\.get\()\"_", path.read_text("utf-8"))]
    assert found == []
