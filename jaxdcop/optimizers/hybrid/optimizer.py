"""`Hybrid`: what each step's rows are, and who gets their values."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import as_row, take, take_rows, tree_where
from jaxdcop.change.move import scatter
from jaxdcop.model.derivatives import as_vector
from jaxdcop.model.evaluation import HESSIAN, JACOBIAN, NOTHING, VALUES, Derivatives, Evaluated, Request
from jaxdcop.model.ranking import Population, best_index, best_of, better
from jaxdcop.model.space import Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.hybrid import integer_repair as lattice
from jaxdcop.optimizers.hybrid import sampling
from jaxdcop.optimizers.hybrid import second_order as curvature
from jaxdcop.optimizers.hybrid.local_search import (
    HybridMemory,
    Observation,
    descend,
    interrupt,
    interrupted,
    next_descent,
)
from jaxdcop.optimizers.hybrid.minima import conclusion, leading, no_basins
from jaxdcop.optimizers.hybrid.second_order import MEASURING, PROBING
from jaxdcop.optimizers.hybrid.sqp_step import blank_model, start_descent

_FEWEST_STEPS = 10  # below this, and below D + 3, a first descent seldom ends


class Hybrid(Optimizer):
    """SQP that tracks several local optima, and a population that finds new ones.

    Each step spends 1 + D evaluations on a point and its Jacobian, or toward a Hessian, and a few
    on differential evolution. Where gradients are of no use, the population gets whole steps.

    Args:
        population_size: the least number of members.
        finite_differences: use forward differences in place of automatic differentiation.
        difference_step: their length as a share of the box; 0 means the root of the machine epsilon,
            relative to each variable's size. For values with relative noise s, take about the root of s.
        basins: how many distinct local optima to keep.
        local: follow one optimum, with no population, and stop when it is certified.
    """

    population_size: int = 16
    finite_differences: bool = False
    difference_step: float = 0.0
    basins: int = 6
    local: bool = False

    has_own_response = True
    uses_derivatives = True
    ignores_padding = True

    def check(self) -> None:
        super().check()
        check_number("difference_step", self.difference_step, 0, 0.5)
        checked_integer("basins", self.basins, 1, 1000)

    def rows(self, dimension: Any) -> Any:
        """In a padded space, the rows beyond those of the problem's own dimension are idle."""
        if self.local:
            return 1 + dimension
        return 3 + dimension + (dimension >= 24) * (dimension // 8 - 2)

    def members(self, dimension: int, starts: int) -> int:
        return max(1 if self.local else self.population_size, starts)

    def has_finished(self, memory: HybridMemory) -> jax.Array | None:
        if not self.local:
            return None
        ended = leading(memory.basins).status != Status.OUT_OF_BUDGET
        return ended & jnp.isfinite(leading(memory.basins).points.violation)

    def wants_exact_derivatives(self) -> bool:
        return not self.finite_differences

    def fewest_steps(self, dimension: int) -> int:
        return min(_FEWEST_STEPS, dimension + 3)

    def initial_points(self, key: jax.Array, count: int, space: Space) -> jax.Array:
        if self.local:
            return space.sample(key, count).at[0].set(space.middle)
        return sampling.first_points(Draws(key), count, space)

    def init(self, population: Population, space: Space) -> HybridMemory:
        first, zero, no = take(population, 0), jnp.int32(0), jnp.bool(False)
        return HybridMemory(
            descent=start_descent(first.x, blank_model(first.x, space), space),
            check=curvature.no_check(first.x),
            position=first,
            basins=no_basins(self.basins, first.x, space),
            curved=jnp.zeros(space.dimension, bool),
            lattice=lattice.no_lattice(first.x, space),
            tried=jnp.zeros(len(population.x), bool),
            **dict.fromkeys(("running", "polishing"), no),
            **dict.fromkeys(("member", "turn", "cursor", "rest", "failures", "repeats", "steps", "steps_left"), zero),
        )

    def final_point(self, memory: HybridMemory, best: Any) -> tuple[Population, jax.Array]:
        return conclusion(memory.basins, best)

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: HybridMemory, space: Space
    ) -> tuple[jax.Array, HybridMemory]:
        """Keep the best member, scatter some around their places, and draw the others anew."""
        draws, ranked = Draws(key), take_rows(population.x, population.order())
        if self.local:
            return ranked, memory
        index = jnp.arange(len(ranked))
        anew = sampling.random_points(draws, len(index), space.project(ranked[0]), space)
        x = tree_where(index < len(index) // 2, ranked + scatter(draws, len(index), space), anew)
        return tree_where(index == 0, ranked, x), memory

    def begin_environment(
        self, key: jax.Array, population: Population, memory: HybridMemory, space: Space, fresh: jax.Array, steps: Any
    ) -> HybridMemory:
        basins, zero, steps = interrupted(memory), jnp.int32(0), jnp.asarray(steps, jnp.int32)
        basins = basins._replace(
            points=basins.points._replace(x=space.project(basins.points.x)),
            stale=jnp.isfinite(basins.points.violation),
        )
        if self.local:  # the last environment's optimum is the only one
            others = jnp.arange(self.basins) != best_index(basins.points, ~interrupted(memory).stale)
            points = basins.points._replace(violation=jnp.where(others, jnp.inf, basins.points.violation))
            basins = basins._replace(points=points, stale=basins.stale & ~others)
        reset = memory._replace(basins=basins, tried=jnp.zeros_like(memory.tried), rest=zero, repeats=zero)
        opened = next_descent(
            Draws(key), population, reset, space, opens=True, closes=jnp.bool(False), local=self.local
        )
        return tree_where(fresh, opened, memory)._replace(steps=steps, steps_left=steps)

    def derivative_request(self, memory: HybridMemory, space: Space) -> Request:
        check = memory.check
        last = check.paid + space.own_dimension + 1 >= curvature.evaluations_for(memory.descent.x, space)
        kind = jnp.where(check.phase == MEASURING, jnp.where(last, HESSIAN, NOTHING), JACOBIAN)
        return Request(jnp.where(memory.rest > 0, VALUES, kind).astype(jnp.int32), curvature.weights_of(memory.descent))

    def ask_with_derivatives(
        self, key: jax.Array, population: Population, memory: HybridMemory, space: Space, order: int
    ) -> tuple[jax.Array, HybridMemory]:
        descent, check, count = memory.descent, memory.check, self.rows(space.dimension)
        measuring = check.phase == MEASURING
        x = jnp.where(measuring, descent.x, jnp.where(check.phase >= PROBING, check.probe, descent.trial))[None]
        if order < 1:
            x += jnp.eye(count, space.dimension, -1) * self._differences(x[0], descent.model.scale, space)[None]
        if order < 2:
            x = jnp.where(measuring, curvature.stencil(descent, check, count, space), x)
        if self.local:
            return jnp.broadcast_to(x, (count, space.dimension)), memory
        draws = Draws(key)
        trials = sampling.trials(draws, population, self._targets(memory, len(population.x), space), space)
        if memory.lattice is not None:
            trials = lattice.repaired(draws, memory.lattice, trials, best_of(population).x, space)
        return tree_where(self._for_descent(memory, space), x, trials), memory

    def tell_with_derivatives(
        self,
        key: jax.Array,
        population: Population,
        memory: HybridMemory,
        trials: Evaluated,
        exact: Derivatives,
        space: Space,
    ) -> tuple[Population, HybridMemory]:
        size, head = len(population.x), space.own_dimension + 1
        is_trial = ~self._for_descent(memory, space) & (jnp.arange(len(trials.x)) < self.rows(space.own_dimension))
        theirs = is_trial[None] & (self._targets(memory, size, space)[None] == jnp.arange(size)[:, None])
        challengers = take(trials.population, best_index(as_row(trials.population), theirs))
        # Ties go to the trial, so that the population drifts across a plateau.
        wins = jnp.any(theirs, axis=1) & ~better(population, challengers) & jnp.isfinite(challengers.violation)
        old_best, population = best_of(population), tree_where(wins, challengers, population)
        memory = memory._replace(
            tried=memory.tried & ~wins,
            lattice=memory.lattice and lattice.fitted(memory.lattice, trials, space),
            cursor=(memory.cursor + jnp.sum(is_trial, dtype=jnp.int32)) % size,
            steps_left=jnp.maximum(memory.steps_left - 1, -1),
        )
        values, jacobian, differences = (
            as_vector(trials.values)[: space.dimension + 1],
            exact.jacobian,
            jnp.zeros(space.dimension),
        )
        if jacobian is None:
            differences = jnp.diagonal(trials.x[1:]) - trials.x[0]
            jacobian = ((values[1:] - values[:1]) / jnp.where(differences == 0, 1, differences)[:, None]).T
        seen = Observation(take(trials.population, 0), values, jacobian, differences, exact, head)
        new_best = best_of(population)
        population, memory = loops.cond(
            memory.rest == 0,
            lambda: descend(population, memory, seen, space, self.local),
            lambda: (population, memory._replace(rest=memory.rest - 1)),
        )
        memory, closes = interrupt(memory, old_best, new_best, head, space)
        memory = memory._replace(rest=0 * memory.rest) if self.local else memory
        return population, loops.cond(
            ~memory.running & (memory.rest == 0),
            lambda: next_descent(Draws(key), population, memory, space, opens=False, closes=closes, local=self.local),
            lambda: memory,
        )

    def _targets(self, memory: HybridMemory, size: int, space: Space) -> jax.Array:
        """The member that each row's trial is for. The last rows come first, as they are always trials."""
        rows = jnp.arange(self.rows(space.dimension), dtype=jnp.int32)
        return (memory.cursor + self.rows(space.own_dimension) - 1 - rows) % size

    def _for_descent(self, memory: HybridMemory, space: Space) -> jax.Array:
        return (memory.rest == 0) & (jnp.arange(self.rows(space.dimension)) <= space.own_dimension)

    def _differences(self, x: jax.Array, scale: jax.Array, space: Space) -> jax.Array:
        """A step for each continuous variable, toward the inside of the box."""
        usual = jnp.finfo(x.dtype).eps ** 0.5 * jnp.sqrt(scale) * jnp.sqrt(jnp.maximum(jnp.abs(x), scale / 100))
        length = jnp.where(self.difference_step > 0, self.difference_step * space.width, usual) * space.continuous
        return jnp.where(x + length <= space.upper, length, -length)
