"""Compile jaxcal's programs for two GPUs without having one, and count their kernels, traffic and memory.

It needs the ``cuda`` extra on JAX 0.12 or later. Nothing is run, so every figure is a count in the compiled text. The
exit status is 1 if a program does not compile, needs more memory than its plan assumed, or multiplies in TF32.
"""

import argparse
import contextlib
import functools
import math
import os
import re
import sys
import time
from collections import Counter
from typing import NamedTuple
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXCAL_CACHE": ""}

import jax
import jax.numpy as jnp
import kinds
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcal as jc
from jaxcal.calibration.estimation.padding import padded_setup
from jaxcal.calibration.estimation.solved import estimate
from jaxcal.calibration.many import fitting, groups
from jaxcal.calibration.result import solved_of
from jaxcal.runtime import devices, mapping
from jaxcal.simulation import batches, bootstrapping, covering, grids, runner, scenarios, schedules, studies, thinning

# Three passes are counted of the iteration, and of a chi-square's rejection loop, which waits for its last variate.
PASSES = 3
MOST_BYTES_OF_A_LINE = 18_000
TRUE = np.linspace(10, 20, 10)


class Card(NamedTuple):
    """NVIDIA's published figures."""

    name: str
    capability: tuple[int, int]
    cores: int
    gigahertz: float
    memory: int
    bandwidth: int  # bytes a second
    cache: int
    threads: int  # of a core
    shared: int  # kB of a core

    def device(self):
        """XLA's description of it is a GpuTargetConfigProto."""
        fields = {
            "core_count": self.cores,
            "fpus_per_core": 128,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.memory,
            "memory_bandwidth": self.bandwidth,
            "l2_cache_size": self.cache,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": (self.shared - 1) * 1024,
            "shared_memory_per_core": self.shared * 1024,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
        }
        listed = " ".join(f"{name}: {value}" for name, value in fields.items())
        capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*self.capability)
        software = 'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }'
        text = f'{software} device_description_str: "{self.name}" gpu_device_info {{ {capability} {listed} }}'
        return get_topology_desc(platform="cuda", target_config=text, topology="1x1x1").devices[0]

    @property
    def usable(self):
        """JAX takes three quarters of a GPU's memory."""
        return self.memory * 3 // 4


CARDS = {
    "H100": Card("NVIDIA H100 80GB HBM3", (9, 0), 132, 1.98, 84_929_347_584, 3352 * 10**9, 50 * 2**20, 2048, 228),
    "RTX4090": Card("NVIDIA GeForce RTX 4090", (8, 9), 128, 2.52, 24 * 2**30, 1008 * 10**9, 72 * 2**20, 1536, 100),
}

SHAPE = re.compile(r"\b(?:pred|[fsu](\d+))\[([\d,]*)\]")
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:,|$)")
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call"}


def size_of(shapes):
    found = SHAPE.findall(shapes)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, axes.split(",")))) for bits, axes in found)


def count(text):
    """The kernels, and the bytes of their operands and results, by where they stand: outside, or in which loop."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    kernels, traffic = Counter(), Counter()

    def visit(name, place):
        sizes = {}
        for line in bodies[name].splitlines():
            result, shapes, operation, operands = INSTRUCTION.match(line).groups()
            sizes[result] = size_of(shapes)
            if operation not in NO_KERNEL:
                kernels[place] += 1
                traffic[place] += sizes[result] + sum(sizes[each] for each in re.findall(r"%([\w.-]+)", operands))
            elif called := re.findall(r"(?:body|condition|to_apply|branch_computations)=(\{.*?\}|\S+)", line):
                scope = re.search(r"(iteration|rejection|seldom)\)*/while\"", line)
                for inner in re.findall(r"%([\w.-]+)", " ".join(called)):
                    visit(inner, scope[1] if scope and operation == "while" and place != "seldom" else place)

    visit(re.search(r"^ENTRY %(\S+)", text, re.M)[1], "outside")
    return kernels, traffic


def rough_products(text):
    """The float32 matrix products that may run in TF32."""
    products = re.findall(r"^.* = \(?f32\[.*(?: dot\(|custom_call_target=\"__cublas).*$", text, re.M)
    return [line for line in products if "highest" not in line.lower()]


def experiment(dense=False, objects=10):
    cov = 0.1**2 * 0.7 ** np.abs(np.subtract.outer(np.arange(objects), np.arange(objects)))
    stated = {"cov": cov} if dense else {"u_rel_common": 0.005}
    return jc.Experiment(
        np.linspace(10, 20, objects), [0.0, 3.0], jc.Instrument(0.05, 5), jc.Instrument(0.05, 5, **stated)
    )


def shapes_on(mesh, tree):
    placed = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype, sharding=placed), tree)


@contextlib.contextmanager
def as_on_a_gpu(card):
    """What is traced under a transform follows JAX's default device."""
    with mock.patch.multiple(devices, platform=lambda: "gpu", memory_of=lambda device: card.usable):
        yield


