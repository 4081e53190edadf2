"""``jaxcal design``."""

import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration.estimation.setup import Roles
from jaxcal.calibration.models import formula
from jaxcal.calibration.models.base import Model
from jaxcal.cli import output
from jaxcal.cli.arguments import UsageError, as_dict, given, refuse
from jaxcal.cli.experiments import Scenario, as_tables, read_scenario, write_toml
from jaxcal.design import Design, Plan, allocate, cheapest, optimize
from jaxcal.design.brief import instruments, is_true_ratio, with_counts
from jaxcal.simulation.experiment import Experiment, behaviours

OPTIONS = ("at", "budget", "cost", "spacing", "prior", "starts")
RESULTS = ("value", "baseline", "efficiency", "efficiency_bound", "cost", "baseline_cost")
OF_SIZE, OF_TARGET = ("object_cost", "run_cost", "objects"), ("width", "of", "power", "null", "level")
OF_PLAN = ("objects", "runs", "readings", "cost", "value", "simulated", "simulated_stderr")
OF_PLACES = ("bounds", "spacing", "prior", "starts", "candidates", "constraint", "add")


def run(arguments: Namespace) -> None:
    if len(arguments.cost or "..") != 2:
        raise UsageError("--cost takes two numbers, X,Y")
    scenario = read_scenario(arguments.source)
    if scenario.varied != [{}]:
        raise InputError(f"{arguments.source} has a [grid], and design improves one experiment: take it out")
    ((experiment, options),), criterion = scenario.grid, arguments.criterion or "D"
    if (predictors := experiment.model.predictors) > 1:
        refuse(arguments, ["save"], "with several predictors, which an experiment in TOML cannot hold: use --json")
    if arguments.bounds and len(arguments.bounds) != 2 * predictors:
        raise UsageError(
            "--bounds takes two numbers, LOW,HIGH" + f", for each of the {predictors} predictors" * (predictors > 1)
        )
    # A design is judged at the true parameters, and with the instruments' own sd.
    analysis = {name: value for name, value in options.items() if name != "bounds"}
    if "variance_ratio" in analysis and not is_true_ratio(experiment, analysis["variance_ratio"]):
        del analysis["variance_ratio"]
    found: Design | Plan
    if given(arguments, OF_SIZE + OF_TARGET):
        found, heading = _plan(arguments, experiment, analysis), ""
        content, options = output.fields(found, *OF_PLAN), found.options | options
    else:
        with output.working("searching"):
            start, keywords = _places(arguments, experiment)
            found = optimize(start, criterion=criterion, **given(arguments, OPTIONS) | keywords, **analysis)
        content = {
            "criterion": criterion,
            "bounds": np.ravel(keywords["bounds"]).tolist(),
            **output.fields(found, *RESULTS),
        }
        labels = Roles.of_curve(predictors + 1).labels
        extent = ", ".join(
            f"{x} from {low:g} to {high:g}" for x, (low, high) in zip(labels, keywords["bounds"], strict=False)
        )
        heading = f"Best design found for {experiment.model.equation}: criterion {criterion}, {extent}."
        if arguments.add is not None:
            heading += "\nThe given design has the new objects spread evenly. The cost is that of the new readings."
        # The search allows for an excess whenever there is one, and so must a simulation of its result.
        options = {"excess": True} | options if experiment.excess_sd else options
    tables = (
        as_tables(found.experiment, options)
        if predictors == 1
        else {"x_true": found.experiment.x_true, "y": {"replicates": np.asarray(found.experiment.y.replicates, int)}}
    )
    output.show(arguments.json, content | {"experiment": tables}, heading, repr(found))
    plot = partial(_plot, found, experiment, scenario)
    output.write_files(arguments, [arguments.source], save=lambda path: write_toml(path, tables), plot=plot)


