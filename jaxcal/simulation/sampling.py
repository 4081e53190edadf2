"""Drawing readings. With normal errors only the sufficient statistics are drawn: the means and a chi-square."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.tracing import is_traced
from jaxcal.base.types import Numbers, Seed
from jaxcal.calibration.data.readings import Readings, Replicates, to_readings, with_origin
from jaxcal.calibration.data.sides import Origin, Side
from jaxcal.calibration.data.type_b import Stated
from jaxcal.calibration.estimation.components.functions import objects_of
from jaxcal.calibration.estimation.problems import stated_terms
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.terms import Pointwise
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.keys import KeyBits, with_keys, without_keys
from jaxcal.simulation import variates
from jaxcal.simulation.experiment import Experiment, behaviours, ties, true_setup
from jaxcal.simulation.instrument import Behaviour, Law
from jaxcal.simulation.sources import ErrorSource, error_sources, source_of_function
from jaxcal.simulation.staging import FUSED, Stages

MAX_DRAWN_REPLICATES = 100_000
# Splitting a key may give what folding in 0 and 1 does, so the rarer variates take their keys from beyond those.
OTHER_STREAMS = 2

Data = tuple[Readings | list[Readings], Readings]


class Noise(NamedTuple):
    """The standard variates of one run, or of a block of runs along the last axis."""

    sources: tuple[Array, ...]
    replicates: tuple[Array | None, ...]  # for each variable: a chi-square, or one variate for each reading
    others: tuple[dict[str, Array], ...]  # for each variable: those of its runs, outliers and estimated uncertainties


class Drawing(NamedTuple):
    """How one instrument's type A errors are drawn."""

    width: int | None = None  # the most replicates of an object, if each is drawn
    whole: bool = False  # the mean's error is that of the drawn readings; else they give only its scatter
    exact: bool = False  # it has no errors at all, so that all runs share whatever follows from its values alone


