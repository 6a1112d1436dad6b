"""Moving a population after a change: Algorithm 3 of Hamza, Sarker and Essam (2020). `detection` has the reference.

| Symbol | Meaning | Setting |
|---|---|---|
| NP | the number of members of the population | `population_size` |
| P | the number of members that move | `share` = P / NP |
| Γ | the number of best members that are also copied, at most P | `copies` |
| Δmax | the largest step for each unit by which a constraint has changed | `step` |

The members are sorted from best to worst by their values in the last environment. Then:

1. The worst Γ members are replaced by copies of the best Γ.
2. The best P members are divided into n groups, one for each of the n sensitive inequalities.
3. A member x of the group of inequality k moves in each variable j by

       xⱼ ← xⱼ + Δⱼ |shiftₖ|,        Δⱼ ~ U(0, Δmax),                (eq. 4)

   where shiftₖ is the change of gₖ at the last best point. The result is clipped to the bounds.

The paper leaves some details open. We assign the members to the groups cyclically, and draw Δ for each member and
variable. A copy never moves, since its purpose is to preserve the point. `scatter` is our own addition.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree, take_rows
from jaxdcop.problem.bounds import checked_bounds
from jaxdcop.problem.space import Space

# The settings with which the paper ends, for NP = 100.
DEFAULT_SHARE = 0.5
DEFAULT_STEP = 0.25
_MEMBERS_PER_COPY = 10

_SCATTER_OCTAVES = 10  # a heuristic: the shortest step of `scatter` is 2⁻¹⁰, about 1/1000, of the box


def default_copies(population_size: int, share: float | jax.Array) -> int | jax.Array:
    """Γ = NP / 10, which is the paper's 10 at NP = 100; at least 1, and at most P."""
    copies = max(1, round(population_size / _MEMBERS_PER_COPY))
    if is_traced(share):
        return jnp.minimum(copies, jnp.round(share * population_size).astype(int))
    return min(copies, round(float(share) * population_size))


def check_move(
    population_size: int | None, share: float | jax.Array, copies: int | jax.Array | None, step: float | jax.Array
) -> None:
    """Raise if a setting is out of range. Γ ≤ P is checked only if both are known."""
    check_number("share (P / NP)", share, 0, 1)
    check_number("step (Δmax)", step, 0)
    if copies is None or is_traced(copies):
        return
    copies = checked_integer("copies (Γ)", copies.item() if hasattr(copies, "item") else copies, 0)
    if population_size is None or is_traced(share):
        return
    moving = round(float(share) * population_size)
    if copies > moving:
        raise InputError(f"copies (Γ) must be from 0 to P = share × NP = {moving}, got {copies}")


def sensitivity_move(
    key: jax.Array,
    population: ArrayLike,
    sensitive: ArrayLike,
    shift: ArrayLike,
    bounds: tuple[PyTree, PyTree],
    *,
    share: float | jax.Array = DEFAULT_SHARE,
    copies: int | jax.Array | None = None,
    step: float | jax.Array = DEFAULT_STEP,
    fixed_step: bool = False,
    random_members: bool = False,
) -> jax.Array:
    """Make the population for a new environment, as Algorithm 3 of Hamza, Sarker and Essam (2020) does.

    Of the NP members, the worst Γ = `copies` are replaced by copies of the best Γ. The best P = `share` × NP are
    assigned cyclically to the sensitive inequalities. With Δmax = `step`, a member x of inequality k moves in each
    variable j by

        xⱼ ← xⱼ + Δⱼ |shiftₖ|,        Δⱼ ~ U(0, Δmax),

    and is clipped to the bounds. A copy never moves.

    Args:
        key: a JAX key.
        population: NP points in D variables, shape (NP, D), sorted from best to worst in the last environment.
        sensitive: a mask of the K inequalities g, shape (K,), from `sensitive_constraints`.
        shift: g now less g before, at the last best point, shape (K,).
        bounds: `(lower, upper)`, each of shape (D,).
        share: the fraction of the members that move.
        copies: how many of the best members are copied, at most P. By default a tenth of the population.
        step: the largest step for each unit of `shift`. Δ is drawn for each member and variable.
        fixed_step: always take the largest step, and not a random one.
        random_members: move P random members, and not the best P.

    Returns:
        The new points, shape (NP, D).

    Examples:
        The best two of four members move by 0.25 × |−2|, and the worst becomes a copy of the best.

        >>> x = jnp.array([[1.0], [2.0], [3.0], [4.0]])
        >>> sensitive = jnp.array([True])
        >>> shift = jnp.array([-2.0])
        >>> moved = sensitivity_move(jax.random.key(0), x, sensitive, shift, ([0.0], [9.0]), copies=1, fixed_step=True)
        >>> moved.ravel().tolist()
        [1.5, 2.5, 3.0, 1.0]
    """
    x = jnp.asarray(population, float)
    sensitive = jnp.asarray(sensitive)
    shift = jnp.asarray(shift, float)
    lower, upper = checked_bounds(bounds)
    if x.ndim != 2 or x.shape[1:] != lower.shape:
        raise InputError(f"population must have shape (NP, {len(lower)}) to fit the bounds, got {x.shape}")
    if sensitive.ndim != 1 or sensitive.shape != shift.shape or sensitive.dtype != bool:
        raise InputError(
            f"sensitive must be a mask and shift a vector, both of shape (K,), got "
            f"{sensitive.dtype} of shape {sensitive.shape} and shape {shift.shape}"
        )
    check_move(len(x), share, copies, step)
    draws = Draws(key)
    x, mover_index = copy_and_select(draws, x, share, copies, random_members)
    x = x + group_steps(draws, mover_index, sensitive, shift, x.shape[1], step, fixed_step)
    return jnp.clip(x, lower[None], upper[None])


