"""The analysis of variance of one instrument's replicates: repeatability, runs, and how both follow the level."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.errors import InputError
from jaxcal.base.messages import argument
from jaxcal.base.types import Numbers
from jaxcal.calibration.data.sides import Replicates, Side
from jaxcal.calibration.data.type_b import RUN_GAIN, RUN_OFFSET, RUNS, Level
from jaxcal.core import small
from jaxcal.core.numerics import at_least, at_most, epsilon, only_present, safe_divide, safe_sqrt

MAX_RUNS = 1000
# The runs' mean square stays this share of the repeatability's above the value at which V would be singular.
DEFINITE = 1e-6
# The range of the proportional part over the constant one, at the objects' typical level.
LEAST_RATIO, MOST_RATIO = 1e-8, 1e16
# The likelihood changes only where an object's two parts are within this factor. That range is scanned at 20 ratios.
BOTH_MATTER, SCANNED = 100, 20
SMALL_PART = 0.1
# Two components and the runs' errors are estimated in turn. This is the number of turns.
TURNS = 4


class Runs(NamedTuple):
    """The two-way analysis by objects and runs; for a table with gaps, Henderson's third method.

    A run has K errors, such as an offset and a gain. Each is judged after the objects and the others.
    """

    residuals: Array  # (n, m), zero where there is no reading
    squares: Array  # (K,), between runs
    dof: Array  # of each
    weight: Array  # (K,): an error's mean square estimates sigma^2 + weight times its variance


def two_way(deviations: Numbers, read: Numbers, shapes: Numbers | None = None) -> Runs:
    """From deviations about each object's mean, and a table of ones where there is a reading; both (n, m).

    ``shapes`` (K, n) says how each of a run's errors varies over the objects. By default there is one, which does not.
    """
    xp: ModuleType = np if isinstance(deviations, np.ndarray) else jnp
    shapes, counts = xp.ones_like(read[:, 0])[None] if shapes is None else shapes, read.sum(axis=1, keepdims=True)
    sizes = xp.sqrt((shapes**2 * counts.T).sum(axis=1) / counts.sum())
    shapes, shares, used = shapes / sizes[:, None], read / xp.maximum(counts, 1), (read.sum(axis=0) > 0) + 0 * read[0]
    tables, dof = read[None] * shapes[:, :, None], used.sum() - 1
    blocks = [[xp.diag(b @ table) - table.T @ (b[:, None] * shares) for b in shapes] for table in tables]
    # The objects take up what all runs have in common, and an empty run has no effect. This pins both at zero.
    pinned, totals = xp.outer(used, used) + xp.diag(1 - used), shapes @ deviations
    normal = xp.block(blocks) + xp.kron(xp.eye(len(shapes), dtype=read.dtype), pinned)
    effects = xp.linalg.solve(normal, totals.ravel()).reshape(totals.shape)
    fitted = shapes.T @ effects
    residuals = deviations - read * (fitted - (shares * fitted).sum(axis=1, keepdims=True))
    own = [blocks[k][k] for k in range(len(shapes))]
    if len(shapes) == 2:
        own = [own[k] - blocks[k][1 - k] @ xp.linalg.solve(own[1 - k] + pinned, blocks[1 - k][k]) for k in (0, 1)]
    squares = xp.stack([effect @ block @ effect for effect, block in zip(effects, own, strict=True)])
    return Runs(residuals, squares, dof, sizes**2 * xp.stack(list(map(xp.trace, own))) / xp.maximum(dof, 1))


def run_shapes(errors: Sequence[str], levels: Level, factors: Level) -> Level:
    """(K, n): each error of a run at each object, in units of the root of its variance factor."""
    xp: ModuleType = np if isinstance(levels, np.ndarray) else jnp
    deviations = xp.sqrt(xp.where(factors > 0, factors, 1))
    return xp.stack([{RUNS: deviations, RUN_OFFSET: 1, RUN_GAIN: levels}[name] / deviations for name in errors])


def are_linked(read: np.ndarray) -> bool:
    """Whether every run can be compared with every other, through objects that were read in both."""
    read = read[:, read.any(axis=0)].astype(float)
    together, reached = read.T @ read > 0, np.arange(read.shape[1]) == 0
    while (further := together[reached].any(axis=0)).sum() > reached.sum():
        reached = further
    return bool(reached.all())


def require_runs(replicates: Replicates | None, errors: int) -> None:
    """Refuse a table whose runs cannot be told from its objects. ``errors`` counts a run's offset and gain."""
    if replicates is None or replicates.values is None:
        raise InputError(
            argument("by_run") + " needs the single readings of at least two runs, with one column for each run"
        )
    if (width := replicates.values.shape[1]) > MAX_RUNS:
        raise InputError(argument("by_run") + f" takes at most {MAX_RUNS} runs, and there are {width} columns")
    if not isinstance(replicates.values, np.ndarray):
        return
    read = ~np.isnan(replicates.values)
    if not are_linked(read):
        raise InputError(argument("by_run") + " cannot compare the runs: some of them share no object with the others")
    if read.sum() <= len(read) + errors * (read.any(axis=0).sum() - 1) or (errors > 1 and 1 in read.sum(axis=0)):
        raise InputError(
            argument("by_run") + " leaves no degrees of freedom for the repeatability: read more objects in each run"
        )


