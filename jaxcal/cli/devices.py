"""``jaxcal devices``."""

from argparse import Namespace

import jax

from jaxcal.base.errors import FitError, InputError
from jaxcal.base.formatting import table
from jaxcal.cli import output
from jaxcal.cli.arguments import UsageError
from jaxcal.simulation.comparing import CASES, Comparison, compare


def _row(case: str, found: Comparison) -> list[str]:
    agreement = [f"{found.compared:,}", f"{found.differing:,}", f"{found.largest:.1e}"] if found.compared else ["-"] * 3
    return [case, *agreement, *(f"{float(f'{rate:.3g}'):,.0f}" for rate in (found.rate, found.cpu_rate))]


def run(arguments: Namespace) -> None:
    for case in set(arguments.cases) - set(CASES):
        raise UsageError(f"{case!r} is not one of {', '.join(CASES)}")
    if arguments.runs == 0:
        raise UsageError("--runs must be at least 1")
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError("JAX has no CPU device to compare with: add cpu to JAX_PLATFORMS, or unset that") from None
    kinds = [device.device_kind for device in jax.devices()]
    with output.working("running the cases, which takes a few minutes"):
        found = dict(compare(list(dict.fromkeys(arguments.cases or CASES)), arguments.runs))
    header = ["case", "compared", "that differ", "largest difference", "runs a second", "on one CPU device"]
    output.show(
        arguments.json,
        {"devices": kinds, "cases": {case: each._asdict() for case, each in found.items()}},
        f"JAX {jax.__version__} on {len(kinds)} x {kinds[0]}. The data are simulated; differences are in units of u.",
        table(header, [_row(case, each) for case, each in found.items()], text=[0]),
        "" if any(each.compared for each in found.values()) else "JAX sees only the CPU, so nothing was compared.",
    )
    if differing := [case for case, each in found.items() if each.differing]:
        raise FitError(f"the devices disagree with the CPU in {', '.join(differing)}: do not trust them with a study")
