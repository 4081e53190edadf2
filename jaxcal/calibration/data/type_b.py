"""The stated (type B) uncertainties of one instrument, shared by real readings and simulated ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import argument
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.results import GivesCopies
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.data.covariances.family import Family
from jaxcal.calibration.data.covariances.power import Power
from jaxcal.calibration.data.covariances.public import Covariance, as_covariance, family_of
from jaxcal.calibration.data.rows import rows_of
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.terms import Common, Full, Pointwise, Term


class Form(NamedTuple):
    relative: bool
    common: bool


FORMS = {
    "u": Form(relative=False, common=False),
    "u_rel": Form(relative=True, common=False),
    "u_common": Form(relative=False, common=True),
    "u_rel_common": Form(relative=True, common=True),
}


Dofs = Values | Mapping[str, Values]
Level = TypeVar("Level", Array, np.ndarray, Numbers)
PROPORTIONAL, TWO_COMPONENT, POWER = RULES = "proportional", "two-component", "power"

# The errors that a run's readings share, for each value of ``by_run``. That of True follows a reading's own sd.
RUNS, RUN_OFFSET, RUN_GAIN = "runs", "run offset", "run gain"
RUN_ERRORS: dict[bool | str, tuple[str, ...]] = {
    False: (),
    True: (RUNS,),
    "offset": (RUN_OFFSET,),
    "gain": (RUN_GAIN,),
    "both": (RUN_OFFSET, RUN_GAIN),
}


def is_common(name: str) -> bool:
    return name in FORMS and FORMS[name].common


def interpolate(level: Array, objects: Numbers, values: Numbers) -> Array:
    """A number that was stated for each object, at a new level: linear between objects and constant beyond them."""
    if np.ndim(values) == 0:
        return jnp.asarray(values)
    order = jnp.argsort(objects)
    low, width = (measure(jax.lax.stop_gradient(objects)) for measure in (jnp.min, jnp.ptp))
    return jnp.interp(safe_divide(level - low, width), safe_divide(objects[order] - low, width), values[order])


def _checked_dofs(u_dof: Dofs | None, given: Mapping[str, Numbers]) -> dict[str, Numbers] | None:
    if u_dof is None:
        return None
    dofs, terms = {}, (*FORMS, "cov")
    for name, dof in (u_dof if isinstance(u_dof, Mapping) else {"u": u_dof}).items():
        if name not in terms:
            raise InputError(argument("u_dof") + f" names {name!r}: it must name some of {', '.join(terms)}")
        if name not in given:
            example = next((other for other in terms if other in given), "u_rel")
            raise InputError(
                argument("u_dof")
                + f" is for {name}, which is not given. For another term, write u_dof={{{example!r}: 9}} (in the "
                f"command, {example}=9)"
            )
        dof = dofs[name] = validate.as_float("u_dof", dof)
        validate.require("u_dof", dof, dof > 0, "it must be positive; use inf for an uncertainty that is known")
        if dof.ndim and (name == "cov" or is_common(name)):
            raise InputError(
                argument("u_dof") + f" of {name} has shape {dof.shape}: that is one estimate, so give one number"
            )
    return dofs or None


@pytree
@dataclass(frozen=True)
class Stated:
    """The type B terms and the variance factors. Each is None, a number, or an (n,) array; ``cov`` is (n, n)."""

    u: Numbers | None = None
    u_rel: Numbers | None = None
    u_common: Numbers | None = None
    u_rel_common: Numbers | None = None
    cov: Numbers | None = None
    variance_factors: Numbers | None = None
    dofs: dict[str, Numbers] | None = None  # of the terms that have a finite number, each () or (n,)
    covariance: Family | None = None  # if ``cov`` was given as a ``Covariance``
    rule: str | None = static(None)  # for the variance factors: one of RULES
    by_run: bool | str = static(False)  # one of RUN_ERRORS
    # Its function stands for scatter that only the residuals showed, and that may be another instrument's.
    is_unassigned: bool = static(False)

    @property
    def run_errors(self) -> tuple[str, ...]:
        return RUN_ERRORS[self.by_run]

    @property
    def proportional(self) -> bool:
        return self.rule == PROPORTIONAL

    @property
    def two_component(self) -> bool:
        return self.rule == TWO_COMPONENT

    @property
    def is_power(self) -> bool:
        return self.rule == POWER

    @property
    def has_function(self) -> bool:
        """Whether a part of the covariance is not linear in what the fit estimates."""
        return self.is_power or self.covariance is not None

    @property
    def families(self) -> list[Family]:
        return [Power()] * self.is_power + ([] if self.covariance is None else [self.covariance])

    def dof_of(self, name: str) -> Numbers | None:
        return (self.dofs or {}).get(name)

    @classmethod
    def checked(
        cls,
        rows: int | None,
        u: Values | None = None,
        u_rel: Values | None = None,
        u_common: Values | None = None,
        u_rel_common: Values | None = None,
        cov: Values | Covariance | None = None,
        variance_factors: Values | str | None = None,
        u_dof: Dofs | None = None,
        by_run: bool | str = False,
    ) -> "Stated":
        """Refuse what is wrong with concrete arguments. ``rows`` is None while the number of objects is unknown."""
        sizes = zip(FORMS, (u, u_rel, u_common, u_rel_common), strict=True)
        given = {name: validate.as_uncertainty(name, size) for name, size in sizes if size is not None}
        by_run = by_run if isinstance(by_run, str) else validate.as_flag("by_run", by_run)
        if by_run not in RUN_ERRORS:
            raise InputError(
                argument("by_run") + f" is {by_run!r}: it must be True or False, or 'offset', 'gain' or 'both'"
            )
        rule = None
        if isinstance(variance_factors, str):
            rule = validate.as_choice("variance_factors", variance_factors, RULES)
        elif variance_factors is not None:
            factors = given["variance_factors"] = validate.as_finite("variance_factors", variance_factors)
            validate.require("variance_factors", factors, factors >= 0, "it cannot be negative")
            if by_run:
                validate.require("variance_factors", factors, factors > 0, "with by_run it must be positive")
        family = family_of(cov) if isinstance(cov, Covariance) else None
        if family is not None and isinstance(u_dof, Mapping) and "cov" in u_dof:
            raise InputError(
                argument("u_dof") + " names cov, whose uncertainty the fit estimates for a Covariance: leave it out"
            )
        if callable(cov):
            raise InputError("cov is a function: give it as Covariance(function, start)")
        if cov is not None and family is None:
            validate.require_room_for_dense("cov", cov)
            cov = validate.as_float("cov", cov)
            given["cov"] = validate.as_covariance("cov", cov, rows or (len(cov) if cov.ndim else 1))
        stated = cls(
            **given, dofs=_checked_dofs(u_dof, given), covariance=family, rule=rule, by_run=by_run, is_unassigned=False
        )
        return stated if rows is None else stated.for_objects(rows)

    def for_objects(self, rows: int) -> "Stated":
        """Ready for this number of objects, or a refusal."""
        for name in (*FORMS, "variance_factors"):
            if (size := getattr(self, name)) is not None:
                validate.per_row(name, size, rows)
        for dof in (self.dofs or {}).values():
            validate.per_row("u_dof", dof, rows)
        if self.cov is not None and len(self.cov) != rows:
            raise InputError(f"cov has the wrong size: its shape is {self.cov.shape} and must be ({rows}, {rows})")
        return self if self.covariance is None else replace(self, covariance=self.covariance.for_objects(rows))

    def sizes(self) -> dict[str, Numbers]:
        return {name: size for name in FORMS if (size := getattr(self, name)) is not None}

    def uncertainties(self) -> list[Numbers]:
        return [*self.sizes().values(), *([] if self.cov is None else [self.cov])]

    def keywords(self) -> dict[str, Any]:
        """The arguments that make these terms."""
        cov = self.cov if self.covariance is None else as_covariance(self.covariance)
        others: dict[str, object] = {"cov": cov, "variance_factors": self.rule or self.variance_factors}
        others |= {"u_dof": self.dofs["u"] if self.dofs and set(self.dofs) == {"u"} else self.dofs}
        others |= {"by_run": self.by_run or None}
        return self.sizes() | {name: value for name, value in others.items() if value is not None}

    @property
    def has_terms(self) -> bool:
        return not (self.u is self.u_rel is self.u_common is self.u_rel_common is self.cov is self.covariance is None)

    @property
    def is_relative(self) -> bool:
        relative = self.rule, self.u_rel, self.u_rel_common
        follows_level = self.covariance is not None and self.covariance.follows_level
        return any(each is not None for each in relative) or RUN_GAIN in self.run_errors or follows_level

    def is_valid(self) -> Array:
        """For traced arguments, which could not be refused."""
        tests = [(size >= 0) & jnp.isfinite(size) for size in self.sizes().values()]
        tests += [] if self.variance_factors is None else [self.variance_factors >= 0]
        tests += [dof > 0 for dof in (self.dofs or {}).values()]
        tests += [] if self.cov is None else [jnp.isfinite(self.cov)]
        return jnp.all(jnp.array([jnp.all(test) for test in tests], bool))

    def factors(self, level: Level) -> Level:
        """c_i: one reading's type A variance over sigma squared. Factors that are estimated count as 1 here."""
        if self.proportional:
            return level * level
        ones = np.ones(level.shape, level.dtype) if isinstance(level, np.ndarray | np.generic) else jnp.ones_like(level)
        return ones if self.variance_factors is None else ones * self.variance_factors

    def terms(self, level: Array, variable: int, label: str) -> list[Term]:
        """The covariance terms for objects at ``level`` (n,)."""
        terms: list[Term] = []
        for name, size in self.sizes().items():
            u = level * size if FORMS[name].relative else jnp.broadcast_to(size, level.shape)
            term = Common(u, variable) if FORMS[name].common else Pointwise(u**2, variable, variable)
            terms.append(replace(term, name=f"{label} {name}"))
        if self.cov is not None:
            terms.append(Full(jnp.asarray(self.cov), variable, variable, name=f"{label} cov"))
        return terms

    def independent_variance(self, level: Level) -> Level:
        """From u, u_rel and the diagonal of cov, (n,)."""
        total = 0 * level if self.u is None else self.u * self.u
        if self.cov is not None:
            total = total + self.cov.diagonal()
        elif not total.ndim:
            total = total + 0 * level
        return cast(Level, total if self.u_rel is None else total + (self.u_rel * level) ** 2)

    def sizes_at(self, level: Array, objects: Numbers) -> dict[str, Array]:
        """Each term's standard uncertainty for a new reading at ``level``, given the levels of the objects."""
        sizes = {
            name: interpolate(level, objects, size) * (level if FORMS[name].relative else 1)
            for name, size in self.sizes().items()
        }
        return (
            sizes if self.cov is None else sizes | {"cov": interpolate(level, objects, safe_sqrt(self.cov.diagonal()))}
        )

    def factor_at(self, level: Array, objects: Numbers) -> Array:
        """The variance factor of such a reading."""
        if self.variance_factors is None:
            return self.factors(level)
        return interpolate(level, objects, safe_sqrt(self.variance_factors)) ** 2

    def take(self, rows: Numbers) -> "Stated":
        if self.covariance is not None:
            return replace(replace(self, covariance=None).take(rows), covariance=self.covariance.take(rows))
        return jax.tree.map(lambda value: rows_of(value, rows, square=True), self)


class HasStated(GivesCopies):
    """Read access to the type B arguments."""

    @property
    def _stated(self) -> Stated:
        raise NotImplementedError

    u = property(lambda self: self._stated.u)
    u_rel = property(lambda self: self._stated.u_rel)
    u_common = property(lambda self: self._stated.u_common)
    u_rel_common = property(lambda self: self._stated.u_rel_common)
    cov = property(lambda self: self._stated.keywords().get("cov"))
    variance_factors = property(lambda self: self._stated.keywords().get("variance_factors"))
    u_dof = property(lambda self: self._stated.keywords().get("u_dof"))
    by_run = property(lambda self: self._stated.by_run)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed: use .replace({name}=...)")
