"""The constraint violation, and the feasibility order by which all solvers compare points.

For inequalities g ≤ 0, and equalities h = 0 with the tolerance δ, the violation is

    ψ = Σₖ max(0, gₖ) + Σₑ max(0, |hₑ| − δ),

and a point is feasible if ψ = 0. A point a is better than a point b if

    ψ(a) < ψ(b),    or    ψ(a) = ψ(b) = 0 and f(a) < f(b).

These are the feasibility rules of Deb ("An efficient constraint handling method for genetic algorithms", 2000). We add
that ψ = ∞ if any of f, g and h is NaN or infinite, so that such a point ranks last.
"""

from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.trees import concatenate, take, tree_where
from jaxdcop.problem.space import Space

# Ranking by comparing all pairs takes quadratic time, but beats XLA's CPU sort up to about this many points.
_MAX_PAIRWISE = 400
# Likewise, finding the best points one by one beats it up to about this many of them.
_MAX_ONE_BY_ONE = 64
# An inequality below this, or at −∞, is switched off and takes this value. Its square is finite in float32.
SWITCHED_OFF = -1e18


class Values(NamedTuple):
    """f, g and h at one point. For a batch of points, each field has one more leading axis."""

    f: jax.Array  # ()
    inequalities: jax.Array  # (K,)
    equalities: jax.Array  # (E,)


def with_finite_slacks(values: Values) -> Values:
    """The values with each inequality at least `SWITCHED_OFF`, so that no solver computes with an infinite slack."""
    g = values.inequalities
    return values._replace(inequalities=jnp.where(g < SWITCHED_OFF, SWITCHED_OFF, g))


class Comparable(Protocol):
    """One point or a batch of points, with the two values that the feasibility order reads."""

    @property
    def f(self) -> jax.Array: ...

    @property
    def violation(self) -> jax.Array: ...


Points = TypeVar("Points", bound=Comparable)


class NeedsConstraintValues(Exception):
    """A part of a solver has read the constraint values of a `Population`, so it has to get `Evaluated` points."""


class Population(NamedTuple):
    """N points in D variables, with their objective values and violations.

    An `Optimizer` gets its members and its evaluated trials in this form, and so does a `Response`. It is a pytree, so
    `jax.tree.map` selects or concatenates points together with their values.

    Points are compared in the feasibility order: feasible points come first and are ordered by f, and infeasible ones
    are ordered by their violation.

    Attributes:
        x: the points as the rows of a matrix, shape (N, D). They are vectors even if the problem's x is a pytree.
        f: their objective values, shape (N,).
        violation: their total constraint violations, shape (N,). It is 0 for a feasible point, and infinite for one
            that has not been evaluated or has a value that is not finite.
        inequalities: their values of g, shape (N, K). These and the next are kept only for a solver that reads them.
        equalities: their values of h, shape (N, E).

    Examples:
        >>> population = Population(
        ...     x=jnp.array([[0.0], [1.0], [2.0]]), f=jnp.array([5.0, 1.0, 3.0]), violation=jnp.array([0.0, 0.5, 0.0])
        ... )
        >>> best_two = jax.tree.map(lambda leaf: leaf[population.order()[:2]], population)
        >>> best_two.f.tolist()
        [3.0, 5.0]
    """

    x: jax.Array
    f: jax.Array
    violation: jax.Array

    @property
    def inequalities(self) -> jax.Array:
        raise NeedsConstraintValues("this population has no constraint values. Read them only in a solver's methods.")

    @property
    def equalities(self) -> jax.Array:
        return self.inequalities

    def order(self) -> jax.Array:
        """Rank the points in the feasibility order.

        Returns:
            Their indices from best to worst, shape (N,). Ties keep their order.

        Examples:
            >>> f = jnp.array([5.0, 1.0, 3.0])
            >>> Population(jnp.zeros((3, 1)), f, violation=jnp.array([0.0, 0.5, 0.0])).order().tolist()
            [2, 0, 1]
        """
        return order(self)

    def keep_better(self, trials: "Population") -> "Population":
        """Select one to one, as differential evolution does.

        Args:
            trials: a trial point for each member.

        Returns:
            A population whose member i is trial i if that is strictly better, and otherwise the old member i.

        Examples:
            >>> members = Population(jnp.zeros((2, 1)), f=jnp.array([1.0, 4.0]), violation=jnp.zeros(2))
            >>> trials = Population(jnp.ones((2, 1)), f=jnp.array([2.0, 3.0]), violation=jnp.zeros(2))
            >>> members.keep_better(trials).f.tolist()
            [1.0, 3.0]
        """
        return tree_where(better(trials, self), trials, self)


def violation(values: Values, equality_tolerance: ArrayLike) -> jax.Array:
    """ψ, which is infinite if any value is not finite."""

    def sum_of_positive_parts(terms: jax.Array, constraints: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(jnp.isfinite(constraints), jnp.maximum(terms, 0), jnp.inf), axis=-1)

    f, g, h = values
    of_inequalities = sum_of_positive_parts(g, g)
    of_equalities = sum_of_positive_parts(jnp.abs(h) - equality_tolerance, h)
    return jnp.where(jnp.isfinite(f), of_inequalities + of_equalities, jnp.inf)


def _f_if_feasible(points: Comparable) -> jax.Array:
    """The second sort key, after ψ. Infeasible points of equal ψ tie, whatever their f."""
    return jnp.where(points.violation == 0, points.f, 0)


