"""Comparative calibration: relating two instruments when both have errors.

Importing jaxcal turns on JAX's float64. Names load on first use, so that ``jaxcal --help`` need not import JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from jaxcal.core.errors import FitError as FitError
    from jaxcal.core.errors import InputError as InputError

_MODULES = {
    "design": "design",
    "models": "calibration.models",
    "multivariate": "multivariate",
}
_NAMES = {
    "Fit": "calibration.result",
    "FitError": "core.errors",
    "InputError": "core.errors",
    "Interval": "calibration.intervals",
    "Readings": "calibration.readings",
    "Status": "core.errors",
    "fit": "calibration.fitting",
    "fit_implicit": "calibration.fitting",
    "kenward_roger": "core.kenward_roger",
}
__all__ = sorted([*_MODULES, *_NAMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = importlib.import_module(f"jaxcal.{_MODULES[name]}")
    elif name in _NAMES:
        value = getattr(importlib.import_module(f"jaxcal.{_NAMES[name]}"), name)
    else:
        raise AttributeError(f"module 'jaxcal' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