def copy_and_select(
    draws: Draws, x: jax.Array, share: float | jax.Array, copies: int | jax.Array | None, random_members: bool
) -> tuple[jax.Array, jax.Array]:
    """Make the Γ copies, and select the P members that move.

    Returns:
        The points, shape (NP, D); and for each, its index among those that move, or −1 if it stays, shape (NP,).
    """
    population_size = len(x)
    copies = default_copies(population_size, share) if copies is None else jnp.clip(copies, 0, population_size)
    originals = population_size - jnp.asarray(copies, jnp.int32)
    index = jnp.arange(population_size, dtype=jnp.int32)
    is_original = index < originals
    source = jnp.where(is_original, index, index - originals)

    priority = draws.shuffle(index, originals) if random_members else index
    moves = is_original & (priority < jnp.round(share * population_size))
    return take_rows(x, source), jnp.where(moves, priority, -1)


def group_steps(
    draws: Draws,
    mover_index: jax.Array,
    sensitive: jax.Array,
    shift: jax.Array,
    dimension: int,
    step: float | jax.Array,
    fixed_step: bool,
) -> jax.Array:
    """The step Δ |shiftₖ| of eq. 4 for each member, shape (NP, D). `mover_index` is from `copy_and_select`."""
    groups = jnp.maximum(jnp.sum(sensitive, dtype=jnp.int32), 1)
    group_of_member = mover_index % groups  # (NP,)
    group_of_constraint = jnp.cumsum(sensitive, dtype=jnp.int32) - 1  # (K,)

    moves = mover_index >= 0
    usable = sensitive & jnp.isfinite(shift)
    assigned = moves[:, None] & usable[None] & (group_of_constraint[None] == group_of_member[:, None])  # (NP, K)
    shift_of_member = jnp.sum(jnp.where(assigned, jnp.abs(shift)[None], 0), axis=1)

    shape = (len(mover_index), dimension)
    fraction = jnp.ones(shape) if fixed_step else draws.uniform(*shape)
    return step * fraction * shift_of_member[:, None]


def scatter(draws: Draws, count: int, space: Space) -> jax.Array:
    """`count` steps in random directions, with lengths that are log-uniform from 1/1000 of the box to all of it.

    They are for a change that has moved the optimum by an unknown distance: some members get about the right length.
    """
    relative_length = jnp.exp2(-_SCATTER_OCTAVES * draws.uniform(count, 1))
    full_steps = (2 * draws.uniform(count, space.dimension) - 1) * space.width[None]
    if space.integers is None:
        return full_steps * relative_length
    # An integer variable gets a range of at least ±1, or rounding would undo its step.
    one_unit = 1 / jnp.maximum(space.width, 1)[None]
    return full_steps * jnp.where(space.integers[None], jnp.maximum(relative_length, one_unit), relative_length)
