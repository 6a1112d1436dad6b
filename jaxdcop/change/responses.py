"""What happens to a population when the environment changes. `move` has the equations of `Sensitivity`."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import one_of
from jaxdcop._support.settings import Settings, check_number
from jaxdcop._support.trees import PyTree
from jaxdcop.change.detection import RANKINGS, SLACK_TOLERANCE, Change, sensitive_constraints
from jaxdcop.change.move import DEFAULT_SHARE, DEFAULT_STEP, check_move, copy_and_select, group_steps, scatter
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import Space

# A population has collapsed if its spread is below this fraction of the box. These are heuristics.
_COLLAPSED = 1e-2
# If only inequalities changed, it is so low that no result of Hamza et al.'s benchmark is altered,
_COLLAPSED_FOR_INEQUALITIES = 1e-6
_COLLAPSED_IN_EPSILONS = 100  # but at least this many times ε, so that a float32 population can reach it.


class Response(Settings):
    """The base of every response to a change. Subclass it, declare settings as fields, and define `respond`.

    A response with state also defines `init` and `remember`, and finds that state in `change.memory`. It is any pytree
    of arrays whose shapes and dtypes stay the same.

    Attributes:
        forgets: set it to true on the class to reset the optimizer's state at each change.

    Examples:
        >>> import jaxdcop as jd
        >>> class KeepFew(jd.Response):
        ...     kept: int = 10
        ...
        ...     def respond(self, key, population, change, space):
        ...         return space.sample(key, len(population.x)).at[: self.kept].set(population.x[: self.kept])
        >>> jd.Solver("mode", KeepFew(kept=5))
        Solver('mode:KeepFew[kept=5]')
    """

    forgets: ClassVar[bool] = False

    def init(self, population: Population, space: Space) -> PyTree:
        """Make the response's first state.

        Args:
            population: the first members. They have not been evaluated yet.
            space: the bounds, and the numbers of constraints.

        Returns:
            The first `memory`. By default it is empty.
        """
        return ()

    def remember(self, memory: PyTree, population: Population, change: Change, space: Space) -> PyTree:
        """Update the state. This runs at each change, before `respond`.

        Args:
            memory: the response's state.
            population: the members, sorted from best to worst, with their values in the last environment.
            change: the best point's values before and after the change.
            space: the new environment's bounds.

        Returns:
            The new `memory`. By default it is the old one.
        """
        return memory

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        """Choose the points from which the new environment starts.

        Keep a copy of the best point if you can. Detecting the change has evaluated it, so that copy costs nothing.
        Without one, the budget does not cover the last of your points.

        A population that has shrunk almost to a point cannot follow a change. So in that case jaxdcop scatters the
        first half of your points, but for the very first, unless the response `forgets`.

        Args:
            key: a JAX key, which is new at each change.
            population: the members, sorted from best to worst, with their values in the last environment.
            change: the best point's values before and after the change.
            space: the new environment's bounds.

        Returns:
            The points, in the shape of `population.x`. jaxdcop projects them onto the bounds, and evaluates them.
        """
        raise NotImplementedError(f"{type(self).__name__} must define respond")

    def sensitive(self, change: Change) -> jax.Array:
        """Choose the inequalities that a result reports as `sensitive`. By default, those of least slack.

        Args:
            change: the best point's values before and after the change.

        Returns:
            A mask with an entry for each inequality.
        """
        return sensitive_constraints(change.before.inequalities)


class Carry(Response):
    """Keep the population as it is, unless it has collapsed: see `Response.respond`.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Carry())
        Solver('mode:carry')
    """

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        return population.x


class Restart(Response):
    """Start again from random points, and reset the optimizer's state.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Restart())
        Solver('mode:restart')
    """

    forgets: ClassVar[bool] = True

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        return space.sample(key, len(population.x))


class Sensitivity(Response):
    """The response of Hamza, Sarker and Essam (2020): move the best members by as much as the constraints changed.

    `sensitivity_move` has the equation, which knows only inequalities. We add that if the objective, an equality or a
    bound changed, the same members also take random steps, from 1/1000 of the box to all of it.

    Args:
        step: the largest step for each unit by which a constraint has changed. The paper calls it Δmax.
        share: the fraction of the members that move. In the paper, P of NP members move.
        copies: how many of the worst members are replaced by copies of the best, at most as many as move. By default
            a tenth of the population. The paper calls it Γ.
        fixed_step: always take the largest step, and not a random one.
        random_members: move random members, and not the best.
        rank_by: how the sensitive inequalities are found, `"distance"` or `"change"`: see `sensitive_constraints`.
        tie: an inequality is sensitive if its slack is within this of the least.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", jd.responses.Sensitivity(step=0.1, copies=5))
        Solver('mode[step=0.1, copies=5]')
    """

    step: float = DEFAULT_STEP
    share: float = DEFAULT_SHARE
    copies: int | jax.Array | None = None  # traced, unlike a plain `int`, so that a sweep compiles once
    fixed_step: bool = False
    random_members: bool = False
    rank_by: str = "distance"
    tie: float = SLACK_TOLERANCE

    def check(self) -> None:
        check_move(None, self.share, self.copies, self.step)
        one_of("rank_by", self.rank_by, RANKINGS)
        check_number("tie", self.tie, 0)

    def sensitive(self, change: Change) -> jax.Array:
        return sensitive_constraints(
            change.before.inequalities, change.after.inequalities, tolerance=self.tie, rank_by=self.rank_by
        )

    def respond(self, key: jax.Array, population: Population, change: Change, space: Space) -> jax.Array:
        draws = Draws(key)
        x, mover_index = copy_and_select(draws, population.x, self.share, self.copies, self.random_members)
        sensitive = self.sensitive(change)
        x = x + group_steps(draws, mover_index, sensitive, change.shift, space.dimension, self.step, self.fixed_step)
        scattered = change.beyond_inequalities & (mover_index >= 0)
        return x + jnp.where(scattered[:, None], scatter(draws, len(x), space), 0)


def scatter_if_collapsed(key: jax.Array, ranked: jax.Array, x: jax.Array, change: Change, space: Space) -> jax.Array:
    """If the population had collapsed, scatter the better half of the new points `x`, except the best.

    A population takes steps about as long as it is wide, so a collapsed one cannot follow a change. `ranked` has the
    old points from best to worst. Their spread is the range of the better half, as a fraction of the box, in the
    geometric mean over the variables that are not fixed.
    """
    half = max(2, len(x) // 2)
    eps = float(jnp.finfo(x.dtype).eps)
    free = space.width > 0
    relative_range = jnp.ptp(ranked[:half], axis=0) / jnp.where(free, space.width, 1)
    spread = jnp.exp(jnp.mean(jnp.log(jnp.maximum(relative_range, eps)), where=free))

    threshold_for_inequalities = max(_COLLAPSED_FOR_INEQUALITIES, _COLLAPSED_IN_EPSILONS * eps)
    collapsed = spread < jnp.where(change.beyond_inequalities, _COLLAPSED, threshold_for_inequalities)
    index = jnp.arange(len(x))
    scattered = collapsed & (index > 0) & (index <= half)
    return x + jnp.where(scattered[:, None], scatter(Draws(key), len(x), space), 0)