@pytree
@dataclass(frozen=True)
class Sampler:
    truth: tuple[Side, ...]
    behaviours: tuple[Behaviour, ...]
    sources: tuple[ErrorSource, ...]
    correlation: Numbers | None  # of the first two variables' readings in the same column
    drawings: tuple[Drawing, ...] = static()

    @property
    def _drawn(self) -> dict[int, int]:
        """The variables whose readings are drawn one by one, each with the most that an object has."""
        return {k: drawing.width for k, drawing in enumerate(self.drawings) if drawing.width is not None}

    def requests(self) -> list[variates.Request]:
        """The law and the shape of the variates of each source, and then of each table of readings."""
        tables = [(self.behaviours[k].law, (*self.truth[0].mean.shape, width)) for k, width in self._drawn.items()]
        return [(source.law, source.shape) for source in self.sources] + tables

    def noise(self, key: Array, runs: tuple[int, ...], stages: Stages = FUSED) -> Noise:
        requests = self.requests()
        variables = range(len(self.truth))
        pools = variates.pools_for(requests)
        pooled = [k for k in variables if self.truth[k].replicates is not None and k not in self._drawn]
        dof = stages.xp.array([self.truth[k].dof.sum() for k in pooled], self.truth[0].mean.dtype)
        sizes = variates.widened(pools, key) if stages.shares_programs else pools
        drawn, squares = stages.once(_usual_variates, key, dof, pools=sizes, runs=runs)

        standard = variates.shared_out(drawn, requests)
        of_sources = standard[: len(self.sources)]
        tables = standard[len(self.sources) :]
        replicates = dict(zip([*self._drawn, *pooled], [*tables, *squares], strict=True))
        others: tuple[dict[str, Array], ...] = ({},) * len(variables)
        if any(side.stated.dofs or own.faults for side, own in zip(self.truth, self.behaviours, strict=True)):
            others = stages.once(_other_variates, self, key, runs=runs)
        return Noise(tuple(of_sources), tuple(map(replicates.get, variables)), others)

    def others(self, k: int, key: Array, runs: tuple[int, ...]) -> dict[str, Array]:
        behaviour = self.behaviours[k]
        width = self.drawings[k].width or 1
        mean = self.truth[k].mean
        drawn = {}
        dofs = self.truth[k].stated.dofs or {}
        if not (dofs or behaviour.faults):
            return {}
        count = 2 + len(dofs) + ("run_sd_rel" in behaviour.faults)
        keys = iter(jax.random.split(jax.random.fold_in(key, OTHER_STREAMS + k), count))
        if "run_sd" in behaviour.faults:
            drawn["runs"] = variates.standard(next(keys), behaviour.law, (width, *runs), mean.dtype)
        if "outlier_rate" in behaviour.faults:
            drawn["outliers"] = variates.outliers(next(keys), behaviour.faults, (len(mean), width, *runs), mean.dtype)
        for name, dof in sorted(dofs.items()):
            finite = jnp.where(jnp.isinf(dof), 1, dof).reshape(dof.shape + (1,) * len(runs))
            ratio = variates.chi_square(next(keys), finite, dof.shape + runs) / finite
            drawn[name] = jnp.where(jnp.isinf(dof).reshape(finite.shape), 1, ratio)
        if "run_sd_rel" in behaviour.faults:
            drawn["gains"] = variates.standard(next(keys), behaviour.law, (width, *runs), mean.dtype)
        return drawn

    def readings(self, noise: Noise) -> tuple[Side, ...]:
        means = [side.mean for side in self.truth]
        standard = list(noise.replicates)
        for source, variate in zip(self.sources, noise.sources, strict=True):
            for k, error in zip(source.variables, source.errors(variate), strict=True):
                means[k] = means[k] + error
        if self.correlation is not None:
            first, second = standard[:2]
            assert first is not None and second is not None
            standard[1] = self.correlation * first + safe_sqrt(1 - self.correlation**2) * second
        return tuple(self._side(k, *each) for k, each in enumerate(zip(means, standard, noise.others, strict=True)))

    def _side(self, k: int, mean: Numbers, variate: Array | None, others: dict[str, Array]) -> Side:
        side = self.truth[k]
        behaviour = self.behaviours[k]
        stated = _estimated(side.stated, others)
        if variate is None:
            return Side(side.mean if self.drawings[k].exact else mean, None, stated)
        if not variate.ndim:
            return Side(
                mean,
                side.replicates and side.replicates._replace(squares=behaviour.sd**2 * variate, values=None),
                stated,
            )
        factors = side.stated.factors(side.mean)
        errors = variate * safe_sqrt(behaviour.reading_variance(side.mean, factors))[:, None] + others.get(
            "outliers", 0
        )
        if "runs" in others:
            errors = errors + behaviour.run_deviation(side.mean, factors, side.mean)[:, None] * others["runs"][None]
        if "gains" in others:
            errors = errors + behaviour.faults["run_sd_rel"] * side.mean[:, None] * others["gains"][None]
        read = jnp.arange(variate.shape[1])[None] < side.counts[:, None]
        if self.drawings[k].whole and side.replicates is not None and side.values is not None:
            read = ~jnp.isnan(side.values)  # a fit's own table, whose gaps say which runs an object missed
        offset = jnp.sum(jnp.where(read, errors, 0), axis=1) / side.counts
        deviations = jnp.where(read, errors - offset[:, None], 0)
        mean = mean + offset if self.drawings[k].whole else mean
        if side.replicates is None:
            return Side(mean, None, stated)
        values = jnp.where(read, mean[:, None] + deviations, jnp.nan)
        return Side(mean, Replicates(side.replicates.counts, jnp.sum(deviations**2, axis=1), values), stated)


