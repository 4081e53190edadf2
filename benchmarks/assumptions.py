"""Print the table of docs/validation.md on data that break the assumptions: what misses, warns, and mends it."""

import argparse
import multiprocessing
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scenarios import SCENARIOS, Analysis

import jaxcal as jc


def attempt(analysis):
    """Whether the interval holds, and the result that may warn. A refusal is a miss, and not a silent one."""
    try:
        result, holds = analysis()
    except jc.FitError:
        return False, None
    return holds, result


def cell(scenario, n, size, runs):
    rng, outcomes = np.random.default_rng([zlib.crc32(f"{scenario.__name__}{size}".encode()), n]), []
    for _ in range(runs):
        plain, remedy = scenario(rng, n, size)
        holds, result = attempt(plain)
        count = 1 if result is None else len(result.warnings())
        automatic = holds if isinstance(plain, Analysis) else np.nan
        if count and result is not None and isinstance(plain, Analysis):
            automatic = plain.holds(result.remedied())
        remedied = attempt(remedy)[0] if remedy else np.nan
        outcomes.append([holds, count > 0, count > 1, not (holds or count), remedied, automatic])
    return np.mean(outcomes, axis=0)


def rows(index, sizes, runs):
    warnings.simplefilter("ignore", jc.CalibrationWarning)
    title, scenario, faults, remedy = SCENARIOS[index]
    lines, runs = [], runs // 5 if scenario.__name__.startswith("bootstrap") else runs
    for size in faults:
        figures = np.array([cell(scenario, n, size, runs) for n in sizes]).T
        cells = [
            " ".join(f"{value:.{digits}f}" for value in row)
            for row, digits in zip(figures, (2, 2, 2, 3, 3, 3), strict=True)
        ]
        shown = str(size).strip("()")
        cells = ["" if "nan" in each else each for each in (*cells[:4], remedy, *cells[4:])]
        lines.append(f"| {title} {shown} | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of the functions in scenarios.py; by default all")
    parser.add_argument("--runs", type=int, default=1000, help="a fifth of them for the bootstrap")
    parser.add_argument("--objects", type=int, nargs="+", default=[10, 50, 500])
    given = parser.parse_args()
    chosen = [k for k, (_, scenario, *_) in enumerate(SCENARIOS) if not given.names or scenario.__name__ in given.names]
    print(f"{given.runs} data sets for each figure. A cell has one figure for each n of {given.objects}.\n")
    print(
        "| Fault and its size | Plain coverage | Warned | More than once | Missed silently | Remedy | Its coverage "
        "| `remedied()` |\n" + "|---" * 8 + "|"
    )
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for found in [pool.submit(rows, k, given.objects, given.runs) for k in chosen]:
            print(found.result(), flush=True)
