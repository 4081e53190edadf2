"""``Covariance``, as users meet it."""

from collections.abc import Mapping, Sequence

import jax

from jaxcal.base import validate
from jaxcal.base.host import shielded
from jaxcal.base.types import Values
from jaxcal.calibration.data.covariances.family import Family
from jaxcal.calibration.data.covariances.serial import Serial
from jaxcal.calibration.data.covariances.written import UsersFunction, Written


@shielded
@jax.tree_util.register_pytree_node_class
class Covariance:
    """A covariance with parameters of its own, to be given as the ``cov`` of ``Readings`` or of an ``Instrument``.

    A fit estimates the parameters by restricted maximum likelihood, and its intervals allow for their uncertainty. The
    estimates are in ``Fit.components``, as in ``"y rho"``. An ``Instrument`` draws its errors with the values in
    ``start``, and each fit of them estimates those again.

    Args:
        function: a JAX function ``f(theta, level)``. theta is a dict like ``start``, and level (n,) holds the
            instrument's fitted true values. It gives the variances (n,) or the covariance (n, n) of the instrument's
            means, which adds to its other errors.
        start: a dict from each parameter's name to a rough value.
        bounds: a dict from a parameter's name to its (low, high), with None for no bound.

    Example:
        >>> counting = jc.Covariance(lambda theta, level: theta["gain"] * level, {"gain": 1.0}, {"gain": (0, None)})
        >>> fit = jc.fit([1, 2, 3, 4, 5, 6], jc.Readings([9.8, 20.5, 29.4, 40.9, 48.8, 61.1], cov=counting))
        >>> print(f"{fit.components['y gain']:.3f}")
        0.024
    """

    _family: Family

    def __init__(
        self,
        function: UsersFunction,
        start: Mapping[str, Values],
        bounds: Mapping[str, tuple[Values | None, Values | None]] | None = None,
    ) -> None:
        validate.require_float64()
        self._family = Written.checked(function, start, bounds)

    @staticmethod
    def serial(times: Values | None = None, *, sd: Values | None = None, rho: Values | None = None) -> "Covariance":
        """Errors that drift, with the covariance sd^2 rho^|t - t'|. A fit takes a time in proportion to the objects.

        Args:
            times: t, a number for each object, in any order. By default t counts the objects.
            sd: where the estimate of the standard deviation starts. A fit needs none, and an ``Instrument`` does.
            rho: the same for the correlation of two errors that are one unit of time apart.
        """
        validate.require_float64()
        return as_covariance(Serial.checked(times, sd, rho))

    def tree_flatten(self) -> tuple[tuple[Family], None]:
        return (self._family,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Family]) -> "Covariance":
        return as_covariance(children[0])

    def __repr__(self) -> str:
        if isinstance(self._family, Serial):
            return f"Covariance.serial({'' if self._family.times is None else 'times'})"
        return f"Covariance(a function of {', '.join(self._family.names)})"


def as_covariance(family: Family) -> Covariance:
    covariance = object.__new__(Covariance)
    covariance._family = family
    return covariance


def family_of(covariance: Covariance) -> Family:
    return covariance._family