def better(a: Comparable, b: Comparable) -> jax.Array:
    """Whether `a` is strictly better than `b`, elementwise."""
    both_feasible = (a.violation == 0) & (b.violation == 0)
    return (a.violation < b.violation) | (both_feasible & (a.f < b.f))


def best_index(points: Comparable, among: ArrayLike = True) -> jax.Array:
    """The index of the best point within the mask `among`, along the last axis. Of equal points, the first."""
    psi = jnp.where(among, points.violation, jnp.inf)
    any_feasible = jnp.min(psi, axis=-1, keepdims=True) == 0
    score = jnp.where(any_feasible, jnp.where(psi == 0, points.f, jnp.inf), psi)
    return lax.argmin(score, score.ndim - 1, jnp.int32)


def best_of(points: Points) -> Points:
    """The best point of a batch."""
    return take(points, best_index(points))


def order(points: Comparable) -> jax.Array:
    """The indices from best to worst. Ties keep their order."""
    if len(points.f) > _MAX_PAIRWISE:
        return _order_by_sorting(points)
    # precedes[i, j] says that point i comes before point j. The keys go from the least significant to the most.
    index = jnp.arange(len(points.f), dtype=jnp.int32)
    precedes = index[:, None] < index[None]
    for key in (_f_if_feasible(points), points.violation):
        precedes = jnp.where(key[:, None] == key[None], precedes, key[:, None] < key[None])
    rank = jnp.sum(precedes, axis=0, dtype=jnp.int32)
    return jnp.zeros_like(index).at[rank].set(index)


def _order_by_sorting(points: Comparable) -> jax.Array:
    index = jnp.arange(len(points.f), dtype=jnp.int32)
    _, _, sorted_index = lax.sort((points.violation, _f_if_feasible(points), index), num_keys=2)
    return sorted_index


class _SortKeys(NamedTuple):
    f: jax.Array  # (N,)
    violation: jax.Array  # (N,)


def elite(points: Comparable, count: int) -> jax.Array:
    """The indices of the best `count` points, from best to worst."""

    def by_sorting(keys: _SortKeys) -> jax.Array:
        return _order_by_sorting(keys)[:count]

    on_cpu = partial(_elite_one_by_one, count=count) if count <= _MAX_ONE_BY_ONE else by_sorting
    return lax.platform_dependent(_SortKeys(points.f, points.violation), cpu=on_cpu, default=by_sorting)


def _elite_one_by_one(points: Comparable, count: int) -> jax.Array:
    """On a CPU, XLA sorts slowly, and cannot join a loop that holds a sort or a `top_k` into one kernel."""
    feasible = points.violation == 0
    feasible_count = jnp.sum(feasible, dtype=jnp.int32)
    # Infinity marks the points that are not, or no longer, candidates.
    by_f = jnp.where(feasible, points.f, jnp.inf)
    by_violation = jnp.where(feasible, jnp.inf, jnp.minimum(points.violation, jnp.finfo(points.f.dtype).max))

    def take_best(scores: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores = jnp.where(rank == feasible_count, by_violation, scores)
        best = lax.argmin(scores, 0, jnp.int32)
        return jnp.where(jnp.arange(len(scores), dtype=jnp.int32) == best, jnp.inf, scores), best

    return loops.scan(take_best, by_f, jnp.arange(count, dtype=jnp.int32))[1]


# ----------------------------------------------------------------------------------------------------------------------
# Evaluated points, and how a problem is evaluated at the points that a solver asks for.
#
# There are D variables, K inequalities and E equalities.


class Evaluated(NamedTuple):
    """A point with all of its values. For a batch of points, each field has one more leading axis."""

    x: jax.Array  # (D,)
    f: jax.Array  # ()
    violation: jax.Array  # ()
    inequalities: jax.Array  # (K,)
    equalities: jax.Array  # (E,)

    @property
    def population(self) -> Population:
        return Population(self.x, self.f, self.violation)

    @property
    def values(self) -> Values:
        return Values(self.f, self.inequalities, self.equalities)

    # A user's optimizer or response that reads constraint values gets its points in this form, as a `Population`.

    def order(self) -> jax.Array:
        return order(self)

    def keep_better(self, trials: "Evaluated") -> "Evaluated":
        return tree_where(better(trials, self), trials, self)


def evaluated(x: jax.Array, values: Values, equality_tolerance: ArrayLike) -> Evaluated:
    """Points with their values, and the violation that follows from those."""
    return Evaluated(
        x=x,
        f=values.f,
        violation=violation(values, equality_tolerance),
        inequalities=values.inequalities,
        equalities=values.equalities,
    )


def evaluated_from_vector(x: jax.Array, values: jax.Array, space: Space) -> Evaluated:
    """As `evaluated`, for one point whose f, g and h are one vector of shape (1 + K + E,)."""
    f = values[0]
    g, h = jnp.split(values[1:], [space.inequalities])
    return evaluated(x, Values(f, g, h), space.equality_tolerance)


def unevaluated(x: jax.Array, space: Space) -> Evaluated:
    """Points that have no values, and so rank last."""
    batch_shape = x.shape[:-1]
    worst = jnp.full(batch_shape, jnp.inf, x.dtype)
    return Evaluated(
        x=x,
        f=worst,
        violation=worst,
        inequalities=jnp.zeros((*batch_shape, space.inequalities), x.dtype),
        equalities=jnp.zeros((*batch_shape, space.equalities), x.dtype),
    )


def as_vector(values: Values) -> jax.Array:
    """f, g and h side by side along the last axis."""
    return concatenate([values.f[..., None], values.inequalities, values.equalities], axis=-1)
