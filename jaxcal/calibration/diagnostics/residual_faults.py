"""Which faults a fit's residuals show.

One fault can look like another, so the plainest is taken out of the residuals before the others are sought again.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcal.base.types import Numbers
from jaxcal.calibration.diagnostics.replicate_tests import (
    NOTHING,
    Evidence,
)
from jaxcal.calibration.diagnostics.residual_tests import LEVEL, Residuals, logarithms, spread
from jaxcal.calibration.diagnostics.residuals import LACK_OF_FIT_LEVEL, Diagnostics, of_residuals
from jaxcal.calibration.estimation.components.base import EXCESS, index_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.questions import ForEachObject, Shape, question
from jaxcal.core.problem import linearise

# The chance that each test warns of good data, where the replicates are tested too.
LEVEL_BESIDE_REPLICATES = 0.006
# Once a bend is found, up to this many powers beyond the curve's are taken out while they are significant. What was
# left of it would make the objects at the ends look wild.
MOST_POWERS = 6
# A drift and a bend look alike. Simulated drifts and curves were told apart best by these three limits.
# The share of a random walk's squares that the powers very seldom get below.
SMOOTH = 0.015
# The p-value of a bend beside a drift, over that of a drift beside the bend, below which it is a bend.
ODDS_OF_BEND = 0.03
# The p-value at which a bend counts even beside a drift.
BEND_BESIDE_DRIFT = 1e-4
# The level of a test that only chooses between two forms of an error that is known to be missing. A model of drift
# holds independent errors as a special case, so choosing it wrongly costs little.
LEANING_LEVEL = 0.25
# The share of its squares that a drift behind the noise of x seldom falls below, once the powers are taken out.
SMOOTH_BEHIND_NOISE = 0.25
# A stated size counts as known on this many degrees of freedom.
MANY_DOF = 1e3
# A rounding step is 1, 2 or 5 times a power of ten. One below this share of the range is not looked for.
FINEST_STEP = 1e-7
# The first hundred readings show that step.
MOST_COMPARED = 100


@question(Shape.OBJECTS)
def _whitened(solved: Solved, columns: ForEachObject) -> Numbers:
    """The residuals, the design and some further columns, side by side in (n, ..., c), with errors of unit variance."""
    problem = solved.problem
    solution = solved.solution
    design, slopes, misclosure = linearise(problem, solution.theta, solution.params, solution.shift)
    further = problem.masked(jnp.broadcast_to(columns.rows.T[:, None], (columns.rows.shape[1], *misclosure.shape)))
    vectors = jnp.concatenate([-misclosure[None], design, further])
    whitened = problem.structure(solution.theta, slopes).whiten(vectors)[0]
    return jnp.moveaxis(whitened.reshape(vectors.shape), -1, 0)


def _step_over_range(readings: np.ndarray) -> float:
    """The step to which some readings were rounded, over their range. It is zero if they were not."""
    span = np.ptp(readings) or 1
    steps = np.outer(10 ** (np.floor(np.log10(span)) + np.arange(0, np.log10(FINEST_STEP), -1)), [5, 2, 1]).ravel()
    counts = (readings[:MOST_COMPARED] - readings[0]) / steps[:, None]
    divides = np.all(np.abs(counts - np.round(counts)) < 1e-6, axis=1) & (steps < span)
    return np.max(steps, where=divides, initial=0) / span


def _rounding(setup: Setup) -> float:
    """The variance that rounding gives a curve's residuals, in y's unit.

    Set points such as 10, 20 and 30 only look coarse, so the finest step among the variables counts.
    """
    if not setup.is_curve:
        return 0
    return (min(_step_over_range(np.asarray(mean)) for mean in setup.means) * np.ptp(setup.y.mean)) ** 2 / 12


def _straightened(residuals: Residuals, bend: Evidence) -> Residuals:
    """Without that bend, and without the further powers that then show."""
    left = residuals.without("bend", bend)
    while left.dof > 3 and (further := left.bend()).pvalue < LEVEL:
        left = left.without("bend", further)
    return left


def _is_drift(residuals: Residuals, bend: Evidence, straightened: Residuals) -> bool:
    """Whether residuals that both bend and follow each other are better taken for a drift."""
    if straightened.dof < 2 or straightened.squares < SMOOTH * residuals.squares:
        return False
    serial = residuals.without("bend", bend).serial()
    if serial == NOTHING:
        return False
    beside_drift = residuals.without("serial", serial).bend().pvalue
    if beside_drift < BEND_BESIDE_DRIFT and straightened.serial().pvalue > LEVEL:
        return False
    return bool(beside_drift > ODDS_OF_BEND * serial.pvalue)


def _is_hidden_drift(residuals: Residuals, bend: Evidence, straightened: Residuals) -> bool:
    """Whether a mild bend is better taken for a drift of y that the stated noise of x hides.

    If the residuals are too large even without the bend, and still lean the same way as their neighbours, then a
    drift explains all of that. A bend would need a second fault.
    """
    if not (residuals.known and residuals.y_states_nothing and residuals.serial().pvalue < LEANING_LEVEL):
        return False
    is_mild = straightened.squares > SMOOTH_BEHIND_NOISE * residuals.squares
    explains_all = straightened.fits(straightened.squares, straightened.dof, LEANING_LEVEL)
    rest = residuals.without("bend", bend).values
    return bool(is_mild and not explains_all and rest[1:] @ rest[:-1] > 0)


def _faults(residuals: Residuals, levels: dict[str, float]) -> dict[str, Evidence]:
    """``levels`` has that of each test to be made, by the name of its method."""
    faults: dict[str, Evidence] = {}
    left = residuals
    levels = dict(levels)
    while levels and left.dof > 1 and left.squares > 0:
        tests: dict[str, Evidence] = {kind: getattr(left, kind)() for kind in levels}
        shown = {kind: evidence for kind, evidence in tests.items() if evidence.pvalue < levels[kind]}
        straightened = _straightened(left, shown["bend"]) if "bend" in shown else left
        if "bend" in shown and _is_hidden_drift(left, shown["bend"], straightened):
            del shown["bend"], levels["bend"]
        if not shown:
            break
        kind = min(shown, key=shown.__getitem__)
        if kind in ("bend", "serial") and {"bend", "serial"} <= set(shown):
            kind = "serial" if _is_drift(left, shown["bend"], straightened) else "bend"
        faults[kind] = shown[kind]
        del levels[kind]
        if kind == "serial" and "bend" in levels:
            levels["bend"] = 0 if "bend" in shown else BEND_BESIDE_DRIFT
        left = straightened if kind == "bend" else left.without(kind, shown[kind])
    return faults


def _residuals_of(solved: Solved, known: float) -> list[Residuals]:
    """Those of each constraint; none for an expected fit, which has no residuals."""
    setup = solved.setup
    true = list(map(np.asarray, solved.true_values))
    powers = len(setup.free) + MOST_POWERS if len(setup.predictors) == 1 else 5
    xs = [logarithms(true[k]) if setup.model.logarithmic else true[k] for k in setup.predictors or range(len(true))]
    chebyshev = [np.polynomial.chebyshev.chebvander(2 * spread(x) - 1, powers - 1) for x in xs]
    vectors = np.asarray(ask(_whitened, solved, ForEachObject(np.hstack(chebyshev)))).transpose(1, 2, 0)
    if np.sum(vectors[0] ** 2) < 1e-9 * solved.solution.factor:
        return []
    return [Residuals(own, setup, powers, true[-1], known) for own in vectors.swapaxes(0, 1)]


def _dof_of_stated_size(solved: Solved) -> float:
    setup = solved.setup
    is_estimated = solved.solution.from_residuals or setup.options.excess or setup.has_function
    return 0 if is_estimated else min(float(solved.estimates.reference.dof), MANY_DOF)


def _bend_without_excess(solved: Solved, level: float) -> dict[str, Evidence]:
    """An excess takes a bend in, and leaves the test few degrees of freedom. The replicates still show it."""
    lack_of_fit = ask(of_residuals, solved).lack_of_fit
    if not lack_of_fit.pvalue < LACK_OF_FIT_LEVEL or solved.setup.has_function:
        return {}
    theta = np.array(solved.solution.theta)
    theta[index_of(solved.setup, EXCESS)] = 0
    plain = solved.with_solution(theta=theta)  # type: ignore[arg-type]
    for residuals in _residuals_of(plain, min(float(lack_of_fit.dof), MANY_DOF)):
        if bend := _faults(residuals, dict.fromkeys(["bend", "wild", "scatter", "serial"], level)).get("bend"):
            return {"bend": bend}
    return {}


def faults_of(
    solved: Solved, serial: bool, serial_level: float | None = None, is_size_wrong: bool = False
) -> dict[str, Evidence]:
    """Of a concrete fit, by their kind. Residuals whose stated size is wrong are judged by each other alone."""
    setup = solved.setup
    if solved.solution.exact or setup.redundancy < 2:
        return {}
    level = (LEVEL_BESIDE_REPLICATES if setup.has_replicates else LEVEL) / setup.model.outputs
    levels = dict.fromkeys(["bend", "wild", "scatter"], level) | ({"serial": serial_level or level} if serial else {})
    faults: dict[str, Evidence] = {}
    for residuals in _residuals_of(solved, 0 if is_size_wrong else _dof_of_stated_size(solved)):
        if _faults(residuals, levels):  # seldom, so most fits are spared the search for a rounding step
            faults |= _faults(residuals.rounded(_rounding(setup)), levels)
    if setup.options.excess and "bend" not in faults:
        faults |= _bend_without_excess(solved, level)
    return faults


def rest_fits(solved: Solved, rows: Sequence[int]) -> bool:
    """Whether the objects but for these are no further from the curve than their uncertainties allow."""
    wild = NOTHING._replace(place=tuple(rows))
    rest = [each.without("wild", wild) for each in _residuals_of(solved, _dof_of_stated_size(solved))]
    return all(each.fits(each.squares, each.dof, LEVEL) for each in rest)


def limit_of_residuals(solved: Solved, diagnostics: Diagnostics) -> float:
    """The size that any of a good fit's standardised residuals exceeds with a chance of 5 %, by Bonferroni's bound.

    A residual that helped to estimate its own scale follows Thompson's law (1935, Ann. Math. Statist. 6, 214).
    """
    tail = 0.025 / diagnostics.standardised_residuals.size
    redundancy = float(solved.setup.redundancy)
    if not solved.solution.from_residuals:
        setup = solved.setup
        dof = float(diagnostics.lack_of_fit.dof)
        if setup.options.excess or setup.inference.takes_variances_as_known or (setup.has_function and np.isnan(dof)):
            dof = np.inf
        return float(-special.stdtrit(dof, tail))
    if redundancy < 2:
        return np.nan
    t = special.stdtrit(redundancy - 1, tail)
    return float(np.sqrt(redundancy * t**2 / (redundancy - 1 + t**2)))