def blocks(card, job, size, delivery=batches.WHOLE):
    """Each function of this kind gives a lowered program, and the runs that it fits at a time."""
    mesh, plan = Mesh(np.array([card.device()]), ("blocks",)), runner.make_plan(size, "gpu", card.usable)
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda leaf: np.asarray(leaf)[None], job))
    work = runner.make_work([0], plan.chunk, plan.block, 0, plan.capacity)
    arguments = shapes_on(mesh, [np.zeros(2, np.uint32), work, *leaves])
    return batches.lower(mesh, plan, tree, "threefry2x32", delivery, arguments), plan.chunk


def study(card, precision="float64", dense=False, objects=10, statistic=None):
    schedule = schedules.make_schedule(None, grids.points_of(experiment(dense, objects), {}), 1, precision, keeps=False)
    part = schedule.prepare(studies.users_statistic(statistic) if statistic else covering.judging("region", 0.95, None))
    (job,), size = schedule.jobs_for(0, [part])
    return blocks(card, job, size)


def kind(name, card):
    experiment, options = kinds.studies()[name]
    statistic = covering.judging(options.pop("interval", "region"), 0.95, None)
    schedule = schedules.make_schedule(None, grids.points_of(experiment, options), 1, "float64", keeps=False)
    (job,), size = schedule.jobs_for(0, [schedule.prepare(statistic)])
    return blocks(card, job, size)


def contrast(fit, truth, key):
    """It holds matrix products of ours and of a user's. With 80 objects they are not written out."""
    rows = np.array([[1, 15], [1, 16]], np.float32)
    return fit.test(rows @ truth.params, rows).pvalue >= 0.05, fit.band(np.arange(32, dtype=np.float32)).cov


def with_own_runs(card, source, statistic):
    """Its memory is the statistic's, and not that of the data."""
    if isinstance(source, jc.Scenario):
        schedule = scenarios.schedule_of_data(None, source, 1, keeps=False)
    else:
        schedule = schedules.make_schedule(None, grids.points_of(source, {}), 1, "float64", keeps=False)
    with as_on_a_gpu(card):
        (job,), size = schedule.jobs_for(0, [schedule.prepare(studies.users_statistic(statistic))])
        return blocks(card, job, size)


def nested(card):
    planned = jc.Experiment(TRUE, [0.0, 3.0], jc.Instrument(u=0.05), jc.Instrument(u=0.05))
    return with_own_runs(card, planned, lambda fit, _, key: jc.bootstrap(key, fit, 999).confint().upper)


def resample(card):
    def spread_of_medians(data, _, key):
        return jnp.median(jax.random.choice(key, data, (999, 30)), axis=1).std()

    return with_own_runs(card, jc.Scenario(lambda key: jax.random.normal(key, (30,))), spread_of_medians)


def quantiles(card):
    schedule = schedules.make_schedule(None, grids.points_of(experiment(), {}), 1, "float64", keeps=True)
    (job,), size = schedule.jobs_for(0, [schedule.prepare(studies.users_statistic(lambda fit, *_: fit.params))])
    return blocks(card, job, size, thinning.Thinning())


def power(card):
    planned = jc.Experiment(TRUE, [0.0, 3.0], y=jc.Instrument(0.01, 3, power=0.7, variance_factors="power"))
    schedule = schedules.make_schedule(None, grids.points_of(planned, {}), 1, "float64", keeps=False)
    (job,), size = schedule.jobs_for(0, [schedule.prepare(covering.judging("region", 0.95, None))])
    return blocks(card, job, size)


