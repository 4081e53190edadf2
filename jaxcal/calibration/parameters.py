"""Checking what is said of a model's parameters: their values, the fixed ones, and bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import in_order_of
from jaxcal.base.messages import argument
from jaxcal.base.tracing import namespace, possibly, surely
from jaxcal.base.types import Numbers
from jaxcal.calibration.models.base import Model


def _index(argument: str, key: object, names: tuple[str, ...]) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise InputError(f"{argument} names {key!r}, but the parameters are {', '.join(names)} (or 0 to {len(names) - 1})")


def by_index(argument: str, values: Any, names: tuple[str, ...]) -> dict[int, Any]:
    values = values.to_dict() if hasattr(type(values), "iloc") else values
    if not isinstance(values, Mapping):
        raise InputError(f"{argument} must be a dict from parameter to value, such as {{{names[0]!r}: 0.0}}")
    found = {_index(argument, key, names): value for key, value in values.items()}
    if len(found) < len(values):
        raise InputError(f"{argument} names a parameter twice")
    return dict(sorted(found.items()))


def parameter_index(argument: str, key: object, model: Model) -> int:
    return _index(argument, key, model.names)


def as_params(argument: str, values: object, model: Model, defaults: Mapping[int, Any] | None = None) -> Numbers:
    """A value for each parameter, (p,), from a sequence or a dict."""
    names = model.names
    if isinstance(values, Mapping):
        found = dict(defaults or {}) | by_index(argument, values, names)
        if missing := [name for k, name in enumerate(names) if k not in found]:
            raise InputError(f"{argument} has no value for {', '.join(missing)}")
        values = [found[k] for k in range(len(names))]
    array = validate.as_finite(argument, in_order_of(names, values))
    if array.size != len(names) or array.ndim > 1:
        raise InputError(f"{argument} has shape {array.shape}: {model.equation} has {len(names)} parameters")
    return array.reshape(-1)


def require_positive(argument: str, model: Model, values: Mapping[int, Any]) -> None:
    for k in set(model.positive) & set(values):
        problem = f"it is positive in {model.name}, whether the curve rises or falls"
        validate.require(f"{model.names[k]} in {argument}", values[k], values[k] > 0, problem)


def as_bounds(bounds: object, model: Model, values: dict[str, dict[int, Any]]) -> Numbers | None:
    """The lowest and the highest values (2, p), or None if there are none. The named ``values`` must lie within."""
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        raise InputError(
            argument("bounds")
            + f" must be a dict from parameter to (low, high), such as {{{model.names[-1]!r}: (0, None)}}"
        )
    ends: list[Any] = [(-np.inf, np.inf)] * len(model.names)
    for k, pair in by_index("bounds", bounds, model.names).items():
        name = f"the bounds of {model.names[k]}"
        if isinstance(pair, str) or not np.iterable(pair) or len(pair := tuple(pair)) != 2:
            raise InputError(f"{name} must be (low, high), with None for no bound")
        low, high = ends[k] = [
            validate.as_float(name, end if end is not None else ends[k][j]) for j, end in enumerate(pair)
        ]
        if low.ndim or high.ndim:
            raise InputError(f"{name} must be two single numbers")
        ends[k] = validate.nan_unless(low < high, low), high
        if not possibly(low < high) or (k in model.positive and surely(high <= 0)):
            remedy = (
                "to hold it there, use " + argument("fixed")
                if low == high
                else "no value that it can take lies between them"
            )
            raise InputError(f"{name} are {low:g} and {high:g}: " + remedy)
        for keyword in (keyword for keyword, given in values.items() if k in given):
            value, problem = values[keyword][k], f"it lies outside its bounds, {low:g} to {high:g}"
            validate.require(f"{model.names[k]} in {keyword}", value, (low <= value) & (value <= high), problem)
    found = validate.as_float("bounds", ends).T
    return found if possibly(namespace(found).isfinite(found)) else None
