"""Checking a hand-derived gradient, Jacobian or Hessian against automatic differentiation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.base.types import PyTree
from jaxcal.checking import layouts, symmetry
from jaxcal.checking.comparison import MARGIN, RELATIVE, Block, Check, conclude, excess, explained, noise
from jaxcal.checking.layouts import Layout, Side
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.evaluating import steady

EPSILON = float(np.finfo(float).eps)
# Random points lie within this share of each coordinate.
NEAR = 0.1

# A function of the differentiated arguments, which are one array, or a tuple or a dict of arrays.
OfPoint = Callable[[PyTree], PyTree]


def _floats(name: str, value: PyTree) -> PyTree:
    """Float arrays, in a dict if ``value`` is one."""
    if isinstance(value, dict):
        return {key: _floats(f"{name}[{key!r}]", each) for key, each in value.items()}
    return validate.as_finite(name, value)


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _like(tree: PyTree, flat: np.ndarray) -> PyTree:
    leaves = jax.tree.leaves(tree)
    pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [piece.reshape(leaf.shape).copy() for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(tree), shaped)


def _differentiate(f: OfPoint, order: int, at: PyTree, reverse_first: bool) -> OfPoint:
    """The derivative, in the first way that f allows.

    A loop has no reverse mode, a custom_vjp has no forward mode, and a function with an ``if`` cannot be compiled.
    """
    errors = []
    for compile_it in (True, False):
        for mode in (jax.jacrev, jax.jacfwd) if reverse_first else (jax.jacfwd, jax.jacrev):
            derivative = mode(steady(f) if compile_it else f)
            derivative = derivative if order == 1 else jax.jacfwd(derivative)
            derivative = jit_quickly(derivative) if compile_it else derivative
            try:
                derivative(jax.tree.map(jnp.asarray, at))
            except (TypeError, ValueError, NotImplementedError) as error:
                errors.append(error)
            else:
                return lambda point, chosen=derivative: jax.device_get(chosen(jax.tree.map(jnp.asarray, point)))  # type: ignore[misc]
    raise InputError(
        f"f cannot be differentiated ({type(errors[-1]).__name__}: {str(errors[-1]).splitlines()[0]}). "
        "Write f with jax.numpy for numpy and math; only the claimed derivative may be plain NumPy"
    ) from errors[-1]


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _align(claimed: PyTree, right: PyTree) -> tuple[PyTree, list[bool]]:
    """The claimed arrays in the structure and shapes of the right ones, and which of them had to be transposed."""
    structure: Any
    leaves, structure = jax.tree.flatten(right)
    try:
        parts = structure.flatten_up_to(claimed)
    except (ValueError, TypeError):
        raise InputError(f"claimed must hold arrays in the structure {jax.tree.map(np.shape, right)}") from None
    aligned, flipped = [], []
    for part, leaf in zip(parts, leaves, strict=True):
        if part is None:
            raise InputError("claimed gave None: it must return the derivative")
        part = np.squeeze(validate.as_float("claimed", part))
        flipped.append(part.shape != _long_axes(leaf.shape))
        if flipped[-1] and part.T.shape != _long_axes(leaf.shape):
            raise InputError(
                f"claimed has shape {part.shape}, and the derivative has shape {leaf.shape}: the output's axes, then "
                "the argument's. Check argnums, order and layout"
            )
        aligned.append((part.T if flipped[-1] else part).reshape(leaf.shape))
    return structure.unflatten(aligned), flipped


def _order(order: int | None, claimed: object, value: PyTree, at: PyTree, symmetric: bool) -> int:
    if order is not None:
        if order not in (1, 2):
            raise InputError(f"order is {order!r}: it must be 1 for a gradient or Jacobian, or 2 for a Hessian")
        return int(order)
    if not isinstance(at, np.ndarray) or not hasattr(value, "shape") or at.size == 1:
        return 1
    sizes = [value.size * at.size**2] + ([(len(at) * (len(at) + 1) // 2) ** 2] if symmetric and value.size == 1 else [])
    return 2 if validate.as_float("claimed", claimed).size in sizes else 1


def _layouts(at: PyTree, value: PyTree, order: int, symmetric: bool) -> list[Layout]:
    """The layouts that the derivative could have: none for dicts, several arguments, or a stack of Hessians."""
    if not isinstance(at, np.ndarray) or not isinstance(value, np.ndarray) or (order == 2 and value.ndim):
        return []
    argument = Side(at.shape, symmetric, moves=True)
    return list(layouts.possible(argument if order == 2 else Side(value.shape, symmetry.is_symmetric(value)), argument))


def _fitting(candidates: list[Layout], claimed: object) -> list[Layout]:
    """The layouts whose shape the claim has."""
    shape = _long_axes(validate.as_float("claimed", claimed).shape) if candidates and claimed is not None else None
    return [each for each in candidates if _long_axes(each.shape) == shape]


def _chosen(candidates: list[Layout], claimed: object, name: str | None, convention: str) -> Layout | None:
    """The layout in which the claim is judged. Without a name, it is the first that has the claim's shape."""
    allowed = [each for each in candidates if name in (None, each.name)]
    if not allowed and (name not in (None, "axes") or convention != "numerator"):
        raise InputError(
            f"layout={name!r} with convention={convention!r} does not apply here: a layout is that of one array in "
            "another, and 'vech' and 'distinct' need a symmetric matrix, with symmetric=True if it is the argument"
        )
    fitting = _fitting(allowed, claimed)
    found = next((each for each in fitting if each.convention == convention), next(iter(fitting or allowed), None))
    return found and found._replace(convention=convention)


