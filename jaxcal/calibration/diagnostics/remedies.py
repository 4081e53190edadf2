"""Remedies: messages whose options change a fit. None is advised that the fit has already, or would refuse."""

from collections.abc import Sequence
from typing import Any

from jaxcal.base.errors import InputError
from jaxcal.base.messages import Option, options_in
from jaxcal.calibration.arguments import check_values
from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.data.readings import to_readings
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.refitting import changed_setup

# Evidence is grave below this p-value, so that about 1 in 100 good fits issues a Python warning.
GRAVE = 1e-3
# The tests of the residuals and of serial correlation are many, and count as one of the others together.
GRAVE_AMONG_MANY = 1e-4
# Replicates that a file has in rows become columns too.
IF_RUNS = "If the first replicates of all objects are one run, the second ones another, and so on"


def applied(remedy: str, setup: Setup) -> Setup:
    """It is checked as ``fit`` would check it."""
    readings = [to_readings(side) for side in setup.sides]
    changes: dict[str, Any] = {}
    for option in options_in(remedy):
        value = Covariance.serial() if option.name == "cov" else option.value
        for k in option.variables:
            readings[k] = readings[k].replace(**{option.name: value})
        if not option.variables:
            changes[option.name] = value
    changes |= {"x": readings[:-1], "y": readings[-1]} if setup.is_curve else {"variables": readings}
    return check_values(changed_setup(setup, changes))


def _is_in_force(option: Option, setup: Setup) -> bool:
    if option.variables:
        given = [setup.sides[k].stated.keywords().get(option.name) for k in option.variables]
        return all(isinstance(value, str | bool) and value == option.value for value in given)
    value = getattr(setup.options, option.name, None)
    has_better_sandwich = option.name == "sandwich" and isinstance(value, str)
    return value == option.value or has_better_sandwich


def is_accepted(remedy: str, setup: Setup) -> bool:
    try:
        applied(remedy, setup)
    except InputError:
        return False
    return True


def usable(setup: Setup, *remedies: str) -> tuple[str, ...]:
    """Those that would change the fit, and that it would accept."""
    new = (remedy for remedy in remedies if not _is_in_force(options_in(remedy)[0], setup))
    return tuple(remedy for remedy in new if is_accepted(remedy, setup))


def use_first(remedies: Sequence[str], otherwise: str = "", condition: str = "") -> str:
    """A sentence that advises the best remedy. ``otherwise`` stands in if there is none."""
    if not remedies:
        return otherwise
    return (f"{condition}, use " if condition else "Use ") + remedies[0] + "."