def _usual_variates(key: Array, dof: Array, pools: variates.Pools, runs: tuple[int, ...]) -> tuple[list[Array], Array]:
    """The pools of standard variates, and a chi-square for each of the degrees of freedom."""
    first, second = jax.random.split(key)
    drawn = variates.draw_pools(first, pools, runs, dof.dtype)
    if not len(dof):
        return drawn, dof
    return drawn, variates.chi_square(second, dof.reshape(-1, *(1 for _ in runs)), (len(dof), *runs))


def _other_variates(sampler: Sampler, key: Array, runs: tuple[int, ...]) -> tuple[dict[str, Array], ...]:
    return tuple(sampler.others(k, key, runs) for k in range(len(sampler.truth)))


def _estimated(stated: Stated, ratios: dict[str, Array]) -> Stated:
    """The uncertainties that a fit is told, if their squares are ``ratios`` times the true ones."""
    powers = {name: 1 if name == "cov" else 0.5 for name in stated.dofs or ()}
    return replace(stated, **{name: getattr(stated, name) * ratios[name] ** power for name, power in powers.items()})


def make_sampler(
    truth: Setup,
    behaviours: tuple[Behaviour, ...],
    ties: Mapping[str, Numbers],
    factor: Array | int,
    drawings: tuple[Drawing, ...],
) -> Sampler:
    """Errors about the means of ``truth``, whose stated covariance is multiplied by ``factor``."""
    truth = jax.tree.map(jnp.asarray, truth)
    terms = [term.scaled(factor) for term in stated_terms(truth, truth.means)]
    for k, (side, behaviour) in enumerate(zip(truth.sides, behaviours, strict=True)):
        if not drawings[k].whole:
            terms.append(Pointwise(behaviour.sd**2 * side.stated.factors(side.mean) / side.counts, k, k))
    if {"excess_sd", "excess_rel"} & set(ties):
        terms.append(Pointwise(excess_variance(ties, truth.y.mean), truth.response, truth.response))
    sources = error_sources(terms, tuple(behaviour.law for behaviour in behaviours), truth.means[0])
    for k, behaviour in enumerate(behaviours):
        if (family := behaviour.stated.covariance) is not None:
            objects = objects_of(truth, k)
            term = family.term(family.first_sizes(objects), jnp.asarray(objects.means), objects, k)
            sources.append(source_of_function(term, behaviour.law))
    return Sampler(truth.sides, behaviours, tuple(sources), ties.get("corr_readings"), drawings)


def excess_variance(ties: Mapping[str, Numbers], levels: Array) -> Array:
    return ties.get("excess_sd", 0) ** 2 + (ties.get("excess_rel", 0) * levels) ** 2


def choose_drawings(
    behaviours: tuple[Behaviour, ...], correlated: bool, paired: bool, always: bool = False
) -> tuple[Drawing, ...]:
    """Means and one chi-square suffice for normal errors, unless the fit weighs or compares single readings."""
    drawings = []
    for behaviour in behaviours:
        stated = behaviour.stated
        replicated = behaviour.replicated
        whole = correlated or bool(behaviour.faults) or (replicated and behaviour.law != Law())
        needed = whole or paired or stated.by_run or stated.two_component or (stated.is_power and replicated)
        if not (needed or (replicated and (always or stated.proportional))):
            drawings.append(Drawing())
        elif not is_traced(behaviour.replicates):
            drawings.append(Drawing(int(np.max(behaviour.replicates)), whole))
        elif needed:
            raise InputError(
                "these errors are drawn one by one, and need concrete replicates: close over the Instrument"
            )
        else:
            drawings.append(Drawing())
    widest = max(drawing.width or 0 for drawing in drawings)
    if widest > MAX_DRAWN_REPLICATES:
        raise InputError(f"at most {MAX_DRAWN_REPLICATES} replicates of an object can be drawn one by one")
    return tuple(drawing._replace(width=widest) if correlated or paired else drawing for drawing in drawings)


def sampler_of(experiment: Experiment, drawings: tuple[Drawing, ...]) -> Sampler:
    return make_sampler(true_setup(experiment), behaviours(experiment), ties(experiment), 1, drawings)


