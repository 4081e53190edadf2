"""Bringing back from a GPU what quantiles need of the runs' values, and not the values themselves."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.simulation.batches import Delivery
from jaxcal.simulation.runner import Work
from jaxcal.simulation.sketches import Thinned
from jaxcal.simulation.tally import Block


class WithThinned(NamedTuple):
    blocks: Block
    thinned: Thinned  # for each number of the statistic


@dataclass(frozen=True)
class Thinning(Delivery):
    """The values stay on the device, unless a call has several experiments, or too few values to thin."""

    def on_device(self, work: Work, results: Block) -> WithThinned:
        assert results.values is not None
        values = jnp.where(jnp.reshape(work.runs, (-1, 1, 1)) > 0, results.values, jnp.nan)
        return WithThinned(results, Thinned.of(values.swapaxes(0, 1).reshape(values.shape[1], -1)))

    def to_host(self, work: Work, results: WithThinned, runs: int) -> Block | WithThinned:
        jobs = work.job[work.runs > 0]
        if jobs[0] == jobs[-1] and (thinned := jax.device_get(results.thinned)).suffices_for(runs):
            return WithThinned(super().to_host(work, results.blocks._replace(values=None), runs), thinned)
        return super().to_host(work, results.blocks, runs)
