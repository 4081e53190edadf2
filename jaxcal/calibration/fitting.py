"""``fit`` and ``fit_implicit``: check the arguments, run the estimator, and raise if a concrete fit fails."""

from collections.abc import Sequence
from typing import cast

from jaxcal.base.labelled import Labels
from jaxcal.base.types import Parameters, Values
from jaxcal.calibration.arguments import (
    Function,
    Given,
    Predictors,
    labels_of_curve,
    setup_of_constraint,
    setup_of_curve,
)
from jaxcal.calibration.estimation.options import FIT_OPTIONS, FitOptions, Limits, Sandwiching
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.models import line
from jaxcal.calibration.result import Fit
from jaxcal.calibration.solving import solve_or_raise
from jaxcal.runtime.devices import entry_point


def fit_setup(setup: Setup, labels: Labels | None = None) -> Fit:
    labels = labels or Labels()
    return Fit(solve_or_raise(setup, labels), labels)


@entry_point
def fit(
    x: Predictors,
    y: Given,
    model: Function = line,
    *,
    start: Parameters | None = None,
    fixed: Parameters | None = None,
    corr_xy: Values | None = None,
    cov_xy: Values | None = None,
    variances: str = "pooled",
    rescale: bool = False,
    excess: bool | str = False,
    second_order: bool = False,
    relative_to: str | None = None,
    paired: bool = False,
    variance_ratio: Values | None = None,
    bounds: Limits | None = None,
    sandwich: Sandwiching = False,
    wald: bool = False,
) -> Fit:
    """Fit y = f(x; params) to the true values behind two instruments' readings.

    A side with no uncertainty and no replicates is exact; if both are, y's variance comes from the residuals.
    On concrete input a fault raises ``InputError`` and a failure ``FitError``. Under ``jit``, ``vmap`` or ``grad``
    the result carries a ``status`` instead, and holds NaN where that is not zero. Data that gravely break the
    fit's assumptions give a ``CalibrationWarning``; ``Fit.warnings`` lists the milder signs too.

    Args:
        x: the instrument being calibrated, as ``Readings`` or as their values. For several predictors, a list with
            one ``Readings`` for each: a function then gets a vector x, and ``line`` is linear in all of them.
        y: the reference, likewise. Either may be an ``Interval``, such as the predictions of another calibration.
        model: one of ``jaxcal.models``, or any JAX function ``f(x, params)`` of one point.
        start: rough parameters (p,), which a function or formula needs. A dict also names a function's parameters.
        fixed: a dict from a parameter's name or index to the value at which it is held.
        corr_xy: the correlation of each point's stated x and y errors (u, u_rel, the diagonal of cov), () or (n,).
        cov_xy: the covariance of x's and y's means, for each point (n,), or in full (n, n) with x along the rows.
        variances: "pooled" estimates the type A variances from the replicates; "minque" uses the residuals too.
        rescale: the stated uncertainties are known up to one factor, which the residuals give.
        excess: estimate the objects' scatter about the curve that the uncertainties do not explain. With
            "relative" it is a fraction of the level.
        second_order: allow for noise in x that is not small beside the spread of the objects, or the curve's bend.
        relative_to: take relative errors at the "observed" means or at the "fitted" true values. By default they are
            observed, unless the fit has a relative excess or two-component variance factors.
        paired: the two instruments' replicates in the same column were taken together, and may be correlated.
        variance_ratio: the variance of one reading of y over that of one of x, if it is known: Deming regression.
        bounds: a dict from a parameter's name or index to its (low, high), with None for no bound.
        sandwich: take the parameters' covariance from the residuals. True allows for unequal scatter, "serial" also for
            drift in the order of the objects, and a label for each object for errors that such a group shares.
        wald: take the estimated variances as known. All intervals and tests then use the normal law, without Kenward
            and Roger's adjustment. They are too narrow in small samples, and are meant for comparisons.

    Returns:
        A ``Fit``.

    Example:
        >>> x = jc.Readings([[1.02, 0.97], [2.05, 1.96], [2.95, 3.02], [4.04, 3.99]])  # two replicates of each
        >>> y = jc.Readings([3.1, 4.9, 7.0, 9.1], u=0.1)
        >>> jc.fit(x, y).params.round(2).tolist()
        [1.02, 2.0]
    """
    options = cast(FitOptions, {name: value for name, value in locals().items() if name in FIT_OPTIONS})
    return fit_setup(setup_of_curve(x, y, model, **options), labels_of_curve(x, y))


@entry_point
def fit_implicit(
    constraint: Function,
    variables: Sequence[Given],
    start: Parameters,
    *,
    cov: Values | None = None,
    rescale: bool = False,
    fixed: Parameters | None = None,
    second_order: bool = False,
    relative_to: str | None = None,
    bounds: Limits | None = None,
    sandwich: Sandwiching = False,
    wald: bool = False,
) -> Fit:
    """Fit the parameters for which ``constraint(z, params)`` is zero at the true z of every point.

    Args:
        constraint: a JAX function of one point's d variables (d,) and the parameters (p,), returning one value or c.
        variables: d ``Readings`` (or their values) of the same n objects.
        start: rough parameters, (p,) or a dict that names them.
        cov: an added joint covariance (d n, d n), stacked variable by variable.
        rescale: the uncertainties are known up to one factor, which the residuals give.
        fixed: a dict from a parameter's name or index to the value at which it is held.
        second_order: as in ``fit``.
        relative_to: as in ``fit``.
        bounds: as in ``fit``.
        sandwich: as in ``fit``.
        wald: as in ``fit``.

    Returns:
        A ``Fit``, which has no band, predictions or inverse.
    """
    options = cast(FitOptions, {name: value for name, value in locals().items() if name in FIT_OPTIONS})
    return fit_setup(setup_of_constraint(constraint, variables, cov, **options))
