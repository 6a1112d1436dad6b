"""Moving a population after a change (Algorithm 3, eq. 4)."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.settings import check_number, is_traced
from jaxdcop._support.trees import take_rows
from jaxdcop.model.bounds import checked_bounds
from jaxdcop.model.space import Space


def default_copies(size: int, share: Any) -> Any:
    """Γ = NP / 10, which is the paper's 10 at NP = 100; at least 1, and at most P."""
    tenth = max(1, round(size / 10))
    if is_traced(share):
        return jnp.minimum(tenth, jnp.round(share * size).astype(int))
    return min(tenth, round(float(share) * size))


def check_move(size: int | None, share: Any, copies: Any, step: Any) -> None:
    check_number("share (P / NP)", share, 0, 1)
    check_number("step (Δmax)", step, 0)
    if copies is None or is_traced(copies):
        return
    copies = checked_integer("copies (Γ)", copies.item() if hasattr(copies, "item") else copies, 0)
    if size is not None and not is_traced(share) and copies > (moved := round(float(share) * size)):
        raise InputError(f"copies (Γ) must be from 0 to P = share × NP = {moved}, got {copies}")


def sensitivity_move(
    key: jax.Array,
    population: Any,
    sensitive: Any,
    shift: Any,
    bounds: tuple[Any, Any],
    *,
    share: Any = 0.5,
    copies: Any = None,
    step: Any = 0.25,
    fixed_step: bool = False,
    random_members: bool = False,
) -> jax.Array:
    """The population for a new environment (Algorithm 3).

    The worst Γ members become copies of the best Γ. The best P are dealt in turn to the n
    sensitive constraints, and a member of constraint k's group moves by eq. 4,
    x_j + Δ_j |shift_k|, and is clipped to the box. A copy never moves.

    Args:
        key: a JAX key.
        population: shape (NP, D), sorted from best to worst in the last environment.
        sensitive: a mask of shape (K,), from `sensitive_constraints`.
        shift: g now less g before, at the best point (eq. 5), shape (K,).
        bounds: `(lower, upper)`.
        share: P / NP.
        copies: Γ, at most P. By default NP / 10.
        step: Δmax. Δ is drawn from U(0, Δmax) for each member and variable.
        fixed_step: use Δ = Δmax throughout.
        random_members: move P random members, and not the best P.

    >>> x = jnp.array([[1.0], [2.0], [3.0], [4.0]])
    >>> sensitivity_move(jax.random.key(0), x, jnp.array([True]), jnp.array([-2.0]),
    ...                  ([0.0], [9.0]), copies=1, fixed_step=True).ravel().tolist()
    [1.5, 2.5, 3.0, 1.0]
    """
    x, mask, shift = jnp.asarray(population, float), jnp.asarray(sensitive), jnp.asarray(shift, float)
    lower, upper = checked_bounds(bounds)
    if x.ndim != 2 or x.shape[1:] != lower.shape:
        raise InputError(f"population must have shape (NP, {len(lower)}) to fit the bounds, got {x.shape}")
    if mask.ndim != 1 or mask.shape != shift.shape or mask.dtype != bool:
        raise InputError(
            f"sensitive must be a mask and shift a vector, both of shape (K,), got "
            f"{mask.dtype} of shape {mask.shape} and shape {shift.shape}"
        )
    check_move(len(x), share, copies, step)
    draws = Draws(key)
    x, turn = copy_and_choose(draws, x, share, copies, random_members)
    x = x + group_steps(draws, turn, mask, shift, x.shape[1], step, fixed_step)
    return jnp.clip(x, lower[None], upper[None])


def copy_and_choose(
    draws: Draws, x: jax.Array, share: Any, copies: Any, random_members: bool
) -> tuple[jax.Array, jax.Array]:
    """Make the Γ copies. Also number the P members that move, and give -1 to the others."""
    size = len(x)
    copies = default_copies(size, share) if copies is None else jnp.clip(copies, 0, size)
    index = jnp.arange(size, dtype=jnp.int32)
    originals = size - jnp.asarray(copies, jnp.int32)
    turn = draws.shuffle(index, originals) if random_members else index
    moves = (index < originals) & (turn < jnp.round(share * size))
    return take_rows(x, jnp.where(index < originals, index, index - originals)), jnp.where(moves, turn, -1)


def group_steps(
    draws: Draws, turn: jax.Array, sensitive: jax.Array, shift: jax.Array, dimension: int, step: Any, fixed: bool
) -> jax.Array:
    """Eq. 4 for each member, given its turn in the deal."""
    place = jnp.cumsum(sensitive, dtype=jnp.int32) - 1
    group = turn % jnp.maximum(jnp.sum(sensitive, dtype=jnp.int32), 1)
    belongs = (turn >= 0)[:, None] & (sensitive & jnp.isfinite(shift))[None] & (place[None] == group[:, None])
    amount = jnp.sum(jnp.where(belongs, jnp.abs(shift)[None], 0), axis=1)
    fraction = jnp.ones((len(turn), dimension)) if fixed else draws.uniform(len(turn), dimension)
    return step * fraction * amount[:, None]


def scatter(draws: Draws, count: int, space: Space) -> jax.Array:
    """Steps in every direction, with lengths log-uniform from 1/1000 of the box to all of it.

    They are for a change whose size in x is unknown: some members get the right length.
    """
    length = jnp.exp2(-10 * draws.uniform(count, 1))
    steps = (2 * draws.uniform(count, space.dimension) - 1) * space.width[None]
    if space.integers is None:
        return steps * length
    return steps * jnp.where(space.integers[None], jnp.maximum(length, 1 / jnp.maximum(space.width, 1)[None]), length)
