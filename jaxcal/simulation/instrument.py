"""How an instrument reads, in a simulated experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.host import shielded
from jaxcal.base.labelled import Labels, labels_of, warn_of_order
from jaxcal.base.pytrees import dropped, pytree, static
from jaxcal.base.tracing import if_concrete, possibly
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.data.covariances.serial import Serial
from jaxcal.calibration.data.sides import Origin, Replicates, Side
from jaxcal.calibration.data.type_b import Dofs, HasStated, Stated
from jaxcal.core.numerics import safe_divide, safe_sqrt

# Errors that a fit is not told of.
FAULTS = ("sd_rel", "run_sd", "outlier_rate", "outlier_sd", "run_sd_rel", "power")
_STATED = ("u", "u_rel", "u_common", "u_rel_common", "cov", "u_dof", "variance_factors", "by_run")
KEYWORDS = ("sd", "replicates", *_STATED, "distribution", "dof", *FAULTS)


class Law(NamedTuple):
    """The shape of an instrument's errors."""

    name: str = "normal"
    dof: float | None = None


@pytree
@dataclass(frozen=True)
class Behaviour:
    """The checked arguments of an ``Instrument``."""

    sd: Numbers
    replicates: Numbers | int
    stated: Stated
    law: Law = static()
    replicated: bool = static()
    faults: Mapping[str, Numbers] = field(default_factory=dict)  # those of FAULTS that were given
    scatters: bool = dropped(False)  # it was given an sd. Where that is traced, its value cannot tell

    def keywords(self) -> dict[str, Any]:
        law = {} if self.law == Law() else {"distribution": self.law.name, "dof": self.law.dof}
        return {"sd": self.sd, "replicates": self.replicates} | dict(self.faults) | self.stated.keywords() | law

    @property
    def is_exact(self) -> bool:
        """Whether it is known to have no errors."""
        return not (self.replicated or self.faults or self.stated.has_terms or possibly(self.sd))

    @property
    def origin(self) -> Origin:
        """What its readings say of themselves."""
        return Origin(untold_scatter=self.scatters and not self.replicated)

    def reading_variance(self, levels: Numbers, factors: Numbers | int) -> Numbers:
        """That of one reading's own error, without outliers."""
        own = self.sd**2 * factors
        own = own * (levels**2) ** self.faults["power"] if "power" in self.faults else own
        return own + (self.faults["sd_rel"] * levels) ** 2 if "sd_rel" in self.faults else own

    def run_deviation(self, levels: Numbers, factors: Numbers | int, objects: Numbers) -> Numbers:
        """The standard deviation of a run's error, which follows the level as the fit is told that a reading's does."""
        if isinstance(self.stated.by_run, str):
            factors = jnp.ones_like(levels)
        elif self.stated.two_component:
            factors = safe_divide(self.reading_variance(levels, 1), jnp.mean(self.reading_variance(objects, 1)))
        return self.faults["run_sd"] * safe_sqrt(factors)

    def expected(self, true: Numbers) -> Side:
        """Its readings of objects at ``true`` if every error were zero, with the scatter that is expected."""
        if not self.replicated:
            return Side(true, None, self.stated, self.origin)
        counts = self.replicates + 0 * true[0]
        squares = (counts - 1) * self.reading_variance(true, self.stated.factors(true))
        return Side(true, Replicates(counts, squares, None), self.stated)


