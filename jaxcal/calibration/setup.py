"""Everything that defines a fit."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.sides import Side
from jaxcal.calibration.type_b import rows_of


class Options(NamedTuple):
    """The keywords of ``fit`` that choose a method."""

    variances: str = "pooled"
    rescale: bool = False
    excess: bool | str = False  # or "relative"
    second_order: bool = False
    relative_to: str = "observed"
    fixed: tuple[int, ...] = ()
    paired: bool = False


class Roles(NamedTuple):
    """What each variable is. A curve gives its response from its predictor; a constraint treats all variables alike."""

    labels: tuple[str, ...]
    predictor: int | None = None
    response: int | None = None

    @classmethod
    def alike(cls, count: int) -> "Roles":
        return cls(tuple(f"z{k}" for k in range(count)))


X_AND_Y = Roles(("x", "y"), predictor=0, response=1)


@pytree
@dataclass(frozen=True)
class Setup:
    sides: tuple[Side, ...]  # one for each variable
    model: Model
    start: Any = None  # (p,)
    fixed: Any = None  # the values of the parameters in options.fixed
    corr_xy: Any = None  # () or (n,)
    cov_xy: Any = None  # (n,) or (n, n)
    cov: Any = None  # of an implicit fit's variables, (d n, d n)
    present: Any = None  # (n,), or None if all objects are. An absent one is a copy of a neighbour: see ``only``
    options: Options = static(Options())
    roles: Roles = static(X_AND_Y)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.roles.labels

    @property
    def is_curve(self) -> bool:
        return self.roles.response is not None

    @property
    def predictor(self) -> int:
        assert self.roles.predictor is not None
        return self.roles.predictor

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
    def means(self) -> tuple[Any, ...]:
        return tuple(side.mean for side in self.sides)

    @property
    def free(self) -> tuple[int, ...]:
        return tuple(k for k in range(len(self.model.names)) if k not in self.options.fixed)

    @property
    def rows(self) -> int:
        """The length of the arrays, with any absent objects."""
        return self.sides[0].mean.shape[-1]

    @property
    def count(self) -> Any:
        """The number of objects."""
        return self.rows if self.present is None else self.present.sum(dtype=self.sides[0].mean.dtype)

    @property
    def redundancy(self) -> Any:
        return self.count * self.model.outputs - len(self.free)

    @property
    def has_stated(self) -> bool:
        return self.cov is not None or any(side.stated.has_terms for side in self.sides)

    @property
    def has_replicates(self) -> bool:
        return any(side.replicates is not None for side in self.sides)

    @property
    def is_relative(self) -> bool:
        """Whether any error follows the level."""
        return self.options.excess == "relative" or any(side.stated.is_relative for side in self.sides)

    @property
    def has_matrix(self) -> bool:
        """Whether a dense matrix ties the objects' errors together."""
        return any(np.ndim(matrix) == 2 for matrix in (self.cov, self.cov_xy, *(s.stated.cov for s in self.sides)))

    def take(self, rows: Any) -> "Setup":
        """The same fit of the given objects, of which some may be repeated."""
        xp: Any = np if isinstance(rows, np.ndarray) else jnp
        stacked = None if self.cov is None else xp.concatenate([rows + k * self.rows for k in range(len(self.sides))])
        return replace(
            self,
            sides=tuple(side.take(rows) for side in self.sides),
            corr_xy=rows_of(self.corr_xy, rows),
            cov_xy=rows_of(self.cov_xy, rows, square=True),
            cov=rows_of(self.cov, stacked, square=True),
            present=rows_of(self.present, rows),
        )

    def only(self, present: Any) -> "Setup":
        """The same fit without the objects at which ``present`` (n,) is false, in arrays of the same shape.

        Each absent object becomes a copy of the one before it, so it is finite and changes no range or interpolation.
        """
        present = present if self.present is None else present & self.present
        rows = lax.cummax(jnp.where(present, jnp.arange(self.rows), jnp.argmax(present)))
        return replace(self.take(rows), present=present)

    def padded(self, rows: int) -> "Setup":
        """The same fit in arrays of so many rows."""
        places = np.arange(rows)
        longer = self.take(places.clip(max=self.rows - 1))
        return replace(longer, present=(places < self.rows) & (True if self.present is None else longer.present))