class Shape(NamedTuple):
    """Two components, as the factors c = ``constant`` + ``slope`` level^2 whose mean over the objects is 1."""

    constant: Array
    slope: Array
    tilt: tuple[Array, Array]  # a change of those two whose estimate is independent of that of sigma^2
    dof: Array  # the estimate of that change has the variance 2 sigma^4 / dof


def _profile(squares: Array, dof: Array, factors: Array) -> Array:
    """-2 log L at the best sigma, for sums of squares that are sigma^2 times ``factors`` (..., n) times chi-square."""
    return jnp.sum(dof) * jnp.log(jnp.sum(squares / factors, axis=-1)) + jnp.sum(dof * jnp.log(factors), axis=-1)


def _newton(squares: Array, dof: Array, heights: Array, ratio: Array, steps: int) -> Array:
    """Improve the ratio of the proportional to the constant part, for objects whose squared levels are ``heights``.

    Where one part is small for every object, the likelihood is nearly a parabola in that part, which may vanish.
    Elsewhere it is nearer to one in the ratio's logarithm.
    """

    def improve(_: int, ratio: Array) -> Array:
        constant = 1 / (1 + ratio * heights)  # each object's two shares
        varying = ratio * heights * constant
        weights = squares * constant / jnp.sum(squares * constant) * jnp.sum(dof)
        share, rest = jnp.sum(dof * varying) / jnp.sum(dof), jnp.sum(dof * constant) / jnp.sum(dof)
        change = varying * rest - constant * share  # of each log factor, by the log of the ratio
        first = -jnp.sum(weights * change)
        second = jnp.sum((2 * weights - dof) * change**2) - first**2 / jnp.sum(dof)
        edge = jnp.minimum(jnp.max(constant), jnp.max(varying)) < SMALL_PART
        second = jnp.where(edge, second, second - first * (share - rest))
        length = jnp.where(second > 0, -safe_divide(first, second), -jnp.sign(first))
        below = 1 - share * length
        along_parts = jnp.where(below > 0, safe_divide(1 + rest * length, below), MOST_RATIO / LEAST_RATIO)
        moved = ratio * jnp.where(edge, along_parts, jnp.exp(at_most(at_least(length, -1), 1)))
        return at_most(at_least(moved, LEAST_RATIO), MOST_RATIO)

    return lax.fori_loop(0, steps, improve, ratio)


