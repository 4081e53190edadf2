"""How a budget may be shared among the readings: in real numbers for the descent, and in whole ones after it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import argument
from jaxcal.base.types import Numbers, Values

MAX_READINGS = 1e9
# A cost may exceed the budget by this share, so that three readings at 0.1 fit in 0.3.
ROUNDING = 1e-12


class Allocation(NamedTuple):
    """An instrument whose replicates are ``chosen`` reads every object, and one of them twice to estimate its sd."""

    chosen: np.ndarray  # (2,), true or false
    prices: np.ndarray  # of one reading, (2,)
    funds: np.ndarray  # for the chosen instruments
    base: np.ndarray  # the counts of the others, and ones for the chosen: (2, n)

    def cost(self, counts: np.ndarray) -> float:
        return float(self.prices @ counts.sum(axis=1))

    def decode(self, z: Numbers, counts: Numbers) -> Array:
        """Real counts (2, n) that spend the funds, from any coordinates (2 n + 1,). The others keep ``counts``."""
        roots, prices = z[1:].reshape(2, -1), jnp.where(self.chosen, self.prices, 1)
        spare = jnp.maximum(self.funds - jnp.sum(self.chosen * prices) * (roots.shape[1] + 1), 0)
        shares = jnp.where(jnp.all(self.chosen), jnp.stack([jnp.sin(z[0]), jnp.cos(z[0])]) ** 2, 1)
        extra = (1 + shares * spare / prices)[:, None] * roots**2 / jnp.sum(roots**2, axis=1, keepdims=True)
        return jnp.where(self.chosen[:, None], 1 + extra, counts)

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Coordinates (count, 2 n + 1) of roughly equal shares."""
        size = self.base.shape[1]
        return np.column_stack([rng.uniform(0.5, 1.1, count), rng.uniform(0.5, 1.5, (count, 2 * size)) / size**0.5])

    @property
    def dearest(self) -> int:
        return int(np.argmax(self.chosen * self.prices))

    def totals(self, wanted: float) -> np.ndarray:
        """Each instrument's readings (2,) that spend the funds, with about ``wanted`` for the dearer one."""
        totals, funds = self.base.sum(axis=1), self.funds * (1 + ROUNDING)
        dear, least = self.dearest, self.base.shape[1] + 1
        if not self.chosen.all():
            totals[dear] = funds // self.prices[dear]
            return totals
        most = (funds - least * self.prices[1 - dear]) // self.prices[dear]
        totals[dear] = max(min(round(wanted), most), least)
        totals[1 - dear] = (funds - totals[dear] * self.prices[dear]) // self.prices[1 - dear]
        return totals

    def apportion(self, counts: np.ndarray, merit: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Bring whole ``counts`` (2, n) to the ``totals``, greedily for a loss of sum(merit / counts)."""
        counts = counts.copy()
        for k in np.flatnonzero(self.chosen):
            row = counts[k]
            while missing := totals[k] - row.sum():
                lot = max(1, abs(missing) // (4 * len(row)))
                if missing > 0:
                    row[np.argmax(merit[k] / (row * (row + lot)))] += lot
                else:
                    harm = merit[k] / (row * np.maximum(row - lot, 1))
                    row[np.argmin(np.where(row > lot, harm, np.inf))] -= lot
        return counts

    def whole(self, counts: np.ndarray, lean: float) -> np.ndarray:
        """Round real counts (2, n); ``lean`` shifts the dearer instrument's total first."""
        totals = self.totals(counts[self.dearest].sum() + lean)
        return self.apportion(np.maximum(np.floor(counts + 1e-6), 1), counts**2, totals)


def as_prices(cost: Values | None, noisy: tuple[bool, ...]) -> np.ndarray:
    """Those of one reading of x and of y. By default, a reading costs 1 if its instrument has an sd."""
    prices = np.array(noisy, float) if cost is None else np.asarray(validate.as_finite("cost", cost))
    if prices.shape != (2,) or np.any(prices < 0):
        raise InputError(f"cost is {cost!r}: give the cost of one reading of x and of one of y, neither negative")
    return prices


def make_allocation(
    given: np.ndarray, noisy: tuple[bool, ...], residuals: bool, budget: Values | None, cost: Values | None
) -> Allocation:
    """``given`` (2, n) are the experiment's counts; with ``residuals``, y's sd can be estimated without replicates."""
    prices = as_prices(cost, noisy)
    if budget is None and cost is None:
        return Allocation(np.zeros(2, bool), prices, np.zeros(()), given)
    chosen = np.array(noisy) & (prices > 0)
    if not chosen.any():
        raise InputError(
            argument("budget")
            + " and cost choose replicates, and no instrument has both an sd that replicates would average and a "
            "cost above zero: leave them out, or give an Instrument its sd"
        )
    budget = prices @ given.sum(axis=1) if budget is None else validate.as_finite("budget", budget)
    if np.ndim(budget):
        raise InputError(
            argument("budget") + " must be one number: the total of the readings, or with cost, of their costs"
        )
    size, base = given.shape[1], np.where(chosen[:, None], 1.0, given)
    once, repeat = prices @ base.sum(axis=1), prices @ chosen
    if budget * (1 + ROUNDING / 2) < once + repeat:
        if residuals and budget * (1 + ROUNDING / 2) >= once:
            return Allocation(np.zeros(2, bool), prices, np.zeros(()), base)
        why = "" if residuals else ", and one of them twice so that each sd can be estimated,"
        raise InputError(
            argument("budget")
            + f" is {budget:g}, which is too small: reading each of the {size} objects once{why} costs "
            f"{once + repeat * (not residuals):g}. Raise the budget, or use fewer objects"
        )
    if budget / prices[chosen].min() > MAX_READINGS:
        raise InputError(
            argument("budget") + f" is {budget:g}, which buys over {MAX_READINGS:g} readings: check it against cost"
        )
    return Allocation(chosen, prices, np.array(max(budget - once, repeat) + size * repeat), base)
