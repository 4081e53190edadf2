"""The keywords of ``fit``. The command, saved files, studies and ``Fit.options`` all read their lists from here."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.types import Parameters, Values

Limits = Mapping[str, tuple[Values | None, Values | None]] | Mapping[int, tuple[Values | None, Values | None]]

Sandwiching = bool | str | Values | Sequence[Hashable]
# The value of ``Options.sandwich`` if ``Setup.groups`` holds the groups.
LABELLED = "labelled"


class FitOptions(TypedDict, total=False):
    start: Parameters | None
    fixed: Parameters | None
    corr_xy: Values | None
    cov_xy: Values | None
    variances: str
    rescale: bool
    excess: bool | str
    second_order: bool
    relative_to: str | None
    paired: bool
    variance_ratio: Values | None
    bounds: Limits | None
    sandwich: Sandwiching
    wald: bool


FIT_OPTIONS = tuple(FitOptions.__annotations__)
IMPLICIT_OPTIONS = ("start", "rescale", "fixed", "second_order", "relative_to", "bounds", "sandwich", "wald")
OF_OBJECTS = ("corr_xy", "cov_xy", "sandwich")  # those that may have a value for each object


class Options(NamedTuple):
    """Those that choose a method, and so what is compiled."""

    variances: str = "pooled"
    rescale: bool = False
    excess: bool | str = False
    second_order: bool = False
    relative_to: str = "observed"
    paired: bool = False
    sandwich: bool | str = False
    wald: bool = False
    fixed: tuple[int, ...] = ()  # the places of the parameters that are held


class Method(NamedTuple):
    choices: tuple[bool | str, ...] = (False, True)
    since: int = 1  # the version of a saved file that first has it


METHODS = {
    "variances": Method(("pooled", "minque")),
    "rescale": Method(),
    "excess": Method((False, True, "relative")),
    "second_order": Method(),
    "relative_to": Method(("observed", "fitted")),
    "paired": Method(since=2),
    "sandwich": Method((False, True, "serial", LABELLED), since=4),
    "wald": Method(since=4),
}


def as_method(name: str, value: object) -> bool | str:
    """One of the choices of a method's keyword."""
    choices = METHODS[name].choices
    if isinstance(value, bool | np.bool_ | str) and value in choices:
        return value if isinstance(value, str) else bool(value)
    words = ", ".join(repr(choice) for choice in choices if isinstance(choice, str) and choice != LABELLED)
    allowed = ", or ".join(filter(None, ["True or False", words])) if True in choices else f"one of {words}"
    raise InputError(f"{name} is {value!r}: it must be {allowed}")


def require_known(options: Mapping[str, object], *others: str) -> None:
    if unknown := set(options) - {*FIT_OPTIONS, *others}:
        raise InputError(f"{min(unknown)} is not an option of fit; those are {', '.join([*others, *FIT_OPTIONS])}")
