"""Choosing some of the objects."""

import jax.numpy as jnp
import numpy as np

from jaxcal.base.types import Numbers


def rows_of(value: Numbers | None, rows: Numbers, square: bool = False) -> Numbers | None:
    """The given objects' part of an array that has one row for each object, and if ``square`` one column too."""
    if value is None or not value.ndim:
        return value
    value = value if isinstance(rows, np.ndarray) else jnp.asarray(value)
    return value[rows][:, rows] if square and value.ndim == 2 else value[rows]