@shielded
@jax.tree_util.register_pytree_node_class
class Instrument(HasStated):
    """How an instrument reads, in a simulated experiment.

    Args:
        sd: the true standard deviation of one reading (type A). A fit is never told it, and can only estimate it from
            replicates or residuals; an uncertainty that the analyst knows is ``u``.
        replicates: readings of each object, one number or (n,).
        distribution: "normal", "rectangular" or "t", for all of its errors, always with the stated variances.
        dof: the degrees of freedom of "t", above 2.
        sd_rel: a further error of each reading, as a fraction of the level.
        run_sd: the standard deviation of an error that all readings in one column share. It follows the variance
            factors, unless ``by_run`` is "offset", "gain" or "both".
        run_sd_rel: that of a gain that they share, as a fraction of the level.
        outlier_rate: the chance that a reading has a further normal error.
        outlier_sd: that error's standard deviation.
        power: one reading has the standard deviation sd |level|^power. ``variance_factors="power"`` estimates it.

    ``u``, ``u_rel``, ``u_common``, ``u_rel_common``, ``cov``, ``variance_factors``, ``u_dof`` and ``by_run`` are as in
    ``Readings``, and say what the fit is told. With ``u_dof`` the uncertainty given here is the true one, and each fit
    is told an estimate of it with those degrees of freedom. A ``Covariance`` as ``cov`` draws errors with the values of
    its start, and each fit estimates them again. The arguments can be read back as attributes.
    """

    _behaviour: Behaviour
    _labels = Labels()  # of the objects, if an argument had any. JAX does not see them

    def __init__(
        self,
        sd: Values = 0.0,
        replicates: Values = 1,
        *,
        u: Values | None = None,
        u_rel: Values | None = None,
        u_common: Values | None = None,
        u_rel_common: Values | None = None,
        cov: Values | Covariance | None = None,
        variance_factors: Values | str | None = None,
        distribution: str = "normal",
        dof: float | None = None,
        u_dof: Dofs | None = None,
        by_run: bool | str = False,
        sd_rel: Values | None = None,
        run_sd: Values | None = None,
        outlier_rate: Values | None = None,
        outlier_sd: Values | None = None,
        run_sd_rel: Values | None = None,
        power: Values | None = None,
    ) -> None:
        validate.require_float64()
        warn_of_order(given := {name: value for name, value in locals().items() if name in KEYWORDS})
        rows = next((each.rows for each in map(labels_of, given.values()) if each.rows is not None), None)
        sd, replicates = validate.as_uncertainty("sd", sd), validate.as_finite("replicates", replicates)
        if sd.ndim:
            raise InputError("sd must be one number: let it vary between objects with variance_factors")
        validate.require("replicates", replicates, (replicates >= 1) & (replicates % 1 == 0), "it must be 1, 2, 3, ...")
        validate.as_choice("distribution", distribution, ("normal", "rectangular", "t"))
        if (distribution == "t") != (dof is not None) or (dof is not None and not 2 < dof < np.inf):
            raise InputError(f"dof is {dof!r}: distribution='t', and no other, needs a finite dof above 2")
        stated = Stated.checked(None, u, u_rel, u_common, u_rel_common, cov, variance_factors, u_dof, by_run)
        law = Law(distribution, None if dof is None else float(dof))
        replicated = possibly(replicates > 1)
        if stated.by_run and not replicated:
            raise InputError("by_run needs replicates, one in each run")
        faults = _checked_faults(sd_rel, run_sd, outlier_rate, outlier_sd, run_sd_rel, power)
        if isinstance(stated.covariance, Serial) and (stated.covariance.sd is None or stated.covariance.rho is None):
            raise InputError("an Instrument draws its errors, so give Covariance.serial their true sd and rho")
        scatters = any(possibly(size) for size in (sd, faults.get("sd_rel", 0)))
        behaviour = Behaviour(sd, replicates, stated, law, replicated, faults, scatters)
        vars(self).update(_behaviour=behaviour, _labels=Labels(rows))

    def tree_flatten(self) -> tuple[tuple[Behaviour], None]:
        return (self._behaviour,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Behaviour]) -> "Instrument":
        instrument = object.__new__(cls)
        vars(instrument).update(_behaviour=children[0])
        return instrument

    sd = property(lambda self: self._behaviour.sd)
    replicates = property(lambda self: self._behaviour.replicates)
    distribution = property(lambda self: self._behaviour.law.name)
    dof = property(lambda self: self._behaviour.law.dof)
    sd_rel = property(lambda self: self._behaviour.faults.get("sd_rel"))
    run_sd = property(lambda self: self._behaviour.faults.get("run_sd"))
    run_sd_rel = property(lambda self: self._behaviour.faults.get("run_sd_rel"))
    outlier_rate = property(lambda self: self._behaviour.faults.get("outlier_rate"))
    outlier_sd = property(lambda self: self._behaviour.faults.get("outlier_sd"))
    power = property(lambda self: self._behaviour.faults.get("power"))

    @property
    def _stated(self) -> Stated:
        return self._behaviour.stated

    def replace(self, **changes: Any) -> "Instrument":
        """A copy in which the keywords of ``Instrument`` that are in ``changes`` have those values."""
        return Instrument(**(self._behaviour.keywords() | changes))

    def __repr__(self) -> str:
        given = (f"{name}={shortened(value)}" for name, value in self._behaviour.keywords().items())
        return f"Instrument({', '.join(given)})"


def _checked_faults(*values: Values | None) -> dict[str, Numbers]:
    given = ((name, value) for name, value in zip(FAULTS, values, strict=True) if value is not None)
    checks = dict.fromkeys(FAULTS, validate.as_uncertainty) | {"power": validate.as_finite}
    faults = {name: validate.one_number(name, checks[name](name, value)) for name, value in given}
    if ("outlier_rate" in faults) != ("outlier_sd" in faults):
        raise InputError("outlier_rate and outlier_sd go together: give both")
    if (rate := faults.get("outlier_rate")) is not None:
        validate.require("outlier_rate", rate, rate <= 1, "it is a probability, not a percentage")
    return faults


def behaviour_of(instrument: Instrument) -> Behaviour:
    return instrument._behaviour


def for_objects(instrument: Instrument, count: int) -> Instrument:
    """Ready for this number of objects, or a refusal."""
    stated = instrument._stated.for_objects(count)
    if stated is instrument._stated:
        return instrument
    ready = Instrument.tree_unflatten(None, [replace(instrument._behaviour, stated=stated)])
    vars(ready).update(_labels=instrument._labels)
    return ready


@if_concrete()
def _numbers_of(array: Numbers) -> str:
    return np.array2string(np.asarray(array), separator=", ", threshold=20, formatter={"all": "{:g}".format})


def shortened(value: object) -> str:
    return (isinstance(value, np.ndarray | jax.Array) and _numbers_of(value)) or repr(value)