def _other_layout(
    candidates: list[Layout], samples: list[tuple[object, np.ndarray]], scaled: bool = False
) -> tuple[Layout, float] | None:
    """A layout in which each (claim, derivative) pair agrees; if ``scaled``, up to one factor, which it gives too."""
    for layout in _fitting(candidates, samples[0][0]):
        symmetric = layout.argument.symmetric
        right = np.stack([layout.arrange(symmetry.symmetrised(symmetric, each)) for _, each in samples])
        claims = (np.reshape(validate.as_float("claimed", each), layout.shape) for each, _ in samples)
        claimed, factor = np.stack([layout.symmetrised(np.asarray(each)) for each in claims]), 1.0
        if scaled and np.count_nonzero(right) > 1 and np.isfinite(claimed + right).all() and claimed.any():
            largest = np.abs(right).argmax()
            factor = claimed.item(largest) / right.item(largest)
        pairs = zip(claimed, factor * right, strict=True)
        if all(np.allclose(one, other, rtol=1e-7, atol=1e-10 * np.abs(other).max()) for one, other in pairs):
            return layout, factor
    return None


def _compare(
    derivative: OfPoint, claim: OfPoint, at: PyTree, value: PyTree, order: int, label: str, plain: bool
) -> list[Block]:
    """One block for each array of the derivative at a point. ``plain`` says that it has JAX's layout."""
    right = derivative(at)
    claimed, flipped = _align(claim(at), right)
    ours, theirs, x = _flat(right), _flat(claimed), _flat(at)
    sizes = np.where(np.isfinite(ours), np.abs(ours), 0)
    tolerance, noisy = RELATIVE * sizes, np.zeros(len(ours), bool)
    if np.any(excess(theirs, ours, tolerance) > 1):
        our_noise = noise(lambda near: _flat(derivative(_like(at, near))), x)
        their_noise = noise(lambda near: _flat(_align(claim(_like(at, near)), right)[0]), x)
        # A claim must not pass by being noisy: its rounding counts only as far as the problem's scale explains it.
        scale = max(sizes.max(), np.abs(_flat(value)).max() / (np.abs(x).max() or 1) ** order)
        allowed = np.maximum(10 * RELATIVE * sizes, 1e4 * EPSILON * scale) if scale else np.inf
        tolerance = tolerance + MARGIN * our_noise + np.minimum(MARGIN * their_noise, allowed)
        noisy = np.abs(theirs - ours) <= MARGIN * their_noise
        if plain and order == 1 and isinstance(right, np.ndarray):
            # Constants that cancel show no noise. Take one for zero if its term is lost in the rounding of the others.
            units = np.where(x == 0, 1, np.abs(x))
            lost = 8 * EPSILON * (np.max(sizes.reshape(-1, len(x)) * units, axis=1, keepdims=True) / units).ravel()
            tolerance = tolerance + np.where((our_noise == 0) & ((ours == 0) | (theirs == 0)), lost, 0)
    blurred = noisy | (excess(theirs, ours, tolerance) <= 1)
    title = "second derivative" if order == 2 else "derivative"
    names = [title + jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(right)]
    arrays = (jax.tree.leaves(_like(right, flat)) for flat in (theirs, ours, tolerance, blurred))
    return [
        Block(name, label, one, other, limit, turned, bool(hidden.all()))
        for name, turned, one, other, limit, hidden in zip(names, flipped, *arrays, strict=True)
    ]


