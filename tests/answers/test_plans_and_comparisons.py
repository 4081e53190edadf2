"""Plans, comparisons and simulations do not depend on units, on an offset of x, or on the order of the objects."""

import jax
import numpy as np
import pytest
from changes import ONE_UNIT, ORDER, SAME, TRUE, UNITS, Change, fit_of, replicates
from numpy.testing import assert_allclose
from samples import thorough

import jaxcal as jc

OFFSET = {"offset": Change(offset=2.0**20)}


def slope(change):
    return change.y_unit / change.x_unit


def experiment(change, b=1.0):
    x, y = jc.Instrument(0.1 * change.x_unit, 2), jc.Instrument(change.y(0.2), 2, u=change.y(0.05))
    return jc.Experiment(change.x(TRUE[change.order]), [change.y(0.5 - b * change.offset), b * slope(change)], x, y)


def expected(change):
    found = jc.expected(experiment(change)).predict(change.x(3.0))
    return [change.y_back(found.upper), 1 / found.dof]


def optimised(change):
    found = jc.design.optimize(experiment(change), change.x([0, 12]), "average", starts=4)
    return [np.sort(change.x_back(found.experiment.x_true)), found.efficiency, found.value / change.y_unit**2]


def allocated(change):
    found = jc.design.allocate(experiment(change), 200, "average", object_cost=5, objects=(3, 30))
    return [found.objects, found.readings, found.value / change.y_unit**2]


def cheapest(change):
    null, costs = {"b": slope(change)}, {"object_cost": 5, "objects": (3, 30), "simulations": 500}
    found = jc.design.cheapest(experiment(change, 1.06), power=0.8, null=null, **costs)
    return [found.objects, found.readings, found.value, found.simulated]


def passing_bablok(change):
    x, y = replicates(0)
    found = jc.passing_bablok(change.x(x[change.order]), change.y(y[change.order]))
    a, b = np.asarray(found.value)
    return [b, found.lower[1], found.upper[1], change.y_back(a + b * change.x(5.0))]


def degree(change):
    x, y = replicates(0, lambda x: x + 0.05 * x**2)
    found = jc.select_degree(change.x(x[change.order]), change.y(y[change.order]), 2)
    return [found.degree, found.table()["AICc"], found.table()["lack of fit p"]]


def many(change):
    xs, ys = (np.stack([replicates(seed)[k][change.order] for seed in (0, 2)]) for k in (0, 1))
    fits = jc.fit_many(change.x(xs), change.y(ys))
    return [change.y_back(fits.predict(change.x(3.0)).upper), fits.lack_of_fit().pvalue]


def bootstrap(change):
    found = jc.bootstrap(0, fit_of("stated", change), 64)
    return [np.asarray(found.confint(method="studentised").upper)[1] / slope(change), found.critical_value()]


def coverage(change):
    return [jc.coverage(0, experiment(change), 500, level=0.5).rate]


# A seed gives each row its errors, so another order of the objects is another draw.
ANSWERS = {
    expected: UNITS | OFFSET | ORDER,
    passing_bablok: ONE_UNIT | OFFSET | ORDER,
    many: UNITS | OFFSET | ORDER,
    degree: UNITS | OFFSET | ORDER,
    optimised: UNITS | OFFSET | ORDER,
    allocated: UNITS | OFFSET | ORDER,
    cheapest: UNITS | OFFSET | ORDER,
    bootstrap: UNITS | OFFSET,
    coverage: UNITS | OFFSET,
}


@pytest.mark.parametrize("answer", [*list(ANSWERS)[:3], *thorough(*list(ANSWERS)[3:])], ids=lambda each: each.__name__)
def test_an_answer_stays(answer):
    before = jax.tree.leaves(answer(SAME))
    assert all(np.isfinite(each).all() for each in before)
    for name, change in ANSWERS[answer].items():
        for place, (new, old) in enumerate(zip(jax.tree.leaves(answer(change)), before, strict=True)):
            assert_allclose(new, old, rtol=1e-6, atol=1e-6, err_msg=f"{name}, number {place}")