def _best_ratio(squares: Array, dof: Array, heights: Array) -> Array:
    """The best of a scan, and then five of Newton's steps. Single precision does for the scan, and is far quicker."""
    rough = [each.astype(np.float32) for each in (squares / jnp.max(squares), dof, heights)]
    ends = jnp.stack([1 / (BOTH_MATTER * jnp.max(rough[2])), BOTH_MATTER / jnp.min(rough[2])])
    low, high = jnp.log(jnp.clip(ends, LEAST_RATIO, MOST_RATIO))
    grid = jnp.exp(low + (high - low) * np.linspace(0, 1, SCANNED, dtype=np.float32))
    values = _profile(rough[0], rough[1], 1 + grid[:, None] * rough[2])
    least = jnp.min(values)  # XLA may round two copies of a value differently, so none need equal it
    best = jnp.min(jnp.where(values <= least + 1e-5 * (jnp.abs(least) + jnp.sum(rough[1])), grid, MOST_RATIO))
    return _newton(squares, dof, heights, best.astype(squares.dtype), 5)


@jax.jit
def _shape(squares: Array, dof: Array, levels: Array, present: Array | None) -> Shape:
    """Maximum likelihood for the two components, with neither negative."""
    typical, some = mean_square(levels, present), jnp.sum(squares) > 0
    heights, squares = safe_divide(levels**2, typical), jnp.where(some, squares, 1)
    counted = jnp.where(some, dof, 1)
    ratio = _newton(squares, counted, heights, _best_ratio(*lax.stop_gradient((squares, counted, heights))), 2)
    share = jnp.where(some & (ratio > LEAST_RATIO), ratio / (1 + ratio), 0)
    constant = jnp.where(share > 0, 1 / (1 + ratio), 1)
    changes = (heights - 1) / (constant + share * heights)
    centre = safe_divide(jnp.sum(dof * changes), jnp.sum(dof))
    tilt = -1 - centre * constant, safe_divide(1 - centre * share, typical)
    return Shape(constant, safe_divide(share, typical), tilt, jnp.sum(dof * (changes - centre) ** 2))


def mean_square(levels: Array, present: Numbers | None) -> Array:
    return jnp.sum(only_present(present, levels**2)) / (len(levels) if present is None else jnp.sum(present))


class Analysis(NamedTuple):
    factors: Array  # c_i, (n,)
    variance: Array  # sigma^2
    dof: Array
    shape: Shape | None
    runs: Runs | None
    read: Array | None  # (n, m): ones where there is a reading
    residuals: Array | None  # (n, m), over sqrt(c_i)
    shapes: Array | None = None  # (K, n), of the runs' errors

    @property
    def between_runs(self) -> Array:
        """The runs' mean squares (K,). A single one may lie below sigma^2, but not so far that V is singular."""
        assert self.runs is not None and self.read is not None and self.shapes is not None
        room = self.runs.weight / jnp.max(self.shapes**2 @ self.read, axis=1) if len(self.shapes) == 1 else 0
        return at_least(safe_divide(self.runs.squares, self.runs.dof), self.variance * (1 - room + DEFINITE))


def _shape_beside_runs(side: Side, levels: Array, present: Numbers | None, deviations: Array, read: Array) -> Shape:
    """The two components of what the runs' offsets and gains leave. Each object gives up its share of their dof."""

    def turn(factors: Array, _: None) -> tuple[Array, Shape]:
        shapes = run_shapes(side.stated.run_errors, levels, factors)
        residuals = two_way(deviations / safe_sqrt(factors)[:, None], read, shapes).residuals
        shapes = only_present(present, shapes)
        leverage = jnp.sum(shapes * (small.inverse(shapes @ shapes.T) @ shapes), axis=0)
        dof = only_present(present, side.dof * (1 - leverage))
        shape = _shape(factors * jnp.sum(residuals**2, axis=1), dof, levels, present)
        return shape.constant + shape.slope * levels**2, shape

    start = 1 + levels**2 / mean_square(levels, present)
    return jax.tree.map(lambda each: each[-1], lax.scan(turn, start, length=TURNS)[1])