def _places(arguments: Namespace, experiment: Experiment) -> tuple[Experiment, dict[str, Any]]:
    """The objects to place, and the keywords that say where."""
    x, keywords = np.asarray(experiment.x_true), dict[str, Any]()
    for name in ("candidates", "at"):
        if values := getattr(arguments, name):
            if len(values) % x[0].size:
                raise UsageError(f"--{name} takes {x[0].size} numbers for each place, one for each predictor")
            keywords[name] = np.reshape(values, (-1, *x.shape[1:]))
    known = keywords.get("candidates", x).reshape(-1, x[0].size)
    bounds = np.reshape(arguments.bounds or np.column_stack([known.min(axis=0), known.max(axis=0)]), (-1, 2))
    if arguments.constraint:
        keywords["constraint"] = _constraint(arguments.constraint, x[0].size)
    if arguments.add is None:
        return experiment, keywords | {"bounds": bounds}
    count, sides = validate.as_count("add", arguments.add), instruments(experiment)
    if any(np.ndim(leaf) for each in behaviours(experiment) for leaf in jax.tree.leaves(each.stated)):
        raise InputError("--add needs uncertainties that are the same for all objects, or follow their level")
    spread = np.linspace(bounds[:, 0], bounds[:, 1], count + 2)[1:-1].reshape(count, *x.shape[1:])
    start = with_counts(experiment, [round(np.median(side.replicates)) for side in sides], x_true=spread)
    return start, keywords | {"bounds": bounds, "existing": experiment}


def _constraint(conditions: list[str], predictors: int) -> Callable[[Array], Array]:
    """From inequalities between formulas in the predictors."""
    # A formula needs a parameter, and all the predictors.
    unused, rules = "+".join(["unused", *Roles.of_curve(predictors + 1).labels[:-1]]), []
    for text in conditions:
        if len(parts := re.split("([<>]=?)", text)) != 3:
            raise UsageError(f"--constraint is {text!r}: write one inequality, such as 'x1 + x2 <= 1'")
        sides = [formula(f"({side}) + 0 * ({unused})") for side in (parts[::2] if "<" in parts[1] else parts[::-2])]
        if any(side.names != ("unused",) or side.predictors != predictors for side in sides):
            raise UsageError(f"--constraint is {text!r}: it can name only the predictors")
        rules.append((sides, "=" in parts[1]))

    def holds(x: Array, sides: list[Model], may_equal: bool) -> Array:
        """Sides that differ by rounding alone are equal, as 0.1 + 0.2 and 0.3 are."""
        lower, upper = (side(x, jnp.zeros(1)) for side in sides)
        rounding = 1e-14 * (jnp.abs(lower) + jnp.abs(upper))
        return upper - lower >= -rounding if may_equal else upper - lower > rounding

    return lambda x: jnp.stack([holds(x, *rule) for rule in rules])


def _plan(arguments: Namespace, experiment: Experiment, analysis: dict[str, Any]) -> Plan:
    """The best size for a budget, or the cheapest that reaches a width or a power."""
    refuse(arguments, OF_PLACES, "where the size is chosen, which keeps the objects' pattern")
    keywords = given(arguments, ("cost", "at", *OF_SIZE)) | analysis
    if len(arguments.objects or ()) == 1:
        keywords["objects"] = arguments.objects[0]
    with output.working("searching"):
        if arguments.budget is not None:
            refuse(arguments, OF_TARGET, "with --budget")
            return allocate(experiment, arguments.budget, arguments.criterion or "D", **keywords)
        if arguments.width is None and arguments.power is None:
            raise UsageError("the size of a design follows from one of --budget, --width and --power")
        if arguments.width is not None and arguments.of is None:
            names = ", ".join(experiment.model.names)
            raise UsageError(f"--width needs --of: {names}, band, pointwise, predict or inverse")
        refuse(arguments, ["criterion"], "with --width or --power")
        keywords |= given(arguments, OF_TARGET) | {"null": as_dict("null", arguments.null)}
        return cheapest(experiment, **keywords)


def _plot(found: Design | Plan, given: Experiment, scenario: Scenario, path: str) -> None:
    from jaxcal.report import axes, figures, plot

    with figures.written_to(path) as (ax,):
        plot.design(found, ax, given=given)
        axes.name(ax, x=scenario.names.heading("x1" if given.model.predictors > 1 else "x"))
