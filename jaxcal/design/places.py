"""Where the objects may stand, and coordinates in which every such placement is an ordinary point.

A placement is one row (n k,): the k predictors of the first object, then those of the second, and so on.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import argument, row_name
from jaxcal.base.types import Numbers, Values
from jaxcal.core.numerics import at_least, at_most, safe_divide
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.margins import with_margins
from jaxcal.runtime.programs import Program, freeze
from jaxcal.runtime.sizes import in_pieces
from jaxcal.simulation.scenarios import traced_or_refused

# A coordinate at a limit has no gradient, so a search starts about this far inside.
NUDGE = 2e-3
# The number of Newton's steps by which a place that breaks the constraint is moved back to its boundary.
PROJECTIONS = 40
# Each step goes this share of the range too far, so that the place ends on the allowed side.
INSIDE = 1e-10
POOL = 4096

Bounds = Sequence[Values] | np.ndarray


def _projected(constraint: Program, low: Array, high: Array, place: Array) -> Array:
    """A place (k,) near this one, within the limits, that meets the constraint if any is found."""

    def margin(place: Array) -> Array:
        found = with_margins(constraint, place)[1][0].margin
        assert found is not None
        return found

    def step(place: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.value_and_grad(margin)(place)
        outside = (value <= 0) & jnp.isfinite(value + jnp.sum(slope))
        value, slope = jnp.where(outside, value, 0), jnp.where(outside, slope * (high - low), 0)
        move = safe_divide(INSIDE * lax.stop_gradient(jnp.linalg.norm(slope)) - value, slope @ slope) * slope
        return at_most(at_least(place + move * (high - low), low), high), None

    return lax.scan(step, place, length=PROJECTIONS)[0]


@compiled(on_host=True)
def _tried(constraint: Program, limits: Numbers, places: Numbers) -> tuple[Array, Array, Array]:
    (low, high), places = jnp.asarray(limits), jnp.asarray(places)
    moved = jax.vmap(_projected, (None, None, None, 0))(constraint, low, high, places)
    return jax.vmap(constraint)(places), moved, jax.vmap(constraint)(moved)


class Places(NamedTuple):
    """Each entry lies in [``low``, ``high``]. With a spacing the limits are common, and the order stays."""

    low: np.ndarray  # (n k,)
    high: np.ndarray
    spacing: np.ndarray
    rank: np.ndarray  # of each object's given x
    scale: np.ndarray  # (k, g): for each predictor, values that count as evenly spread
    candidates: np.ndarray | None = None  # (m, k), if those are the only places
    constraint: Program | None = None

    @property
    def slack(self) -> np.ndarray:
        """The room that the spacing leaves."""
        return self.high[0] - self.low[0] - self.spacing * (len(self.low) - 1)

    @property
    def glide(self) -> bool:
        """Whether any object can move by a small step."""
        return self.candidates is None and bool(np.any(self.high > self.low))

    def on_scale(self, x: Numbers, xp: ModuleType = np, back: bool = False) -> np.ndarray:
        """From x (..., n k) to its shares of the whole scale; or ``back``."""
        even, columns = xp.linspace(0, 1, self.scale.shape[1]), x.reshape(*x.shape[:-1], -1, len(self.scale))
        # Relative to its ends, a scale in any unit has steps that interpolation can resolve.
        start, width = self.scale[:, 0], self.scale[:, -1] - self.scale[:, 0]
        width = xp.where(width > 0, width, 1)
        nodes, columns = (self.scale - start[:, None]) / width[:, None], columns if back else (columns - start) / width
        found = xp.stack(
            [xp.interp(columns[..., k], *(even, own)[:: 1 if back else -1]) for k, own in enumerate(nodes)], -1
        )
        return (start + width * found if back else found).reshape(x.shape)

    def decode(self, z: Numbers, x: Numbers) -> Array:
        """A placement from any coordinates (n k + 1,). Among candidates it stays ``x``.

        The coordinates are angles within each range, or roots of the gaps beyond the spacing.
        """
        if self.candidates is not None:
            return jnp.asarray(x)
        low, high = self.on_scale(self.low, jnp), self.on_scale(self.high, jnp)
        anywhere = self.on_scale(low + (high - low) * jnp.sin(z[:-1]) ** 2, jnp, back=True)
        shares = jnp.cumsum(z**2)[:-1] / jnp.sum(z**2)
        spaced = self.low + self.spacing * self.rank + self.slack * shares[self.rank]
        found = at_most(at_least(jnp.where(self.spacing > 0, spaced, anywhere), self.low), self.high)
        if self.constraint is None:
            return found
        rows = (jnp.reshape(each, (-1, len(self.scale))) for each in (self.low, self.high, found))
        return jax.vmap(_projected, (None, 0, 0, 0))(self.constraint, *rows).ravel()

    def _shares(self, x: np.ndarray) -> np.ndarray:
        if self.spacing == 0:
            low, high = self.on_scale(self.low), self.on_scale(self.high)
            return np.clip((self.on_scale(x) - low) / np.where(high > low, high - low, 1), 0, 1)
        beyond = np.sort(x, axis=1) - self.low - self.spacing * np.arange(x.shape[1])
        # Objects that stand too close give way to both sides.
        beyond = (np.maximum.accumulate(beyond, axis=1) + np.minimum.accumulate(beyond[:, ::-1], axis=1)[:, ::-1]) / 2
        return np.clip(beyond / (self.slack if self.slack > 0 else 1), 0, 1)

    def _try(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether the places (m, k) meet the constraint; the nearest that may; and whether those do."""
        constraint = cast(Program, self.constraint)
        limits, rows = self.scale[:, [0, -1]].T, np.arange(len(places))
        return in_pieces(lambda piece: _tried(constraint, limits, places[piece]), rows, rows.shape, 512)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Whether all objects of each placement (s, n k) meet the constraint."""
        if self.constraint is None or not x.size:
            return np.ones(len(x), bool)
        return np.asarray(self._try(x.reshape(-1, len(self.scale)))[0].reshape(len(x), -1).all(axis=1))

    def region(self, places: np.ndarray) -> np.ndarray:
        """Those of the places (m, k) that meet the constraint, and for the others the nearest ones on its edge."""
        if self.constraint is None:
            return places
        _, moved, good = self._try(places)
        return moved[good]

    def admit(self, x: np.ndarray) -> np.ndarray:
        """Placements near ``x`` (s, n k) that keep the limits, the spacing and the candidates."""
        if self.spacing > 0:
            x = self.low + self.spacing * self.rank + self.slack * self._shares(x)[:, self.rank]
        if self.candidates is not None:
            return self.candidates[self.nearest(x, 1)[..., 0]].reshape(x.shape)
        return np.clip(x, self.low, self.high)

    def nearest(self, x: np.ndarray, count: int) -> np.ndarray:
        """For each object of the placements, the indices of ``count`` candidates: (s, n, count)."""
        from scipy.spatial import KDTree

        assert self.candidates is not None
        places, ranks = (
            self.on_scale(x).reshape(len(x), -1, len(self.scale)),
            range(1, min(count, len(self.candidates)) + 1),
        )
        return KDTree(self.on_scale(self.candidates)).query(places, list(ranks))[1]

    def encode(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Coordinates (s, n k + 1) near ``x`` (s, n k), off every limit and every tie."""
        shares = self._shares(x)
        if self.spacing > 0:
            z = np.sqrt(np.diff(shares, axis=1, prepend=0, append=1))
        else:
            z = np.pad(np.arcsin(np.sqrt(shares)), ((0, 0), (0, 1)), constant_values=1)
        return z + NUDGE * rng.uniform(0.5, 1.5, z.shape)

    def pool(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Allowed places (up to ``count``, k), spread over the whole region."""
        if self.candidates is not None:
            return rng.permutation(self.candidates)[:count]
        shares = np.linspace(0, 1, count)[:, None]
        if len(self.scale) > 1:  # optima lie on corners, edges and middles
            shares = rng.uniform(size=(count, len(self.scale)))
            shares = np.where(rng.uniform(size=shares.shape) < 0.5, rng.integers(0, 3, shares.shape) / 2, shares)
        return self.region(self.on_scale(shares, back=True))

    def starts(self, given: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """The given placement, then random ones: evenly spread, dense at both ends, or dense at one. (count, n k)."""
        size = len(given)
        if self.candidates is not None or self.constraint is not None:
            x = rng.choice(self.pool(POOL, rng), (count, size // len(self.scale))).reshape(count, size)
        else:
            even = (rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1) + rng.uniform(size=(count, size))) / size
            shapes = np.stack([even, np.sin(even * np.pi / 2) ** 2, even**3, 1 - even**3])
            low, high = self.on_scale(self.low), self.on_scale(self.high)
            x = self.on_scale(low + (high - low) * shapes[np.arange(count) % 4, np.arange(count)], back=True)
        return self.admit(np.concatenate([given[None], x[1:]]))

    def _at_limits(self, x: np.ndarray, near: float) -> tuple[np.ndarray, np.ndarray]:
        low, share, high = (self.on_scale(each) for each in (self.low, x, self.high))
        return share - low <= near * (high - low), high - share <= near * (high - low)

    def held(self, x: np.ndarray) -> "Places":
        """The same places, with the entries that stand at a limit in the placement ``x`` kept there."""
        if self.spacing > 0:
            return self
        at_low, at_high = self._at_limits(x, 1e-6)
        return self._replace(low=np.where(at_high, self.high, self.low), high=np.where(at_low, self.low, self.high))

    def tidy(self, x: np.ndarray) -> np.ndarray:
        """Put an object that the search has brought next to a limit on it."""
        at_low, at_high = self._at_limits(x, 1e-12 if self.spacing > 0 else 1e-9)
        tidied = np.where(at_low, self.low, np.where(at_high, self.high, x))
        return x if self.candidates is not None else np.where(self.allows(tidied)[:, None], tidied, x)


def _as_candidates(candidates: Values, predictors: int) -> np.ndarray:
    found = np.asarray(validate.as_finite("candidates", candidates))
    if not found.size:
        raise InputError(argument("candidates") + " is empty: give the places at which objects can be had")
    if found.shape[1:] not in ([(predictors,)] if predictors > 1 else [(), (1,)]) or not found.ndim:
        raise InputError(argument("candidates") + f" has shape {found.shape}: give a row for each place, as x_true has")
    return np.unique(found.reshape(-1, predictors), axis=0)


def limits_of(x: np.ndarray, bounds: Bounds | None, candidates: Values | None) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest x of each object, with the shape of ``x``."""
    predictors = x[0].size
    if bounds is None:
        if candidates is None:
            raise InputError("give bounds, a pair (low, high) for each predictor, or candidates")
        shelf = _as_candidates(candidates, predictors)
        return shelf.min(axis=0) + 0 * x, shelf.max(axis=0) + 0 * x
    try:
        pairs = [bounds] if predictors == 1 and len(bounds) != 1 else bounds
        ends = [(first, last) for first, last in pairs]  # type: ignore[misc, union-attr]
    except (TypeError, ValueError):
        ends = []
    if len(ends) != predictors:
        each = f", for each of the {predictors} predictors" * (predictors > 1)
        raise InputError(
            argument("bounds") + f" must be a pair (low, high), each one number or one for each object{each}"
        )
    columns = []
    for pair in ends:
        low, high = (np.asarray(validate.per_row("bounds", validate.as_finite("bounds", end), len(x))) for end in pair)
        if not (low.ndim or high.ndim) and low >= high:
            raise InputError(
                argument("bounds") + f" are ({low:g}, {high:g}), an empty range: the lower must be below the upper"
            )
        columns.append(both := np.stack(np.broadcast_arrays(low, high, np.zeros(len(x)))[:2]))
        if (wrong := both[0] > both[1]).any():
            low, high = both[:, (row := int(wrong.argmax()))]
            raise InputError(
                argument("bounds")
                + " at "
                + row_name(row)
                + f" are ({low:g}, {high:g}), an empty range: swap or widen them"
            )
    low, high = np.stack(columns, axis=-1)
    return low.reshape(x.shape), high.reshape(x.shape)


def _as_constraint(constraint: Callable[[Array], object], predictors: int) -> Program:
    def holds(place: Array) -> Array:
        found = jnp.asarray(constraint(place if predictors > 1 else place[0]))
        if found.dtype != bool:
            raise InputError("it must return True where an object may stand, as in lambda x: x[0] + x[1] <= 1")
        return jnp.all(found)

    with traced_or_refused("constraint"):
        return freeze(holds, np.zeros(predictors), order=2)


def make_places(
    x: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    scale: np.ndarray,
    spacing: Values,
    candidates: Values | None,
    constraint: Callable[[Array], object] | None,
) -> Places:
    (low, high), spacing = limits, np.asarray(validate.as_finite("spacing", spacing))
    common = not (np.ptp(low, axis=0).any() or np.ptp(high, axis=0).any())
    if spacing.ndim or spacing < 0:
        raise InputError(argument("spacing") + f" is {spacing}: it must be one number, zero or more")
    if spacing > 0 and (x.ndim > 1 or candidates is not None or constraint is not None):
        raise InputError(
            argument("spacing") + " cannot be combined with several predictors, candidates or a constraint"
        )
    if not common and (spacing > 0 or candidates is not None):
        name = "spacing" if spacing > 0 else "candidates"
        raise InputError(f"{name} needs one range for all objects: leave it out, or hold objects with existing")
    program = None if constraint is None else _as_constraint(constraint, len(scale))
    places = Places(
        low.ravel(), high.ravel(), spacing, np.argsort(np.argsort(x.ravel(), kind="stable")), scale, None, program
    )
    if places.slack < -1e-12 * (high.flat[0] - low.flat[0]):
        raise InputError(
            argument("spacing")
            + f" is {spacing:g}, and {len(x)} objects so far apart do not fit within the bounds: it can be at most "
            f"{(high[0] - low[0]) / (len(x) - 1):g}"
        )
    if candidates is not None:
        shelf = _as_candidates(candidates, len(scale))
        shelf = shelf[np.all((low[0] <= shelf) & (shelf <= high[0]), axis=1) & places.allows(shelf)]
        if not len(shelf):
            raise InputError(
                "none of the candidates lies within the bounds" + " and meets the constraint" * bool(program)
            )
        return places._replace(candidates=shelf)
    if not len(places.pool(POOL, np.random.default_rng(0))):
        raise InputError(
            "no place within the bounds meets the constraint: it must return True where an object may stand"
        )
    return places
