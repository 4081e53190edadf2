"""Choosing, from a pool of cheap readings, the samples that are worth a reference measurement."""

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.tracing import require_concrete
from jaxcal.base.types import Values
from jaxcal.base.validate import as_count
from jaxcal.multivariate.arguments import as_table

# The chosen samples for each principal component, unless the user says how many components there are.
SAMPLES_OF_A_COMPONENT = 3
STARTS = 8
# This is added to the information matrix, so that a choice of too few samples still has a finite variance.
RIDGE = 1e-6


def _scores(pool: np.ndarray, components: int) -> np.ndarray:
    """A constant and the leading principal components of the standardised pool, (n, k), with unit mean squares."""
    varies = np.ptp(pool, axis=0) > 0
    if not varies.any():
        raise InputError("all readings of the pool are the same, so no choice is better than another")
    centred = pool[:, varies] - pool[:, varies].mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    kept = min(components, int(np.sum(sizes > 1e-10 * sizes[0])))
    return np.column_stack([np.ones(len(pool)), np.sqrt(len(pool)) * vectors[:, :kept]])


def _best_addition(scores: np.ndarray, chosen: list[int]) -> tuple[int, float]:
    """The sample that lowers the mean variance of a prediction most, and that variance."""
    inverse = np.linalg.inv(scores[chosen].T @ scores[chosen] + RIDGE * np.eye(scores.shape[1]))
    weighted = scores @ inverse
    gains = np.sum(weighted**2, axis=1) / (1 + np.sum(weighted * scores, axis=1))
    gains[chosen] = -np.inf
    return int(np.argmax(gains)), float(np.trace(inverse) - np.max(gains))


def _exchanged(scores: np.ndarray, first: int, count: int) -> tuple[float, list[int]]:
    """Add samples one by one; then replace each by the best, for as long as that helps."""
    chosen, least = [first], np.inf
    while len(chosen) < count:
        chosen.append(_best_addition(scores, chosen)[0])
    while True:
        for _ in range(count):
            best, variance = _best_addition(scores, chosen[1:])
            chosen = [*chosen[1:], best]
        if not variance < least * (1 - 1e-9):
            return variance, chosen
        least = variance


def choose_samples(pool: Values, count: int, components: int | None = None) -> np.ndarray:
    """The rows of a pool of readings whose reference values would calibrate best for the whole pool.

    They minimise the mean variance of a prediction over the pool, for a linear relation to the readings' principal
    components. The search exchanges one sample at a time, from several starts, and is deterministic.

    Args:
        pool: the readings (n, columns) of samples from the population.
        count: how many can be given a reference measurement.
        components: how many independent things vary in the readings; by default a third of ``count``.

    Returns:
        Their indices (count,), in rising order.
    """
    require_concrete(pool, "choose_samples chooses whole numbers, and cannot run inside jit, vmap or grad")
    pool, count = np.asarray(as_table("pool", pool)), as_count("count", count, least=2)
    if count > len(pool):
        raise InputError(f"count is {count}, and the pool has only {len(pool)} rows: it needs one row for each sample")
    components = max(count // SAMPLES_OF_A_COMPONENT, 1) if components is None else as_count("components", components)
    if components >= count:
        raise InputError(f"{count} samples cannot determine {components} components and a constant: ask for fewer")
    scores = _scores(pool, components)
    firsts = np.argsort(np.sum(scores**2, axis=1))[np.linspace(0, len(pool) - 1, min(STARTS, len(pool))).astype(int)]
    return np.sort(min(_exchanged(scores, int(first), count) for first in firsts)[1])
