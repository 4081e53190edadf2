"""Derivatives of an iteration's result, by the implicit function theorem, in any mode and to any order."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxcal.base.host import shielded
from jaxcal.base.types import PyTree
from jaxcal.core import small
from jaxcal.core.numerics import choose, epsilon, safe_divide

Data = TypeVar("Data")
Solution = TypeVar("Solution")
Report = TypeVar("Report")
Details = TypeVar("Details")

# A system of up to this many unknowns is written out and inverted, which compiles to less than an iteration does.
FEW = 4
# Directions that are kept before the solver starts afresh. The system is near the identity, and needs far fewer.
MEMORY = 24
MAX_PASSES = 500
# Powers of eps: the relative residual that is sought (3e-13), and the worst that is reported (half of the digits).
SOLVED = 0.8
USABLE = 0.5

# A search ends when its answer is close beside its uncertainty, which leaves a derivative there about seven digits. So
# more steps are taken for a derivative, until they have shrunk by this power of eps (5e-7), or number MAX_POLISHES.
POLISHED = 0.4
MAX_POLISHES = 40


class Standardisation(NamedTuple, Generic[Solution]):
    """Linear maps of a change of the solution."""

    into: Callable[[Solution], Solution]  # standard uncertainties
    back: Callable[[Solution], Solution]


def fixed_point(
    search: Callable[[Data], tuple[Solution, Report]],
    step: Callable[[Data, Solution], tuple[Solution, Details]],
    standardisation: Callable[[Data, Solution, Details], Standardisation[Solution]],
    data: Data,
) -> tuple[Solution, Report]:
    """``search(data)``, which returns a solution that ``step(data, solution)`` leaves unchanged, and a report on it.

    ``step`` also gives details of its work, from which ``standardisation`` takes the solution's scales.
    The search is never differentiated: d solution = (I - d step / d solution)^-1 (d step / d data) d data.
    """

    @jax.custom_jvp
    def solve(data: Data) -> tuple[Solution, Report]:
        return search(data)

    @jax.custom_jvp
    def solve_finely(data: Data) -> tuple[Solution, Report]:
        solution, report = search(data)
        return _polished(partial(step, data), partial(standardisation, data), solution), report

    @shielded  # JAX may call it after jaxcal has returned
    def derivative(primals: tuple[Data], tangents: tuple[Data]) -> tuple[PyTree, PyTree]:
        (data,) = primals
        solution, report = solve_finely(data)
        leaves, tree = jax.tree.flatten(data)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

        def of_data(moved: dict[int, Array]) -> tuple[Solution, tuple[Callable[[Solution], Solution], Details]]:
            """One evaluation of the step serves its derivatives in the data and in the solution."""
            at = jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            value, response, details = jax.linearize(partial(step, at), solution, has_aux=True)
            return value, (response, details)

        _, pushed, (response, details) = jax.jvp(of_data, ({i: leaves[i] for i in moving},), (moving,), has_aux=True)
        into, back = standardisation(*lax.stop_gradient((data, solution, details)))
        direct, unravel = ravel_pytree(into(pushed))

        def system(change: Array) -> Array:
            return change - ravel_pytree(into(response(back(unravel(change)))))[0]

        if len(direct) <= FEW:
            matrix = jax.vmap(system, out_axes=1)(jnp.eye(len(direct), dtype=direct.dtype))
            total = small.matmul(small.inverse(matrix), direct)
        else:
            total = lax.custom_linear_solve(system, direct, _conjugate_residuals, _conjugate_residuals)
        return (solution, report), (back(unravel(total)), zero_from_primal(report))

    solve.defjvp(derivative, symbolic_zeros=True)
    solve_finely.defjvp(derivative, symbolic_zeros=True)
    return solve(data)


class _Polish(NamedTuple):
    best: PyTree  # the point from which the step was shortest
    trial: PyTree  # where that step led
    shortest: Array
    target: Array
    steps: Array


def _polished(
    step: Callable[[Solution], tuple[Solution, Details]],
    standardisation: Callable[[Solution, Details], Standardisation[Solution]],
    solution: Solution,
) -> Solution:
    """Go on with plain steps for as long as they shrink. Where they would lead away, the solution stays as it is."""
    flat = ravel_pytree(solution)[0]

    def improve(state: _Polish) -> _Polish:
        moved, details = step(state.trial)
        move = standardisation(state.trial, details).into(jax.tree.map(jnp.subtract, moved, state.trial))
        length = jnp.max(jnp.abs(ravel_pytree(move)[0]))
        target = jnp.where(state.steps == 0, epsilon(flat) ** POLISHED * length, state.target)
        closer = _Polish(state.trial, moved, length, target, state.steps + 1)
        return choose(length < state.shortest, closer, state._replace(target=state.shortest))

    def goes_on(state: _Polish) -> Array:
        return (state.shortest > state.target) & (state.steps < MAX_POLISHES)

    zero = jnp.zeros((), flat.dtype)
    start = _Polish(solution, solution, zero + jnp.inf, zero, jnp.zeros((), jnp.int32))
    return lax.while_loop(goes_on, improve, start).best


class _Solving(NamedTuple):
    solution: Array
    residual: Array
    directions: Array  # the earlier ones, a row each
    images: Array  # of those directions under the system; they are orthonormal
    passes: Array


def _conjugate_residuals(system: Callable[[Array], Array], right: Array) -> Array:
    """Solve a system near the identity by generalised conjugate residuals; NaN if that fails."""
    scale = jnp.max(jnp.abs(right))
    eps = epsilon(right)
    memory = min(MEMORY, len(right))

    def improve(state: _Solving) -> _Solving:
        image = system(state.residual)
        overlap = state.images @ image
        direction = state.residual - overlap @ state.directions
        image = image - overlap @ state.images
        normaliser = safe_divide(1, jnp.linalg.norm(image))
        direction = direction * normaliser
        image = image * normaliser
        length = image @ state.residual
        row = state.passes % memory
        has_room = row != memory - 1
        return _Solving(
            solution=state.solution + length * direction,
            residual=state.residual - length * image,
            directions=state.directions.at[row].set(direction) * has_room,
            images=state.images.at[row].set(image) * has_room,
            passes=state.passes + 1,
        )

    def goes_on(state: _Solving) -> Array:
        return (jnp.max(jnp.abs(state.residual)) > eps**SOLVED) & (state.passes < MAX_PASSES)

    empty = jnp.zeros((memory, len(right)), right.dtype)
    start = _Solving(jnp.zeros_like(right), safe_divide(right, scale), empty, empty, jnp.array(0))
    last = lax.while_loop(goes_on, improve, start)
    return jnp.where(jnp.max(jnp.abs(last.residual)) <= eps**USABLE, last.solution * scale, jnp.nan)
