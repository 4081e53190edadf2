"""Print a digest of each of many programs, to show that a rewrite has left them as they were.

Run it before and after, and compare the two outputs. A digest follows the flow of the data, so it does not depend on
names, on the order of independent operations, or on operations whose results nothing uses.
"""

import functools
import hashlib
import re

import jax
import numpy as np
from combinations import stored_cases
from jax.extend.core import Literal

import jaxcal as jc
from jaxcal.calibration.estimation.solved import estimate_plainly
from jaxcal.calibration.result import solved_of
from jaxcal.simulation import runner
from jaxcal.simulation.covering import judging
from jaxcal.simulation.grids import points_of
from jaxcal.simulation.schedules import make_schedule

COMMUTATIVE = {"add", "mul", "and", "or", "max", "min"}
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def digest(*parts):
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def of_value(value):
    array = np.asarray(jax.random.key_data(value) if "key" in str(getattr(value, "dtype", "")) else value)
    return digest(array.dtype, array.shape, array.tobytes())


def of_parameter(value):
    if hasattr(value, "eqns"):
        return flow(value, tuple(f"input {k}" for k in range(len(getattr(value, "jaxpr", value).invars))))
    if isinstance(value, tuple | list):
        return [of_parameter(each) for each in value]
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def of_loop(parameters, inputs):
    """What a loop closes over is known by where it comes from, and not by its place among the arguments."""
    for_test, for_body = parameters["cond_nconsts"], parameters["body_nconsts"]
    start = inputs[for_test + for_body :]
    state = tuple(digest("state", k, start) for k in range(len(start)))
    test = flow(parameters["cond_jaxpr"], inputs[:for_test] + state)
    return digest("while", test, flow(parameters["body_jaxpr"], inputs[for_test : for_test + for_body] + state))


def of_scan(parameters, inputs):
    constants = parameters["num_consts"]
    state = tuple(digest("state", k, inputs[constants:]) for k in range(len(inputs) - constants))
    body = flow(parameters["jaxpr"], inputs[:constants] + state)
    return digest("scan", parameters["length"], parameters["reverse"], body)


def of_equation(equation, inputs):
    name, parameters = equation.primitive.name, equation.params
    if name in COMMUTATIVE:
        inputs = tuple(sorted(inputs))
    if name in CALLS:
        return flow(parameters[CALLS[name]], inputs)
    if name == "while":
        whole = of_loop(parameters, inputs)
    elif name == "cond":
        whole = digest(name, inputs[0], [flow(branch, inputs[1:]) for branch in parameters["branches"]])
    elif name == "scan" and "num_consts" in parameters:
        whole = of_scan(parameters, inputs)
    else:
        whole = digest(name, inputs, [(key, of_parameter(value)) for key, value in sorted(parameters.items())])
    return [digest(whole, k, str(each.aval)) for k, each in enumerate(equation.outvars)]


@functools.cache
def flow(program, inputs):
    """A digest for each of a program's results, from those of its inputs."""
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= zip(jaxpr.constvars, map(of_value, getattr(program, "consts", ())), strict=False)

    def read(variable):
        return of_value(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, of_equation(equation, tuple(map(read, equation.invars))), strict=True)
    return tuple(map(read, jaxpr.outvars))


def show(name, function, *arguments):
    try:
        outcome = digest(of_parameter(jax.make_jaxpr(function)(*arguments)))
    except jc.InputError:
        outcome = "refused"
    flow.cache_clear()
    print(outcome, name, flush=True)


def of_fit(case, number):
    def answers(*data):
        fit = case.fit(*data)
        return fit.params, fit.cov_adjusted, fit.passes, fit.confint(), fit.test(fit.params)

    def seldom(*data):
        fit = case.fit(*data)
        plain = estimate_plainly(solved_of(fit).setup)
        return plain.params, plain.solution.status, fit.chi2_at(fit.params), fit.confint(method="profile")

    def at_new_values(*data):
        fit = case.fit(*data)
        return fit.band(2.0), fit.predict(2.0), fit.predict_multiple(2.0), fit.inverse(9.0)

    show(f"fit {case}", answers, *case.data())
    if number % 4 == 0:
        show(f"others {case}", seldom, *case.data())
        show(f"new values {case}", at_new_values, *case.data())
    if number % 8 == 0:
        show(f"gradient {case}", jax.grad(lambda *data: case.fit(*data).stderr[-1], -1), *case.data())


def of_study(name, experiment, interval, **options):
    key = jax.random.key(0)
    schedule = make_schedule(key, points_of(experiment, options), 10**6, "float64", False)
    jobs, size = schedule.jobs_for(0, [schedule.prepare(judging(interval, 0.95, None))])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *jobs)
    for platform in ("cpu", "gpu"):
        plan = runner.make_plan(size, platform, memory=2**33, blocks=4)
        work = runner.make_work([0], 10**6, plan.block, 0, plan.capacity)
        show(f"{name} on a {platform}", functools.partial(runner.run_blocks, plan), stacked, key, work)
    show(f"{name}, traced", lambda key: jc.coverage(key, experiment, 100, interval=interval, **options).rate, key)


if __name__ == "__main__":
    line = jc.Experiment(np.linspace(1, 10, 6), [1.0, 2.0], jc.Instrument(0.1, 3), jc.Instrument(0.2, 3))
    of_study("study", line, "region")
    of_study("study of an excess", line.replace(excess_sd=0.5), "predict", excess=True)
    for number, case in enumerate(stored_cases()):
        of_fit(case, number)