def _points(given: list[PyTree], nearby: int, matrices: PyTree) -> Iterator[tuple[int, int, PyTree]]:
    """Each given point and the random ones around it, with the numbers of both."""
    rng = np.random.default_rng(0)
    for k, centre in enumerate(given):
        yield k, 0, centre
        x = _flat(centre)
        for j, move in enumerate(NEAR * np.where(x == 0, 1, x) * rng.uniform(-1, 1, (nearby, len(x)))):
            pick = lambda chosen, leaf, moved: symmetry.congruent(leaf, NEAR, rng) if chosen else moved  # noqa: E731
            yield k, j + 1, jax.tree.map(pick, matrices, centre, _like(centre, x + move))


@entry_point
def check_derivative(
    f: Callable[..., PyTree],
    claimed: Callable[..., PyTree] | PyTree,
    *args: object,
    argnums: int | Sequence[int] = 0,
    order: int | None = None,
    points: Sequence[PyTree] = (),
    nearby: int = 0,
    symmetric: bool = False,
    layout: str | None = None,
    convention: str = "numerator",
) -> Check:
    """Compare a hand-derived gradient, Jacobian or Hessian of ``f`` at ``args`` with autodiff, entry by entry.

    An entry agrees if it is within 1e-8 of its own size, or within the rounding noise measured around the point.

    Args:
        f: a JAX function of ``args``.
        claimed: a function of ``args``, which may use plain NumPy, or its value. The axes of f's output come first.
        *args: the point. An argument that is differentiated is a number, an array, or a dict of them.
        argnums: which argument to differentiate in; for several, ``claimed`` gives a tuple.
        order: 1 or 2. By default 2 if only a Hessian has the claimed shape.
        points: further values of the differentiated argument at which to compare.
        nearby: how many random points to add around each given one, within 10 % of each coordinate (0.1 of a zero).
        symmetric: an argument that is a symmetric matrix may change only as such. Random points keep it symmetric,
            and definite if it is.
        layout: "axes", "vec", "vech", "kronecker", "ravel" or "distinct"; by default the first of the claim's shape.
        convention: "numerator" puts the output first, as the rows of a Jacobian; "denominator" the argument.

    Returns:
        A ``Check``, which is true if all entries agree. Print it for the report.

    Example:
        >>> jc.check_derivative(jnp.sin, np.cos, 0.3).ok, jc.check_derivative(jnp.cos, np.sin, 0.3).slip
        (True, 'sign')
    """
    validate.require_float64()
    require_outside_transforms(
        "check_derivative writes a report, and cannot run inside jit, vmap or grad: call it outside"
    )
    single = isinstance(argnums, int | np.integer)
    numbers = [int(k) for k in np.atleast_1d(argnums)]
    if not callable(f) or not args:
        raise InputError("check_derivative takes a function f, its claimed derivative, and then f's arguments")
    if not numbers or len(set(numbers)) < len(numbers) or not all(0 <= k < len(args) for k in numbers):
        raise InputError(f"argnums is {argnums!r}: it must name different arguments, from 0 to {len(args) - 1}")
    nearby, points = validate.as_count("nearby", nearby, least=0), list(points)
    validate.as_choice("layout", layout or "axes", layouts.LAYOUTS)
    validate.as_choice("convention", convention, layouts.CONVENTIONS)
    if not callable(claimed) and (nearby or points):
        raise InputError("points and nearby need claimed to be a function: a value holds at one point only")

    def checked(name: str, point: PyTree) -> PyTree:
        return _floats(name, point) if single else tuple(_floats(name, each) for each in point)

    def arguments(point: PyTree) -> list[object]:
        point = symmetry.symmetrised(matrices, point)
        moved = dict(zip(numbers, [point] if single else point, strict=True))
        return [moved.get(k, argument) for k, argument in enumerate(args)]

    def function(point: PyTree) -> PyTree:
        value = f(*arguments(point))
        return jnp.asarray(value) if isinstance(value, list | float | int) else value

    def claim(point: PyTree) -> PyTree:
        with np.errstate(all="ignore"):
            found = claimed(*arguments(jax.tree.map(np.copy, point))) if callable(claimed) else claimed
        return tuple(found) if not single and isinstance(found, list | np.ndarray | jax.Array) else found

    def evaluate(point: PyTree) -> PyTree:
        return jax.tree.map(np.asarray, function(jax.tree.map(jnp.asarray, point)))

    first = checked("the argument", args[numbers[0]] if single else [args[k] for k in numbers])
    given = [first, *(checked(f"points[{k}]", point) for k, point in enumerate(points))]
    for k, point in enumerate(given[1:]):
        if (shape := jax.tree.map(np.shape, point)) != jax.tree.map(np.shape, first):
            raise InputError(f"points[{k}] has shape {shape}: it must be {jax.tree.map(np.shape, first)}")
    matrices = jax.tree.map(lambda leaf: symmetric and symmetry.is_symmetric(leaf), first)
    if validate.as_flag("symmetric", symmetric) and not any(jax.tree.leaves(matrices)):
        raise InputError("symmetric is True, but no argument that is differentiated is a symmetric matrix")
    for k, point in enumerate(given[1:]):
        pairs = zip(jax.tree.leaves(matrices), jax.tree.leaves(point), strict=True)
        if any(chosen and not symmetry.is_symmetric(leaf) for chosen, leaf in pairs):
            raise InputError(f"points[{k}] is not symmetric")
    value = evaluate(first)
    kinds = {leaf.dtype for leaf in jax.tree.leaves(value)}
    if kinds != {np.dtype(float)} or not _flat(value).size or not _flat(first).size:
        raise InputError("f must take and return at least one real number, in float64")
    order = _order(order, claim(first), value, first, symmetric)
    derivative = _differentiate(function, order, first, _flat(value).size < _flat(first).size)

    candidates = _layouts(first, value, order, symmetric)
    chosen = _chosen(candidates, claim(first), layout, convention)
    plain = chosen is None or chosen[:2] == ("axes", "numerator")

    def arranged(point: PyTree) -> PyTree:
        return derivative(point) if chosen is None else chosen.arrange(derivative(point))

    def shown_by_changes(point: PyTree) -> PyTree:
        """The claim; for a symmetric argument, the part of it that its changes can show."""
        if not symmetric:
            return claim(point)
        aligned, flipped = _align(claim(point), arranged(first))
        if chosen is not None:
            return claim(point) if any(flipped) else chosen.symmetrised(aligned)
        alike = jax.tree.map(np.shape, aligned) == jax.tree.map(np.shape, first)
        return symmetry.symmetrised(matrices, aligned) if alike and not any(flipped) else claim(point)

    blocks, used, skipped = [], [], 0
    for k, j, point in _points(given, nearby, matrices):
        value = evaluate(point)
        if np.isfinite(_flat(value)).all():
            shown = np.array2string(_flat(point), separator=", ", threshold=8, precision=8)
            blocks += _compare(
                arranged, shown_by_changes, point, value, order, f"at {shown}" if nearby or points else "", plain
            )
            used.append(point)
        elif j:
            skipped += 1
        else:
            raise InputError(f"f is not finite at {f'points[{k - 1}]' if k else 'args'}: choose a point in its domain")
    notes = [f"Random points left out because f is not finite there: {skipped}"] if skipped else []
    if symmetric and not np.allclose(_flat(shown_by_changes(first)), _flat(claim(first)), RELATIVE, 0, equal_nan=True):
        notes.append(
            "The claim is not symmetric. Its symmetric part is compared, since no symmetric change shows more."
        )
    check = conclude(blocks, arranged(first), notes if plain else [f"Read with {chosen}.", *notes])
    if check.ok or not candidates:
        return check
    samples = [(claim(point), derivative(point)) for point in used]
    unexplained = check.slip in (None, "transpose")
    others = [each for each in candidates if chosen is None or not each.is_like(chosen)]
    if found := _other_layout(others, samples) or (unexplained and _other_layout(others, samples, True)):
        other, factor = found
        turned = chosen is not None and other.name == chosen.name != "kronecker"
        verdict = "right" if factor == 1 else f"{factor:.9g} times the right value"
        return explained(check, "transpose" if turned else "layout", f"It is {verdict} with {other}.")
    if not symmetric and symmetry.is_symmetric(first):
        as_symmetric = _layouts(first, evaluate(first), order, True)
        if _other_layout(as_symmetric, [(claim(first), derivative(first))]):
            return explained(
                check, "layout", "It is right if the argument may change only symmetrically: give symmetric=True."
            )
    return check
