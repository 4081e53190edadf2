"""Step control: how the Gauss-Newton step is stretched or damped, from what the last step did to chi-square.

A value that is called empirical names the test, in tests/core/test_solver.py, that pins it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcal.core import small
from jaxcal.core.bounds import landing
from jaxcal.core.numerics import epsilon, safe_divide, secant_gain
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem

# A refused step of a linear model is cut by the secant rule. Where that would not halve it, it is cut to a quarter.
SHORTER = 0.25
# Damping follows the actual fall of chi-square over the predicted one, with the usual limits of a trust region
# (Nocedal and Wright, Numerical Optimization, algorithm 4.1).
GOOD = 0.75
POOR = 0.25
# What the damping is then multiplied by. Empirical: test_far_starts.
RELIEF_IF_GOOD = 0.2
PENALTY_IF_POOR = 2.0
PENALTY_IF_REFUSED = 3.0
# A step is stretched only if damping left this share of its squared length. Empirical: test_far_starts.
NEARLY_WHOLE = 0.8
# That length must also be below this share of chi-square.
LARGE_RESIDUALS = 0.1
# The damping's scales forget this slowly how much each parameter once mattered. Empirical: test_far_starts.
SCALE_MEMORY = 0.8
# The first step of a cautious descent is about a tenth of Gauss-Newton's. Empirical: test_far_starts.
CAUTIOUS_DAMPING = 10.0


class Point(NamedTuple):
    """The linearised model at some parameters."""

    params: Array
    shift: Variables
    chi2: Array  # infinite if the true values did not settle
    lower: Array  # the Cholesky factor of the normal matrix
    coordinates: Array  # the Gauss-Newton step in standard uncertainties
    distance: Array  # its squared length, as far as any bounds allow it

    @property
    def norms(self) -> Array:
        """The lengths of the design's whitened columns: how much each parameter matters."""
        return jnp.sqrt(jnp.sum(self.lower**2, axis=1))

    def along(self, change: Array) -> Array:
        """A change of the parameters, in standard uncertainties."""
        return jnp.sum(self.lower * change[:, None], axis=0)


class Control(NamedTuple):
    gain: Array  # the step's multiplier, by the secant rule
    damping: Array  # Levenberg and Marquardt's; only for models that are nonlinear in their parameters
    scales: Array  # of the damping, (p,)


class Trial(NamedTuple):
    """One step, and what became of it."""

    old: Point
    new: Point
    change: Array
    is_first: Array  # there was no old point: this pass only evaluates the start
    is_accepted: Array
    is_tie: Array  # rounding hides the difference in chi-square


def initial_control(start: Array, cautious: Array | bool) -> Control:
    one = jnp.ones((), start.dtype)
    return Control(one, one * CAUTIOUS_DAMPING * cautious, jnp.zeros_like(start))


def propose(problem: Problem, point: Point, control: Control) -> Array:
    """The parameters to try next."""
    lower = point.lower
    coordinates = point.coordinates
    if not problem.linear:
        penalty = jnp.pad(jnp.diag(jnp.sqrt(control.damping) * control.scales), ((0, 1), (0, 0)))
        lower, coordinates = small.orthogonalise((jnp.concatenate([lower, coordinates[None]]), penalty))
    return landing(problem.bounds, point.params, lower, control.gain * coordinates)


def adapt(problem: Problem, control: Control, trial: Trial, rejections: Array, cautious: Array | bool) -> Control:
    """The control for the next pass, given the number of ``rejections`` in a row before this one."""
    slope, new_slope = (jnp.sum(point.along(trial.change) * point.coordinates) for point in (trial.old, trial.new))
    secant = secant_gain(safe_divide(new_slope, slope))
    if problem.linear:
        shorter = jnp.where(secant < 2 * SHORTER, secant, SHORTER)
        gain = jnp.where(trial.is_first, 1, control.gain * jnp.where(trial.is_accepted, secant, shorter))
        return control._replace(gain=gain)

    # Gauss-Newton is slow where the residuals are large beside the step. Undamped steps are then stretched.
    old = trial.old
    length = jnp.sum(trial.old.along(trial.change) ** 2)
    undamped = trial.is_accepted & ~trial.is_first & (length >= NEARLY_WHOLE * control.gain**2 * old.distance)
    stretched = undamped & (old.distance <= LARGE_RESIDUALS * old.chi2)
    gain = jnp.where(stretched, control.gain * secant, 1)

    fall = jnp.where(trial.is_tie, slope + new_slope, trial.new.chi2 - old.chi2)
    quality = safe_divide(fall, 2 * slope + length)
    relief = jnp.where(quality > POOR, 1, PENALTY_IF_POOR)
    relief = jnp.where(stretched | (quality > GOOD), RELIEF_IF_GOOD, relief)
    scales = jnp.where(trial.is_accepted, jnp.maximum(SCALE_MEMORY * control.scales, trial.new.norms), control.scales)
    # Damping of this size about halves the step along the direction that the data determine least.
    weakest = jnp.min(jnp.where(scales > 0, safe_divide(small.diagonal(old.lower), scales), 1)) ** 2
    harder = jnp.maximum(
        control.damping * (PENALTY_IF_REFUSED + rejections), jnp.maximum(weakest / 2, epsilon(gain) ** 2)
    )
    damping = jnp.where(
        trial.is_accepted, control.damping * relief, jnp.where(control.gain > 1, control.damping, harder)
    )
    kept = jnp.where(trial.is_first, _relative_scales(trial.new), control.scales)
    return Control(gain, damping, jnp.where(cautious, kept, scales))


def _relative_scales(start: Point) -> Array:
    """Scales that measure each parameter's steps against its start value."""
    sizes = jnp.abs(start.params)
    return jnp.where(sizes == 0, start.norms, safe_divide(jnp.max(start.norms * sizes), sizes))
