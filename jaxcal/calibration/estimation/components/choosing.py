"""Which variance components a fit has. That follows from which arguments were given, never from their values."""

from collections.abc import Iterator
from dataclasses import replace

from jaxcal.calibration.data.covariances.power import Power
from jaxcal.calibration.data.type_b import FORMS, RUN_GAIN, RUN_OFFSET, RUNS
from jaxcal.calibration.estimation.components.base import (
    EXCESS,
    PAIRING,
    PROPORTIONAL,
    SCALE,
    TYPE_A,
    Component,
    name_of,
)
from jaxcal.calibration.estimation.components.excess import Excess
from jaxcal.calibration.estimation.components.functions import Parameter, PowerParameter
from jaxcal.calibration.estimation.components.pairing import Pairing
from jaxcal.calibration.estimation.components.runs import RunGain, RunOffset, Runs
from jaxcal.calibration.estimation.components.scatter import DemingTypeA, FallbackTypeA, Proportional, TypeA
from jaxcal.calibration.estimation.components.stated import EstimatedTypeB, Scale
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.variances import KnownFrom

# A parameter of a ``Covariance`` that has one of these names is known as "cov" and that name.
RESERVED = (TYPE_A, PROPORTIONAL, RUNS, RUN_OFFSET, RUN_GAIN, *FORMS)


def _replicated(setup: Setup) -> KnownFrom:
    """What a variance is known from, if there are replicates."""
    return KnownFrom.BOTH if setup.options.variances == "minque" else KnownFrom.SCATTER


def _of_instrument(setup: Setup, k: int) -> Iterator[Component]:
    stated = setup.sides[k].stated
    if stated.is_power:
        for place, name in enumerate(Power.names):
            yield PowerParameter(name_of(setup, k, name), k, KnownFrom.FUNCTION, place)
    elif setup.sides[k].replicates is not None and setup.variance_ratio is None:
        yield TypeA(name_of(setup, k, TYPE_A), k, _replicated(setup))
    if stated.two_component:
        yield Proportional(name_of(setup, k, PROPORTIONAL), k, KnownFrom.SCATTER)
    for kind in (Runs, RunOffset, RunGain):
        if kind.source in stated.run_errors:
            yield kind(name_of(setup, k, kind.source), k, _replicated(setup))
    for source in (*FORMS, "cov"):
        if stated.dof_of(source) is not None:
            yield EstimatedTypeB(name_of(setup, k, source), k, KnownFrom.SCATTER, source)
    taken = {*RESERVED, *(Power.names if stated.is_power else ())}
    for place, name in enumerate(stated.covariance.names if stated.covariance else ()):
        yield Parameter(name_of(setup, k, f"cov {name}" if name in taken else name), k, KnownFrom.FUNCTION, place)


def _of_response(setup: Setup) -> Iterator[Component]:
    """A curve's response has a type A variance even without replicates, unless an excess or a function stands in."""
    name = name_of(setup, setup.response, TYPE_A)
    if setup.variance_ratio is not None:
        known_from = _replicated(setup) if setup.has_replicates else KnownFrom.CHI_SQUARE
        yield DemingTypeA(name, setup.response, known_from)
    elif setup.y.replicates is None and not (setup.options.excess or setup.has_function):
        kind = FallbackTypeA if setup.has_stated else TypeA
        yield kind(name, setup.response, KnownFrom.CHI_SQUARE)


def _of_options(setup: Setup) -> Iterator[Component]:
    options = setup.options
    if options.paired:
        yield Pairing(PAIRING, None, KnownFrom.SCATTER)
    if options.excess:
        yield Excess(EXCESS, None, KnownFrom.RESIDUALS, relative=options.excess == "relative")
    if options.rescale:
        yield Scale(SCALE, None, KnownFrom.CHI_SQUARE)


def with_components(setup: Setup) -> Setup:
    """Complete a setup that is new, or whose options or kinds of error have changed.

    The order is that of theta: each instrument's, then the fit's, and last those that only chi-square can give.
    """
    components = [each for k in range(len(setup.sides)) for each in _of_instrument(setup, k)]
    if setup.is_curve:
        components += _of_response(setup)
    components += _of_options(setup)
    components.sort(key=lambda each: each.known_from == KnownFrom.CHI_SQUARE)
    return replace(setup, components=tuple(components))
