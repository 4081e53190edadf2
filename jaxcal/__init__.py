"""Comparative calibration: relating two instruments when both have errors.

Importing jaxcal turns on JAX's float64. Names load on first use, so that ``jaxcal --help`` need not import JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from jaxcal import design as design
    from jaxcal import multivariate as multivariate
    from jaxcal.base.errors import CalibrationWarning as CalibrationWarning
    from jaxcal.base.errors import FitError as FitError
    from jaxcal.base.errors import InputError as InputError
    from jaxcal.base.errors import Status as Status
    from jaxcal.calibration import models as models
    from jaxcal.calibration.data.covariances.public import Covariance as Covariance
    from jaxcal.calibration.data.readings import Readings as Readings
    from jaxcal.calibration.degrees import DegreeChoice as DegreeChoice
    from jaxcal.calibration.degrees import select_degree as select_degree
    from jaxcal.calibration.diagnostics.residuals import Diagnostics as Diagnostics
    from jaxcal.calibration.diagnostics.residuals import Influence as Influence
    from jaxcal.calibration.fitting import fit as fit
    from jaxcal.calibration.fitting import fit_implicit as fit_implicit
    from jaxcal.calibration.inference.agreement import Agreement as Agreement
    from jaxcal.calibration.inference.budgets import Budget as Budget
    from jaxcal.calibration.inference.detection import DetectionLimits as DetectionLimits
    from jaxcal.calibration.inference.intervals import ConfidenceSet as ConfidenceSet
    from jaxcal.calibration.inference.intervals import Interval as Interval
    from jaxcal.calibration.inference.intervals import Test as Test
    from jaxcal.calibration.inference.inversion import Inverse as Inverse
    from jaxcal.calibration.inference.linearised import Linearised as Linearised
    from jaxcal.calibration.kenward_roger import KenwardRoger as KenwardRoger
    from jaxcal.calibration.kenward_roger import kenward_roger as kenward_roger
    from jaxcal.calibration.many.fitting import fit_many as fit_many
    from jaxcal.calibration.many.result import Fits as Fits
    from jaxcal.calibration.median_line import PassingBablok as PassingBablok
    from jaxcal.calibration.median_line import passing_bablok as passing_bablok
    from jaxcal.calibration.result import Fit as Fit
    from jaxcal.checking.comparison import Check as Check
    from jaxcal.checking.derivative import check_derivative as check_derivative
    from jaxcal.checking.kenward_roger import check_kenward_roger as check_kenward_roger
    from jaxcal.design.expecting import expected as expected
    from jaxcal.io.read import Table as Table
    from jaxcal.io.read import read as read
    from jaxcal.io.saving import load as load
    from jaxcal.io.saving import save as save
    from jaxcal.report import plot as plot
    from jaxcal.report.writing import write_report as write_report
    from jaxcal.simulation.bootstrapping import Bootstrap as Bootstrap
    from jaxcal.simulation.bootstrapping import BootstrapInterval as BootstrapInterval
    from jaxcal.simulation.bootstrapping import bootstrap as bootstrap
    from jaxcal.simulation.covering import coverage as coverage
    from jaxcal.simulation.evaluating import evaluate as evaluate
    from jaxcal.simulation.experiment import Experiment as Experiment
    from jaxcal.simulation.grids import Grid as Grid
    from jaxcal.simulation.instrument import Instrument as Instrument
    from jaxcal.simulation.measures import Evaluation as Evaluation
    from jaxcal.simulation.results import Coverage as Coverage
    from jaxcal.simulation.results import Study as Study
    from jaxcal.simulation.sampling import simulate as simulate
    from jaxcal.simulation.scenarios import Scenario as Scenario
    from jaxcal.simulation.studies import study as study

_MODULES = {
    "design": "design",
    "models": "calibration.models",
    "multivariate": "multivariate",
    "plot": "report.plot",
}
_NAMES = {
    "Agreement": "calibration.inference.agreement",
    "Bootstrap": "simulation.bootstrapping",
    "BootstrapInterval": "simulation.bootstrapping",
    "Budget": "calibration.inference.budgets",
    "CalibrationWarning": "base.errors",
    "Check": "checking.comparison",
    "ConfidenceSet": "calibration.inference.intervals",
    "Covariance": "calibration.data.covariances.public",
    "Coverage": "simulation.results",
    "DegreeChoice": "calibration.degrees",
    "DetectionLimits": "calibration.inference.detection",
    "Diagnostics": "calibration.diagnostics.residuals",
    "Evaluation": "simulation.measures",
    "Experiment": "simulation.experiment",
    "Fit": "calibration.result",
    "FitError": "base.errors",
    "Fits": "calibration.many.result",
    "Grid": "simulation.grids",
    "Influence": "calibration.diagnostics.residuals",
    "InputError": "base.errors",
    "Instrument": "simulation.instrument",
    "Interval": "calibration.inference.intervals",
    "Inverse": "calibration.inference.inversion",
    "KenwardRoger": "calibration.kenward_roger",
    "Linearised": "calibration.inference.linearised",
    "PassingBablok": "calibration.median_line",
    "Readings": "calibration.data.readings",
    "Scenario": "simulation.scenarios",
    "Status": "base.errors",
    "Study": "simulation.results",
    "Table": "io.read",
    "Test": "calibration.inference.intervals",
    "bootstrap": "simulation.bootstrapping",
    "check_derivative": "checking.derivative",
    "check_kenward_roger": "checking.kenward_roger",
    "coverage": "simulation.covering",
    "evaluate": "simulation.evaluating",
    "expected": "design.expecting",
    "fit": "calibration.fitting",
    "fit_implicit": "calibration.fitting",
    "fit_many": "calibration.many.fitting",
    "kenward_roger": "calibration.kenward_roger",
    "load": "io.saving",
    "passing_bablok": "calibration.median_line",
    "read": "io.read",
    "save": "io.saving",
    "select_degree": "calibration.degrees",
    "simulate": "simulation.sampling",
    "study": "simulation.studies",
    "write_report": "report.writing",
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