def analyse(side: Side, levels: Array, present: Numbers | None, single_readings: bool) -> Analysis:
    """``single_readings`` asks for the residual of each reading."""
    assert side.replicates is not None
    (_, squares, values), stated = side.replicates, side.stated
    dof, factors, shape = only_present(present, side.dof), stated.factors(levels), None
    if single_readings:
        assert values is not None
        read = only_present(present, (~jnp.isnan(values)).T.astype(levels.dtype)).T
        deviations = jnp.where(read > 0, values, side.mean[:, None]) - side.mean[:, None]
    if stated.two_component:
        if isinstance(stated.by_run, str):
            shape = _shape_beside_runs(side, levels, present, deviations, read)
        else:
            shape = _shape(only_present(present, squares), dof, levels, present)
        factors = shape.constant + shape.slope * levels**2
    divisors = factors if stated.variance_factors is None else jnp.where(factors > 0, factors, 1)
    total = jnp.sum(only_present(present, squares / divisors)) if np.ndim(squares) else squares
    if not single_readings:
        return Analysis(factors, safe_divide(total, jnp.sum(dof)), jnp.sum(dof), shape, None, None, None)

    residuals, runs, shapes, left = deviations / safe_sqrt(factors)[:, None], None, None, jnp.sum(dof)
    if stated.by_run:
        runs = two_way(residuals, read, shapes := run_shapes(stated.run_errors, levels, factors))
        residuals, total, left = runs.residuals, jnp.sum(runs.residuals**2), left - len(shapes) * runs.dof
    return Analysis(factors, safe_divide(total, left), left, shape, runs, read, residuals, shapes)


def pairing(x: Analysis, y: Analysis) -> tuple[Array, Array]:
    """The correlation of two instruments' readings of an object in the same column, and its degrees of freedom."""
    assert x.read is not None and y.read is not None and x.residuals is not None and y.residuals is not None
    both = x.read * y.read
    pairs = jnp.sum(both, axis=1, keepdims=True)
    kept = both * x.residuals, both * y.residuals
    first, second = (each - both * safe_divide(jnp.sum(each, axis=1, keepdims=True), pairs) for each in kept)
    dof = jnp.sum(at_least(pairs - 1, 0))
    if x.runs is not None or y.runs is not None:  # what the runs took from one side, they must take from the other
        shapes = max((each.shapes for each in (y, x) if each.shapes is not None), key=len)
        analyses = two_way(first, both, shapes), two_way(second, both, shapes)
        first, second, dof = analyses[0].residuals, analyses[1].residuals, dof - len(shapes) * analyses[0].dof
    correlation = safe_divide(jnp.sum(first * second), safe_sqrt(jnp.sum(first**2)) * safe_sqrt(jnp.sum(second**2)))
    limit = 1 - epsilon(correlation) ** 0.5  # so that the covariance stays definite
    return at_most(at_least(correlation, -limit), limit), dof


def require_pairs(x: Numbers | None, y: Numbers | None, by_run: bool) -> None:
    """Refuse two tables of replicates that cannot be paired by their columns."""
    if x is None or y is None:
        raise InputError(argument("paired") + " needs the single readings, and a summary has none")
    if x.shape != y.shape:
        raise InputError(
            argument("paired")
            + f" joins the readings in the same column, and x has {x.shape[1]} columns and y has {y.shape[1]}: put "
            "NaN where a reading has no partner"
        )
    if isinstance(total := x + y, np.ndarray):
        both = ~np.isnan(total)
        lost = both.any(axis=0).sum() - 1 if by_run else 0
        if np.sum((both.sum(axis=1) - 1).clip(0)) - lost < 2 or (lost and not are_linked(both)):
            raise InputError(
                argument("paired") + " needs more objects that both instruments have read twice, in the same columns"
            )
