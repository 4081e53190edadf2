"""Drawing readings. With normal errors only the sufficient statistics are drawn: the means and a chi-square."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration.problems import stated_terms
from jaxcal.calibration.readings import Readings, Replicates, to_readings
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.sides import Side
from jaxcal.core import small
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.terms import Term
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.host import shielded
from jaxcal.simulation import variates
from jaxcal.simulation.experiment import Experiment, behaviours, true_setup
from jaxcal.simulation.instrument import Law

MAX_DRAWN_REPLICATES = 100_000


@pytree
@dataclass(frozen=True)
class ErrorSource:
    """One source of error in the means: ``root`` times standard variates.

    ``root`` is (v, n) for one variate at each point or one in all, and (v, n, k) for k variates.
    """

    root: Array
    variables: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()  # of the variates
    law: Law = static(Law())

    def errors(self, noise: Array) -> Array:
        if self.root.ndim == 3:
            return jnp.sum(self.root * noise[None, None], axis=2)
        return self.root * noise.reshape(1, -1)


def _root(matrix: Array) -> Array:
    """A square root of a positive semidefinite matrix whose variances may differ by any factor."""
    unit = safe_sqrt(jnp.diagonal(matrix))
    values, vectors = jnp.linalg.eigh(safe_divide(matrix, unit[:, None] * unit[None]))
    return unit[:, None] * (vectors * safe_sqrt(values)[None]) @ vectors.T


def _sources(terms: list[Term], laws: tuple[Law, ...], like: Array) -> list[ErrorSource]:
    count, points = len(laws), len(like)
    sources = [ErrorSource(t.values[None], (t.row,), (), laws[t.row]) for t in terms if t.form == "common"]
    terms = [term for term in terms if term.form != "common"]
    if any(term.row != term.column or term.form == "joint" for term in terms):
        dense = any(term.form != "pointwise" for term in terms)
        total = jnp.zeros((count, points, count, points) if dense else (count, count, points), like.dtype)
        for term in terms:
            if term.form == "joint":
                total = total + term.values
                continue
            values = jnp.diag(term.values) if dense and term.form == "pointwise" else term.values
            for (i, j), part in {(term.column, term.row): values.T, (term.row, term.column): values}.items():
                total = (total.at[i, :, j] if dense else total.at[i, j]).add(part)
        everyone = tuple(range(count))
        if dense:
            root = _root(total.reshape(count * points, -1)).reshape(count, points, -1)
            return [*sources, ErrorSource(root, everyone, (count * points,))]
        lower = small.cholesky(total, semidefinite=True)
        return sources + [ErrorSource(lower[:, k], everyone, (points,)) for k in everyone]
    for k, law in enumerate(laws):
        sources += [
            ErrorSource(_root(t.values)[None], (k,), (points,), law) for t in terms if (t.form, t.row) == ("full", k)
        ]
        variances = [term.values for term in terms if (term.form, term.row) == ("pointwise", k)]
        merged = [sum(variances)] if variances and law == Law() else variances
        sources += [ErrorSource(safe_sqrt(variance)[None], (k,), (points,), law) for variance in merged]
    return sources


class Noise(NamedTuple):
    """The standard variates of one run, or of a block of runs along the last axis."""

    sources: tuple[Array, ...]
    replicates: tuple[Array | None, ...]  # for each variable: a chi-square, or one variate for each reading


@pytree
@dataclass(frozen=True)
class Sampler:
    truth: tuple[Side, ...]  # without errors
    sd: Array  # of one reading, (d,)
    sources: tuple[ErrorSource, ...]
    laws: tuple[Law, ...] = static()
    widths: tuple[int | None, ...] = static()  # the most replicates of an object, where each is drawn

    def noise(self, key: Array, runs: tuple[int, ...]) -> Noise:
        dtype, points = self.sd.dtype, len(self.truth[0].mean)
        replicated = [k for k, side in enumerate(self.truth) if side.replicates is not None]
        drawn = {k: width for k in replicated if (width := self.widths[k]) is not None}
        requests = [(source.law, source.shape) for source in self.sources]
        requests += [(self.laws[k], (points, width)) for k, width in drawn.items()]
        first, second = jax.random.split(key)
        standard = variates.several(first, requests, runs, dtype)
        replicates = dict(zip(drawn, standard[len(self.sources) :], strict=True))
        if pooled := [k for k in replicated if k not in drawn]:
            dof = jnp.stack([jnp.sum(self.truth[k].counts - 1) for k in pooled]).reshape(-1, *(1 for _ in runs))
            replicates.update(zip(pooled, variates.chi_square(second, dof, (len(pooled), *runs)), strict=True))
        return Noise(tuple(standard[: len(self.sources)]), tuple(map(replicates.get, range(len(self.truth)))))

    def readings(self, noise: Noise) -> tuple[Side, ...]:
        means = [side.mean for side in self.truth]
        for source, variate in zip(self.sources, noise.sources, strict=True):
            for k, error in zip(source.variables, source.errors(variate), strict=True):
                means[k] = means[k] + error
        return tuple(self._side(k, mean, noise.replicates[k]) for k, mean in enumerate(means))

    def _side(self, k: int, mean: Array, variate: Array | None) -> Side:
        side = self.truth[k]
        if variate is None:
            return Side(mean, None, side.stated)
        if not variate.ndim:
            return Side(mean, Replicates(side.counts, self.sd[k] ** 2 * variate, None), side.stated)
        present = jnp.arange(variate.shape[1])[None] < side.counts[:, None]
        errors = jnp.where(present, variate, 0) * (self.sd[k] * jnp.sqrt(side.stated.factors(side.mean)))[:, None]
        offset = jnp.sum(errors, axis=1) / side.counts
        deviations = jnp.where(present, errors - offset[:, None], 0)
        mean = mean if self.laws[k] == Law() else mean + offset  # a normal mean's type A error is among the sources
        values = jnp.where(present, mean[:, None] + deviations, jnp.nan)
        return Side(mean, Replicates(side.counts, jnp.sum(deviations**2, axis=1), values), side.stated)


def make_sampler(
    truth: Setup, sd: Array, excess_sd: Any, factor: Any, laws: tuple[Law, ...], widths: tuple[int | None, ...]
) -> Sampler:
    """Errors about the means of ``truth``, whose stated covariance is multiplied by ``factor``."""
    truth = jax.tree.map(jnp.asarray, truth)
    levels = truth.means
    terms = [term.scaled(factor) for term in stated_terms(truth, levels)]
    for k, side in enumerate(truth.sides):
        if laws[k] == Law() or side.replicates is None:
            terms.append(Term(sd[k] ** 2 * side.stated.factors(side.mean) / side.counts, "pointwise", k, k))
    if excess_sd is not None:
        terms.append(Term(jnp.full_like(truth.y.mean, excess_sd**2), "pointwise", truth.response, truth.response))
    return Sampler(truth.sides, sd, tuple(_sources(terms, laws, levels[0])), laws, widths)


def drawn_width(counts: Any, law: Law, proportional: bool, always: bool = False) -> int | None:
    """If every replicate must be drawn, how many at most. ``counts`` is None for an instrument without replicates.

    That is so for errors that are not normal, and for proportional ones, whose scatter is weighted by the drawn means.
    """
    if counts is None or not (always or proportional or law != Law()):
        return None
    if validate.is_traced(counts):
        if law != Law():
            raise InputError("errors that are not normal need concrete replicates: close over the Instrument")
        return None
    if (width := int(np.max(counts))) > MAX_DRAWN_REPLICATES:
        raise InputError(f"at most {MAX_DRAWN_REPLICATES} replicates of an object can be drawn one by one")
    return width


def sampler_of(experiment: Experiment, widths: tuple[int | None, ...]) -> Sampler:
    x, y = behaviours(experiment)
    return make_sampler(
        true_setup(experiment), jnp.stack([x.sd, y.sd]), experiment.excess_sd, 1.0, (x.law, y.law), widths
    )


def widths_of(experiment: Experiment, always: bool = False) -> tuple[int | None, ...]:
    return tuple(
        drawn_width(side.replicates if side.replicated else None, side.law, side.stated.proportional, always)
        for side in behaviours(experiment)
    )


def with_readings(setup: Setup, readings: tuple[Side, ...]) -> Setup:
    """The same fit of other readings, with the uncertainties that it states."""
    pairs = zip(readings, setup.sides, strict=True)
    return replace(setup, sides=tuple(Side(new.mean, new.replicates, old.stated) for new, old in pairs))


@compiled(static=1)
def _simulate(widths: tuple[int | None, ...], key: Array, experiment: Experiment) -> tuple[Side, ...]:
    sampler = sampler_of(experiment, widths)
    return sampler.readings(sampler.noise(key, ()))


@shielded
def simulate(key: Any, experiment: Experiment) -> tuple[Readings, Readings]:
    """One simulated data set: the readings of x and of y, with the instruments' stated uncertainties.

    Relative errors are drawn at the true values. With traced ``replicates`` only means and scatter are drawn.
    """
    if not isinstance(experiment, Experiment):
        raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}")
    validate.require_float64()
    x, y = _simulate(widths_of(experiment, always=True), variates.as_key(key), experiment)
    return to_readings(x), to_readings(y)
