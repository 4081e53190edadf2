"""The host's work for each call of a GPU's plan, beside the least time that an H100's kernels could take for it.

It needs no GPU. The device's program is replaced by results that are ready, so this leaves out the copies, whose bytes
are counted instead. The exit status is 1 if the host would hold the card up.
"""

import sys
import time
import warnings
from unittest import mock

import jax
import numpy as np

import jaxcal as jc
from jaxcal.runtime import devices
from jaxcal.simulation import batches, runner

MEMORY = 59 * 2**30
# A line's run moves 4.4 kB (gpu_traffic.py), and the card's published bandwidth is 3,352 GB/s.
KERNEL_SECONDS_OF_A_RUN = 4400 / 3352e9


class Recorder:
    """It stands in for the compiled program, and notes when it is called and what is taken from it."""

    def __init__(self):
        self.calls, self.bytes, self.runs = [], 0, 0

    def compile(self, batch):
        def shapes_of(bits, work, *leaves):
            key, plan = jax.random.wrap_key_data(bits), batch.plan._replace(style=None)
            return batch.delivery.on_device(work, runner.run_blocks(plan, batch.tree.unflatten(leaves), key, work))

        self.runs = batch.plan.capacity * batch.plan.block
        results = jax.tree.map(self.ready, jax.eval_shape(shapes_of, batch.bits, batch._work(0, 1), *batch.leaves))
        batch.program = lambda *_: self.calls.append(time.perf_counter()) or results
        return batch

    def ready(self, like):
        if like.dtype == np.int16:  # the places of failed runs: none
            return np.full(like.shape, -1, like.dtype)
        if like.dtype == float:
            return np.sort(1 + np.random.default_rng(0).normal(size=like.shape) ** 2)
        return np.full(like.shape, self.runs * (like.size < 100), like.dtype)  # counts: of values, and of failures

    def fetch(self, tree):
        self.bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
        return tree


def row(title, work):
    recorder = Recorder()
    with (
        mock.patch.multiple(devices, platform=lambda: "gpu", memory_of=lambda device: MEMORY),
        mock.patch.object(batches.Batch, "compile", lambda batch: recorder.compile(batch)),
        mock.patch.object(jax, "device_get", recorder.fetch),
    ):
        work()
    host, kernels = np.median(np.diff(recorder.calls[1:])), recorder.runs * KERNEL_SECONDS_OF_A_RUN
    sent = recorder.bytes / len(recorder.calls) / 1e3
    print(f"| {title} | {sent:,.0f} kB | {1e3 * host:.2f} ms | {host / kernels:.2f} |", flush=True)
    return host < kernels


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the results mean nothing
    line = jc.Experiment(np.linspace(10, 20, 10), [0.0, 3.0], jc.Instrument(0.05, 5), jc.Instrument(0.05, 5))
    scenario = jc.Scenario(lambda key: jax.random.normal(key, (9,)), truth=0.0)
    estimators = {
        "mean": lambda data, key: data.mean(),
        "first": lambda data, key: {"value": data[0], "u": data[1] ** 2},
        "third": lambda data, key: {"value": data[2], "u": data[1] ** 2},
    }
    runs, levels = 200 * 2**20, [0.025, 0.975]
    studies = {
        "`coverage`": lambda: jc.coverage(0, line, runs),
        "`evaluate`, three estimators": lambda: jc.evaluate(0, scenario, estimators, runs),
        "A grid, 10,000 runs at each point": lambda: jc.coverage(0, [line] * 1000, 10_000),
        "Quantiles of two numbers": lambda: jc.study(0, line, lambda fit, *_: fit.params, runs, quantiles=levels),
    }
    print("| Study | Sent back in a call | The host's time | Over the kernels' least |\n|---|---|---|---|")
    sys.exit(not all([row(title, work) for title, work in studies.items()]))  # noqa: C419  (every row is printed)
