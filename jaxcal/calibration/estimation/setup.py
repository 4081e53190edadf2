"""Everything that defines a fit."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcal.base.messages import Message, Option, flag_for
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.tracing import namespace, possibly
from jaxcal.base.types import Numbers
from jaxcal.calibration.data.covariances.serial import Serial
from jaxcal.calibration.data.rows import rows_of
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.estimation.inferences import Inference, inference_for
from jaxcal.calibration.estimation.options import METHODS, Options
from jaxcal.calibration.models.base import Model

if TYPE_CHECKING:
    from jaxcal.calibration.estimation.components.base import Component

# As the value of advice for ``cov``, this stands for ``Covariance.serial()``.
SERIAL = "serial"


class Roles(NamedTuple):
    """What each variable is. A curve gives its response from its predictors; a constraint treats all alike."""

    labels: tuple[str, ...]
    predictors: tuple[int, ...] = ()
    response: int | None = None

    @classmethod
    def alike(cls, count: int) -> "Roles":
        return cls(tuple(f"z{k}" for k in range(count)))

    @classmethod
    def of_curve(cls, count: int) -> "Roles":
        """For ``count`` variables, of which the response is the last."""
        predictors = tuple(range(count - 1))
        return X_AND_Y if count == 2 else cls((*(f"x{k + 1}" for k in predictors), "y"), predictors, count - 1)


X_AND_Y = Roles(("x", "y"), predictors=(0,), response=1)


def default_levels(sides: tuple[Side, ...], excess: object, variance_ratio: object) -> str:
    """The papers take relative errors at the observed means. Components that they do not have avoid that bias."""
    for stated in (side.stated for side in sides):
        is_estimated = stated.two_component or any(family.follows_level for family in stated.families)
        if is_estimated or (stated.proportional and variance_ratio is not None):
            return "fitted"
    return "fitted" if excess == "relative" else "observed"


@pytree
@dataclass(frozen=True)
class Setup:
    sides: tuple[Side, ...]  # one for each variable
    model: Model
    start: Numbers | None = None  # (p,)
    fixed: Numbers | None = None  # the values of the parameters in options.fixed
    corr_xy: Numbers | None = None  # () or (n,)
    cov_xy: Numbers | None = None  # (n,) or (n, n)
    cov: Numbers | None = None  # of an implicit fit's variables, (d n, d n)
    present: Numbers | None = None  # (n,), unless all objects are. See ``only``
    bounds: Numbers | None = None  # the lowest and the highest values of the parameters, (2, p)
    variance_ratio: Numbers | None = None  # one reading's type A variance of y over that of x
    groups: Numbers | None = None  # (n,): the numbers of the labels that ``sandwich`` gave, from 0
    options: Options = static(Options())
    roles: Roles = static(X_AND_Y)
    components: tuple["Component", ...] = static(None)  # the variances that it estimates, from ``with_components``

    @property
    def inference(self) -> Inference:
        return inference_for(self.options)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.roles.labels

    @property
    def is_curve(self) -> bool:
        return self.roles.response is not None

    @property
    def predictors(self) -> tuple[int, ...]:
        return self.roles.predictors

    @property
    def predictor(self) -> int:
        """Of a curve that has only one."""
        (only,) = self.roles.predictors
        return only

    @property
    def response(self) -> int:
        assert self.roles.response is not None
        return self.roles.response

    @property
    def x(self) -> Side:
        return self.sides[self.predictor]

    @property
    def y(self) -> Side:
        return self.sides[self.response]

    @property
    def means(self) -> tuple[Numbers, ...]:
        return tuple(side.mean for side in self.sides)

    @property
    def free(self) -> tuple[int, ...]:
        return tuple(k for k in range(len(self.model.names)) if k not in self.options.fixed)

    @property
    def rows(self) -> int:
        """The length of the arrays, with any absent objects."""
        return self.sides[0].mean.shape[-1]

    @property
    def count(self) -> Numbers | int:
        """The number of objects."""
        return self.rows if self.present is None else self.present.sum(dtype=self.sides[0].mean.dtype)

    @property
    def redundancy(self) -> Numbers | int:
        return self.count * self.model.outputs - len(self.free)

    @property
    def has_stated(self) -> bool:
        return self.cov is not None or any(side.stated.has_terms for side in self.sides)

    @property
    def has_replicates(self) -> bool:
        return any(side.replicates is not None for side in self.sides)

    @property
    def has_function(self) -> bool:
        """Whether a part of the covariance is not linear in what the fit estimates."""
        return any(side.stated.has_function for side in self.sides)

    @property
    def has_serial(self) -> bool:
        return any(isinstance(side.stated.covariance, Serial) for side in self.sides)

    @property
    def has_tying_function(self) -> bool:
        return any(family.ties_objects for side in self.sides for family in side.stated.families)

    @property
    def has_exact_x(self) -> bool:
        return self.is_curve and all(self.sides[k].is_exact for k in self.predictors) and self.variance_ratio is None

    @property
    def takes_frame(self) -> bool:
        """A frame mixes the parameters, so none of them may be held or bounded."""
        return (
            self.model.automatic_start and self.model.predictors == 1 and not self.options.fixed and self.bounds is None
        )

    @property
    def is_curved(self) -> bool:
        """Whether the model may bend in a variable that is uncertain."""
        return not (self.has_exact_x or self.model.straight)

    @property
    def has_noisy_line(self) -> bool:
        """Whether it fits the slope of a line whose x is uncertain."""
        return self.model.straight and not self.has_exact_x and len(self.model.names) - 1 not in self.options.fixed

    @property
    def is_least_squares(self) -> bool:
        """Whether one step reaches the only minimum at any variances, so that no descent is needed."""
        return self.model.linear and not (self.is_curved or self.has_noisy_line)

    @property
    def is_relative(self) -> bool:
        """Whether any error follows the level."""
        return self.options.excess == "relative" or any(side.stated.is_relative for side in self.sides)

    @property
    def has_matrix(self) -> bool:
        """Whether a dense matrix ties the objects' errors together."""
        families = (side.stated.covariance for side in self.sides if side.stated.covariance)
        stated = any(side.stated.cov is not None for side in self.sides) or any(each.is_dense for each in families)
        return stated or self.cov is not None or (self.cov_xy is not None and self.cov_xy.ndim == 2)

    def take(self, rows: Numbers) -> "Setup":
        """The same fit of the given objects, of which some may be repeated."""
        stacked = (
            rows
            if self.cov is None
            else namespace(rows).concatenate([rows + k * self.rows for k in range(len(self.sides))])
        )
        return replace(
            self,
            sides=tuple(side.take(rows) for side in self.sides),
            corr_xy=rows_of(self.corr_xy, rows),
            cov_xy=rows_of(self.cov_xy, rows, square=True),
            cov=rows_of(self.cov, stacked, square=True),
            groups=rows_of(self.groups, rows),
            present=rows_of(self.present, rows),
        )

    def only(self, present: Numbers) -> "Setup":
        """The same fit without the objects at which ``present`` (n,) is false, in arrays of the same shape.

        Each absent object becomes a copy of the one before it, so it is finite and changes no range or interpolation.
        """
        present = present if self.present is None else present & self.present
        rows = lax.cummax(jnp.where(present, jnp.arange(self.rows), jnp.argmax(present)))
        return replace(self.take(rows), present=present)

    def padded(self, rows: int) -> "Setup":
        """The same fit in arrays with this number of rows."""
        longer = self.take(np.arange(rows).clip(max=self.rows - 1))
        present = np.arange(rows) < self.rows
        return replace(longer, present=present if longer.present is None else present & longer.present)

    def keywords(self) -> dict[str, Any]:
        """Those of ``fit`` that repeat the analysis of these sides, where they are not the default."""
        options = self.options
        default = Options()
        chosen = {name: getattr(options, name) for name in METHODS if getattr(options, name) != getattr(default, name)}
        if default_levels(self.sides, options.excess, self.variance_ratio) != default.relative_to:
            chosen["relative_to"] = options.relative_to
        held = zip(options.fixed, () if self.fixed is None else self.fixed, strict=True)
        valued = {
            "sandwich": self.groups,
            "variance_ratio": self.variance_ratio,
            "bounds": None if self.bounds is None else self.named_bounds(),
            "fixed": {self.model.names[k]: value for k, value in held} or None,
        }
        return chosen | {name: value for name, value in valued.items() if value is not None}

    def flag_side(self, variable: int) -> str | None:
        """The end of the flags for a variable's readings. The command has them only for y and the first x."""
        if not self.is_curve:
            return None
        return {self.predictors[0]: "x", self.response: "y"}.get(variable)

    def option(self, name: str, value: bool | str, *variables: int) -> Message:
        """Advice to give a keyword to the fit, or to the ``Readings`` of some ``variables``."""
        code = f"{name}={value!r}"
        flag_name = name
        flag_value = value
        if name == "cov" and value == SERIAL:
            code = "cov=Covariance.serial()"
            flag_name = "drift"
            flag_value = True
        sides = [self.flag_side(k) for k in variables]
        flags = [flag_for(f"{flag_name}_{side}", flag_value) for side in sides] or [flag_for(flag_name, flag_value)]
        has_flags = self.is_curve and all(sides)
        return Message(Option(name, value, code, " ".join(flags) if has_flags else "", variables))

    def named_bounds(self) -> dict[str, tuple[Numbers, Numbers]]:
        """As ``fit`` takes them."""
        pairs = () if self.bounds is None else zip(self.model.names, *self.bounds, strict=True)
        return {name: (low, high) for name, low, high in pairs if possibly((abs(low) < np.inf) | (abs(high) < np.inf))}