def drawings_of(experiment: Experiment, paired: bool = False, always: bool = False) -> tuple[Drawing, ...]:
    *predictors, response = choose_drawings(
        behaviours(experiment), experiment.corr_readings is not None, paired, always
    )
    pairs = zip(predictors, behaviours(experiment), strict=False)
    return *(drawing._replace(exact=own.is_exact and experiment.cov_xy is None) for drawing, own in pairs), response


def with_readings(setup: Setup, readings: tuple[Side, ...]) -> Setup:
    """The same fit of other readings, with the uncertainties that it states unless they were drawn too."""
    pairs = zip(readings, setup.sides, strict=True)
    return replace(
        setup, sides=tuple(new if old.stated.dofs else replace(new, stated=old.stated) for new, old in pairs)
    )


def drawn_setup(shared: tuple[Sampler, Setup], noise: Noise) -> Setup:
    """The fit of one run's readings."""
    sampler, setup = shared
    return with_readings(setup, sampler.readings(noise))


def with_single_readings(key: Array, side: Side, width: int) -> Side:
    """Where only a side's means and pooled scatter were drawn: normal replicates that have exactly those.

    Given those statistics, normal deviations point in a uniformly random direction, so these are the run's readings.
    """
    if side.replicates is None or side.values is not None or width > MAX_DRAWN_REPLICATES:
        return side
    read = jnp.arange(width)[None] < side.counts[:, None]
    errors = jnp.where(read & (side.dof > 0)[:, None], jax.random.normal(key, read.shape), 0)
    errors = jnp.where(read, errors - (errors.sum(axis=1) / side.counts)[:, None], 0)
    sizes = safe_sqrt(side.stated.factors(side.mean) * safe_divide(side.replicates.squares, jnp.sum(errors**2)))
    errors = errors * jnp.reshape(sizes, (-1, 1))
    values = jnp.where(read, side.mean[:, None] + errors, jnp.nan)
    return replace(side, replicates=Replicates(side.counts, jnp.sum(errors**2, axis=1), values))


def as_data(sides: Iterable[Side]) -> Data:
    """As ``fit`` takes them."""
    *x, y = (
        to_readings(replace(side, replicates=side.replicates and side.replicates._replace(counts=side.counts)))
        for side in sides
    )
    return x[0] if len(x) == 1 else x, y


@compiled(static=1)
def draw_once(drawings: tuple[Drawing, ...], key: Array | KeyBits, experiment: Experiment) -> Data:
    sampler = sampler_of(experiment, drawings)
    return as_data(sampler.readings(sampler.noise(with_keys(key), ())))


def origins_of(experiment: Experiment) -> tuple[Origin, ...]:
    return tuple(behaviour.origin for behaviour in behaviours(experiment))


def with_origins(data: Data, origins: tuple[Origin, ...]) -> Data:
    """A compiled program drops what readings say of themselves, so it is added afterwards."""
    *x, y = (
        with_origin(readings, **origin._asdict())
        for readings, origin in zip(
            jax.tree.leaves(data, lambda each: isinstance(each, Readings)), origins, strict=True
        )
    )
    return x[0] if len(x) == 1 else x, y


@entry_point
def simulate(key: Seed, experiment: Experiment) -> Data:
    """One simulated data set: the readings of x and of y, with the instruments' stated uncertainties.

    Several predictors come as a list. Relative errors are drawn at the true values.
    With traced ``replicates`` only means and scatter are drawn.

    Args:
        key: a JAX random key, or a seed.
        experiment: an ``Experiment``.

    Returns:
        Two ``Readings``, x and y.
    """
    if not isinstance(experiment, Experiment):
        raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}")
    validate.require_float64()
    data = draw_once(drawings_of(experiment, always=True), without_keys(variates.as_key(key)), experiment)
    return with_origins(data, origins_of(experiment))