def jitted(card, runs=2**16):
    """A study under the user's own jit."""
    placed = shapes_on(Mesh(np.array([card.device()]), ("one",)), np.zeros(2, np.uint32))
    with as_on_a_gpu(card):
        return jax.jit(lambda key: jc.coverage(key, experiment(), runs).rate).lower(placed), runs


def bootstrap(card):
    job = bootstrapping.make_job(jc.fit(*jc.simulate(0, experiment())), resample=False)
    return blocks(card, job, job.size)


def many(card):
    group = groups.of_arrays(TRUE + np.zeros((2, 1)), 3 * TRUE + np.zeros((2, 1)), 0.02, 0.02, jc.models.line, {})
    mesh, layouts = Mesh(np.array([card.device()]), ("rows",)), mapping.layouts_of(group.shared, group.own)
    block = mapping.block_for(layouts, platform="gpu", memory=card.usable)
    return mapping.lower(fitting.solve_one, layouts, mesh, block)[0], block


def fit(card, points=2**17):
    """A large one: a small one runs on the CPU."""
    setup = solved_of(jc.fit(*jc.simulate(0, experiment()))).setup
    return jax.jit(estimate).lower(shapes_on(Mesh(np.array([card.device()]), ("one",)), padded_setup(setup, points))), 1


PROGRAMS = {
    "line": study,
    "line32": lambda card: study(card, "float32"),
    "dense": lambda card: study(card, dense=True),
    "dense32": lambda card: study(card, "float32", dense=True),
    "contrast32": lambda card: study(card, "float32", objects=80, statistic=contrast),
    **{name: functools.partial(kind, name) for name in kinds.studies() if name != "line"},
    "line20": lambda card: study(card, objects=20),
    "power": power,
    "jitted": jitted,
    "quantiles": quantiles,
    "nested": nested,
    "resample": resample,
    "bootstrap": bootstrap,
    "fit_many": many,
    "fit": fit,
}


def check(name, card):
    """Print a row, and return the faults."""
    began = time.process_time()
    lowered, runs = PROGRAMS[name](card)
    compiled, seconds = lowered.compile(), time.process_time() - began
    text = compiled.as_text()
    kernels, traffic = count(text)
    each = (traffic["outside"] + PASSES * (traffic["iteration"] + traffic["rejection"])) / runs
    memory = batches.memory_needed(compiled)
    allowed = card.usable * devices.MEMORY_SHARE
    cells = [name, f"{runs:,}", f"{kernels['outside']}; {kernels['iteration']}"]
    cells += [f"{traffic['outside'] / runs:,.0f}; {traffic['iteration'] / runs:,.0f}", f"{each:,.0f}"]
    print(
        f"| {' | '.join(cells)} | {card.bandwidth / each:.2g} | {memory / 2**20:,.0f} MiB | {seconds:.0f} s |",
        flush=True,
    )
    faults = {
        "its iteration was not found in the compiled text": name != "resample" and not kernels["iteration"],
        f"it needs more than the {allowed / 2**20:,.0f} MiB that its plan assumed": memory > allowed,
        "it multiplies in TF32": rough_products(text),
        "it has no matrix product to check": name == "contrast32" and not re.search(r" dot\(|__cublas", text),
        "it calls cuSOLVER or cuBLAS for a tiny factorisation": re.search(
            r'custom_call_target="[^"]*(potrf|cholesky|triangularSolve)', text
        ),
        f"it moves more than {MOST_BYTES_OF_A_LINE:,} bytes a run": name in ("line", "jitted")
        and each > MOST_BYTES_OF_A_LINE,
    }
    return [f"{name} on the {card.name}: {fault}" for fault, found in faults.items() if found]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", default=list(PROGRAMS), help=", ".join(PROGRAMS))
    parser.add_argument("--card", choices=CARDS, help="only this one")
    given, faults = parser.parse_args(), []
    for card in [CARDS[given.card]] if given.card else CARDS.values():
        print(f"\n{card.name}, JAX {jax.__version__}\n")
        print(
            "| Program | Runs at once | Kernels: outside; a pass | Their bytes | In all | Bound | Memory | Compiling |"
        )
        print("|---" * 8 + "|")
        for name in given.programs:
            faults += check(name, card)
    sys.exit("\n".join(faults) or None)
