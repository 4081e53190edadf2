"""Imports point down, and reach JAX through its public interface alone."""

import ast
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
