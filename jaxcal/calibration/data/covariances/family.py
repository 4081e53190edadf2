"""What every covariance with parameters of its own must say."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcal.base.findings import Finding
from jaxcal.base.types import Numbers
from jaxcal.core.bounds import Bounds
from jaxcal.core.numerics import only_present
from jaxcal.core.terms import Term


class Objects(NamedTuple):
    """What one instrument has read. Each is (n,)."""

    means: Numbers
    counts: Numbers
    present: Numbers | None

    def average(self, values: Numbers) -> Array:
        """Over the objects that are present."""
        return jnp.sum(only_present(self.present, values)) / self.number

    @property
    def number(self) -> Array:
        return jnp.sum(only_present(self.present, jnp.ones_like(self.means)))


class Family:
    """A pytree. Its m parameters have two forms: the ``values`` that users see, and the estimator's ``sizes``.

    Inference is the same in any form. So a family may choose sizes in which its likelihood is nearly a parabola.
    """

    names: tuple[str, ...]  # of the values
    source: ClassVar[str] = "cov"  # its name in a budget
    has_scale: ClassVar[bool] = False  # its first size multiplies all of it
    description: ClassVar[str]  # in a summary
    method: ClassVar[str]  # a sentence for a report

    @property
    def follows_level(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def ties_objects(self) -> bool:
        return self.is_dense

    @property
    def finds_its_scale(self) -> bool:
        """Whether that size is to start from the residuals."""
        return False

    def to_values(self, sizes: Array, objects: Objects) -> Array:
        return sizes

    def to_sizes(self, values: Array, objects: Objects) -> Array:
        return values

    def first_sizes(self, objects: Objects) -> Array:
        """Where the estimator starts."""
        raise NotImplementedError

    def bounds(self, objects: Objects) -> Bounds:
        """Those of the sizes."""
        raise NotImplementedError

    def term(self, sizes: Array, levels: Array, objects: Objects, variable: int) -> Term:
        """The covariance of the means of objects at these ``levels`` (n,)."""
        raise NotImplementedError

    def of_new_reading(self, sizes: Array, level: Array, replicates: Array, objects: Objects) -> Array:
        """The variance of the mean of new readings; NaN if it says nothing of that."""
        raise NotImplementedError

    def require_valid_start(self, label: str, means: Numbers) -> None:
        """For concrete readings of the instrument ``label``."""

    def for_objects(self, count: int) -> Self:
        """Ready for this number of objects, or a refusal."""
        return self

    def take(self, rows: Numbers) -> Self:
        return self

    def starting_at(self, values: Array) -> Self:
        """With these values as its start, and so as the truth of a simulation."""
        return self

    def findings(self, label: str, sizes: Numbers, objects: Objects) -> Iterator[Finding]:
        """What else a summary should say of concrete estimates."""
        yield from ()
