"""Working inside a host program, whatever it has told JAX.

jaxcal pads with NaN, mixes truth values with floats and compiles ahead of time, so some of JAX's settings would stop
it. They are set aside for the length of a call, in the calling thread alone.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

Shielded = TypeVar("Shielded", bound=Callable[..., object])
Item = TypeVar("Item")
Returned = TypeVar("Returned")

# Each setting, the values that jaxcal can work with, and the context manager that gives it the first of them.
_SETTINGS: tuple[tuple[str, tuple[object, ...], Callable[..., contextlib.AbstractContextManager]], ...] = (
    ("jax_debug_nans", (False,), jax.debug_nans),
    ("jax_debug_infs", (False,), jax.debug_infs),
    ("jax_disable_jit", (False,), jax.disable_jit),
    ("jax_numpy_dtype_promotion", ("standard",), jax.numpy_dtype_promotion),
    ("jax_numpy_rank_promotion", ("allow",), jax.numpy_rank_promotion),
    ("jax_transfer_guard_host_to_device", ("allow", None), jax.transfer_guard_host_to_device),
    ("jax_transfer_guard_device_to_host", ("allow", None), jax.transfer_guard_device_to_host),
    ("jax_transfer_guard_device_to_device", ("allow", None), jax.transfer_guard_device_to_device),
)
_read_settings = operator.attrgetter(*(name for name, _, _ in _SETTINGS))
_USUAL = tuple(usable[-1] for _, usable, _ in _SETTINGS)
# The host's settings that jaxcal follows, and that change what it compiles.
_FOLLOWED = "jax_enable_x64", "jax_default_prng_impl", "jax_default_matmul_precision", "jax_default_device"
_read_followed = operator.attrgetter(*_FOLLOWED)

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


_debugging = contextvars.ContextVar("debugging", default=False)


def host_debugs_nans() -> bool:
    """Whether ``jax.debug_nans`` was on before it was set aside."""
    return _debugging.get()


def inside_transform() -> bool:
    """Whether ``jit``, ``vmap``, ``grad`` or the like is tracing this call."""
    return get_opaque_trace_state() != _TOP_LEVEL


def threefry_is_partitionable() -> bool:
    """It is JAX's default, and will be its only way."""
    return getattr(jax.config, "jax_threefry_partitionable", True)


def tracing_settings() -> tuple[object, ...]:
    return *_read_followed(jax.config), threefry_is_partitionable()


def shielded(target: Shielded) -> Shielded:
    """Make a function, or all that a class offers its users, independent of the host's settings."""
    if inspect.isclass(target):
        decorate_members(target, shielded, with_init=not dataclasses.is_dataclass(target))
        return target

    @functools.wraps(target)
    def call(*arguments: object, **keywords: object) -> object:
        values, has_mesh = _read_settings(jax.config), not jax.sharding.get_abstract_mesh().empty
        if values == _USUAL and not has_mesh:
            return target(*arguments, **keywords)
        with contextlib.ExitStack() as stack:
            stack.callback(_debugging.reset, _debugging.set(values[0] or _debugging.get()))
            for value, (_, usable, manager) in zip(values, _SETTINGS, strict=True):
                if value not in usable:
                    stack.enter_context(manager(usable[0]))
            if has_mesh and not inside_transform():
                stack.enter_context(jax.set_mesh(None))
            return target(*arguments, **keywords)

    return cast(Shielded, call)


def decorate_members(cls: type, decorate: Callable[[Any], Any], with_init: bool) -> None:
    """All that a class offers its users."""
    offered = ["__repr__", "__str__", "_repr_html_"] + ["__init__"] * with_init
    for name, member in list(vars(cls).items()):
        if name.startswith(("_", "tree_")) and name not in offered:
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(decorate(member.fget), doc=member.__doc__))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(decorate(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, decorate(member))


def in_worker(function: Callable[[Item], Returned]) -> Callable[[Item], Returned]:
    """The function, fit to run in a new thread, which has the process's settings and not the calling thread's."""
    with_shield = shielded(function)

    def call(item: Item) -> Returned:
        with jax.enable_x64(True):
            return with_shield(item)

    return call
