"""`Hybrid`: which points a batch holds, and where their values go.

| Points of a batch | In an SQP iteration or a probe | While the Hessian is measured | In a pause |
|---|---|---|---|
| 0 | SQP's trial, or the probe | the Hessian's stencil | trials of the population |
| 1 to D | its forward differences | the Hessian's stencil | trials of the population |
| the others | trials of the population | trials of the population | trials of the population |

If JAX can differentiate the problem, the caller supplies exact derivatives in place of the differences and the stencil,
at the same cost in evaluations.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import as_batch, take, take_rows, tree_where
from jaxdcop.change.move import scatter
from jaxdcop.derivatives.dense import HESSIAN, JACOBIAN, NOTHING, VALUES, Derivatives, Request
from jaxdcop.linalg.matrices import max_norm
from jaxdcop.optimizers.base import SelfResponding
from jaxdcop.optimizers.hybrid import local_search, multistart, noise, second_order, tuning
from jaxdcop.optimizers.hybrid.integers import (
    initial_neighbours,
    is_searching,
    repair_trials,
    untried,
    update_equality_model,
)
from jaxdcop.optimizers.hybrid.local_search import Options, after_step
from jaxdcop.optimizers.hybrid.multistart import initial_points, population_trials, random_points
from jaxdcop.optimizers.hybrid.second_order import Phase
from jaxdcop.optimizers.hybrid.sqp import dual_residual, lagrangian_weights
from jaxdcop.optimizers.hybrid.state import HybridState, best_minimum, initial_state, point_to_report
from jaxdcop.optimizers.hybrid.tuning import THOROUGH, effort_for
from jaxdcop.problem.points import Evaluated, Population, as_vector, best_index, best_of, better
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Cause, Findings, Status

Count = TypeVar("Count", int, int | jax.Array)  # the problem's own dimension is traced in a padded space

_MAX_DIFFERENCE_STEP = 0.5  # up to half the width of the box, a step fits on one side of any point
_MAX_BASINS = 1000  # each stores a D × D matrix


class Hybrid(SelfResponding):
    """SQP that tracks several local minima, and a population that finds new ones.

    With D variables, each step spends 1 + D evaluations on a point and its Jacobian, or toward a Hessian, and a few
    on differential evolution. Where gradients are of no use, the population gets whole steps.

    Args:
        population_size: the least number of members. There are more if there are more starting points.
        finite_differences: use forward differences in place of automatic differentiation.
        difference_step: their length as a share of the box. With 0 it is the square root of the machine epsilon,
            relative to each variable's magnitude, or what suits the noise that is measured if a search fails.
        basins: how many distinct local minima to keep.
        local: follow one minimum, with no population, and stop when it is certified.
        accuracy: the error in f, relative to max(|f|, `accuracy`), at which a local search may stop with the status
            `ACCEPTABLE`. With 0 it goes on until it can certify the point.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> result = jd.solve(problem, [1.0, 3.0], key=jax.random.key(0), solver=jd.optimizers.Hybrid())
        >>> result.x.round(3).tolist()
        [[1.0], [2.0]]
        >>> result.converged.tolist()
        [True, True]
    """

    population_size: int = 16
    finite_differences: bool = False
    difference_step: float = 0.0
    basins: int = 6
    local: bool = False
    accuracy: float = 0.0

    def check(self) -> None:
        super().check()
        check_number("difference_step", self.difference_step, 0, _MAX_DIFFERENCE_STEP)
        checked_integer("basins", self.basins, 1, _MAX_BASINS)
        check_number("accuracy", self.accuracy, 0, 1)

    def rows(self, dimension: Count) -> Count:
        """The batch size. In a padded space, the points beyond the batch size of the problem's own dimension are idle.

        Args:
            dimension: the number of variables, D.

        Returns:
            1 + D for the local search, plus max(2, D // 8) for the population unless `local` is set.

        Examples:
            >>> Hybrid().rows(10), Hybrid().rows(40), Hybrid(local=True).rows(10)
            (13, 46, 11)
        """
        if self.local:
            return 1 + dimension
        # A product in place of a maximum serves both an int and a traced dimension.
        needs_more = dimension >= (tuning.MIN_TRIALS + 1) * tuning.VARIABLES_PER_TRIAL
        more_trials = needs_more * (dimension // tuning.VARIABLES_PER_TRIAL - tuning.MIN_TRIALS)
        return 1 + tuning.MIN_TRIALS + dimension + more_trials

    def members(self, dimension: int, starts: int) -> int:
        """The size of the population.

        Args:
            dimension: the number of variables, which has no effect.
            starts: the number of starting points that the user gave.

        Returns:
            `population_size`, or 1 with `local`; but at least `starts`.

        Examples:
            >>> Hybrid().members(3, starts=1), Hybrid().members(3, starts=20)
            (16, 20)
        """
        return max(1 if self.local else self.population_size, starts)

    def has_finished(self, memory: HybridState) -> jax.Array | None:
        """With `local`, an environment ends once its minimum has a final status."""
        if not self.local:
            return None
        minimum = best_minimum(memory.minima)
        is_final = (minimum.status != Status.OUT_OF_BUDGET) & jnp.isfinite(minimum.points.violation)
        if memory.neighbours is not None:
            is_final &= ~(memory.running & is_searching(memory.neighbours))
        return is_final & ~memory.escaping & ~memory.noise.measuring

    def fewest_steps(self, dimension: int) -> int:
        """A budget that gives an environment fewer steps than this earns a warning."""
        return min(tuning.MIN_STEPS, dimension + tuning.MIN_STEPS_BEYOND_DIMENSION)

    def initial_points(self, key: jax.Array, count: int, space: Space) -> jax.Array:
        if self.local:
            return space.sample(key, count).at[0].set(space.middle)
        return initial_points(Draws(key), count, space)

    def init(self, population: Population, space: Space) -> HybridState:
        """Make the first state.

        Args:
            population: the first members. They have not been evaluated yet.
            space: the bounds, and the numbers of constraints.

        Returns:
            A state with no known minimum and no running local search. Its fields are private.
        """
        return initial_state(population, self.basins, space)

    def final_point(self, memory: HybridState, best: Evaluated, space: Space) -> tuple[Population, jax.Array, Findings]:
        point, status, findings = point_to_report(memory.minima, best, space)
        if memory.neighbours is not None:
            is_open = (status == Status.CONVERGED) & jnp.any(untried(memory.neighbours, point.x, space))
            status = jnp.where(is_open, Status.OUT_OF_BUDGET, status).astype(jnp.int32)
            findings = findings._replace(
                cause=jnp.where(is_open, Cause.NEIGHBOURS_UNTRIED, findings.cause).astype(jnp.int32)
            )
        # SQP takes no derivatives by a fixed variable.
        is_fixed = jnp.concatenate([jnp.zeros(space.inequalities + space.equalities, bool), space.lower == space.upper])
        return point, status, findings._replace(multipliers=jnp.where(is_fixed, jnp.nan, findings.multipliers))

    def optimality_error(self, memory: HybridState) -> jax.Array:
        """That of the running local search, once it has an iterate."""
        return jnp.where(memory.sqp.iterations > 0, max_norm(dual_residual(memory.sqp)), jnp.nan)

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: HybridState, space: Space
    ) -> tuple[jax.Array, HybridState]:
        """Keep the best member, move the rest of the better half by random steps, and draw the others anew."""
        draws = Draws(key)
        ranked = take_rows(population.x, population.order())
        if self.local:
            return ranked, memory
        size = len(ranked)
        rank = jnp.arange(size)
        new = random_points(draws, size, space.project(ranked[0]), space)
        x = tree_where(rank < size // 2, ranked + scatter(draws, size, space), new)
        return tree_where(rank == 0, ranked, x), memory

    def begin_environment(
        self,
        key: jax.Array,
        population: Population,
        memory: HybridState,
        space: Space,
        fresh: jax.Array,
        steps: ArrayLike,
    ) -> HybridState:
        """After a change, mark all minima as stale, and start a local search from the best of them."""
        steps = jnp.asarray(steps, jnp.int32)
        state = memory._replace(
            minima=multistart.minima_after_change(memory, space, self.local),
            used_as_start=jnp.zeros_like(memory.used_as_start),
            escaping=jnp.bool(False),
            escapes=jnp.int32(0),
            noise=noise.interrupted(memory.noise),
            pause=jnp.int32(0),
            unimproved_searches=jnp.int32(0),
            neighbours=initial_neighbours(space),
        )
        options = Options(self.local, self.accuracy, THOROUGH)

        def start_search() -> HybridState:
            return multistart.start_search(
                Draws(key),
                population,
                state,
                space,
                new_environment=True,
                must_certify=jnp.bool(False),
                options=options,
            )

        # Selecting between the two states would take a kernel for each of their arrays.
        return loops.cond(fresh, start_search, lambda: memory)._replace(expected_steps=steps, steps_left=steps)

    def derivative_request(self, memory: HybridState, space: Space) -> Request:
        """The exact Hessian is supplied only in the step that completes its cost."""
        check = memory.check
        evaluations = check.hessian_evaluations + space.unpadded_dimension + 1
        completes_hessian = evaluations >= second_order.hessian_cost(memory.sqp.x, space)
        while_measuring = jnp.where(completes_hessian, HESSIAN, NOTHING)
        kind = jnp.where(check.in_phase(Phase.MEASURING_HESSIAN), while_measuring, JACOBIAN)
        kind = jnp.where(memory.pause > 0, VALUES, kind)
        return Request(kind.astype(jnp.int32), lagrangian_weights(memory.sqp.constraint_multipliers))

    def ask_with_derivatives(
        self, key: jax.Array, population: Population, memory: HybridState, space: Space, order: int
    ) -> tuple[jax.Array, HybridState]:
        x = self._local_search_points(memory, space, order)
        if self.local:
            return jnp.broadcast_to(x, (self.rows(space.dimension), space.dimension)), memory
        draws = Draws(key)
        targets = self._targets(memory, len(population.x), space)
        trials = population_trials(draws, population, targets, space)
        if memory.equality_model is not None:
            trials = repair_trials(draws, memory.equality_model, trials, best_of(population).x, space)
        return tree_where(self._is_for_local_search(memory, space), x, trials), memory

    def tell_with_derivatives(
        self,
        key: jax.Array,
        population: Population,
        memory: HybridState,
        trials: Evaluated,
        exact: Derivatives,
        space: Space,
    ) -> tuple[Population, HybridState]:
        old_best = best_of(population)
        population, state = self._select(population, memory, trials, space)
        new_best = best_of(population)
        state = state._replace(steps_left=jnp.maximum(state.steps_left - 1, -1))
        if state.equality_model is not None:
            equality_model = update_equality_model(state.equality_model, trials, space)
            state = state._replace(equality_model=equality_model)

        observed = _observe(trials, exact, self.rows(space.unpadded_dimension), space)
        options = Options(self.local, self.accuracy, effort_for(state.expected_steps, exact, space))
        before = state
        is_measuring = state.noise.measuring
        population, state = loops.cond(
            (state.pause == 0) & ~is_measuring,
            lambda: local_search.advance(population, state, observed, space, options),
            lambda: (population, state._replace(pause=jnp.maximum(state.pause - 1, 0))),
        )
        if exact.jacobian is None:
            state = after_step(before, state, observed, is_enabled=self.difference_step == 0)
        state, must_certify = multistart.interrupt_search(
            state, old_best, new_best, observed.point_count, options.effort, space
        )
        if self.local:  # there is no population to pause for
            state = state._replace(pause=0 * state.pause)

        def start_search() -> HybridState:
            return multistart.start_search(
                Draws(key), population, state, space, new_environment=False, must_certify=must_certify, options=options
            )

        return population, loops.cond(
            ~state.running & (state.pause == 0) & ~state.noise.measuring, start_search, lambda: state
        )

    def _local_search_points(self, state: HybridState, space: Space, order: int) -> jax.Array:
        """The points that the phase asks for, or only the first if `order` says that all derivatives are exact."""
        sqp = state.sqp
        check = state.check
        batch_size = self.rows(space.dimension)
        measuring = check.in_phase(Phase.MEASURING_HESSIAN)
        x = jnp.where(check.probing, check.probe, sqp.trial)
        x = jnp.where(measuring, sqp.x, x)[None]
        if order < 1:
            steps = self._difference_steps(x[0], sqp.model.scale, state.noise.steps, space)
            x += jnp.eye(batch_size, space.dimension, -1) * steps[None]
        if order < 2:
            x = jnp.where(measuring, second_order.stencil_points(sqp, check, batch_size, space), x)
        if order < 1:
            x = jnp.where(
                state.noise.measuring, noise.line_points(state.noise, sqp.x, sqp.model.scale, batch_size, space), x
            )
        return x

    def _select(
        self, population: Population, state: HybridState, batch: Evaluated, space: Space
    ) -> tuple[Population, HybridState]:
        """The selection of differential evolution: each member's best trial replaces it, unless it is worse."""
        size = len(population.x)
        in_use = jnp.arange(len(batch.x)) < self.rows(space.unpadded_dimension)
        is_trial = ~self._is_for_local_search(state, space) & in_use
        targets = self._targets(state, size, space)
        trials_of_member = is_trial[None] & (targets[None] == jnp.arange(size)[:, None])  # (NP, batch size)
        best_trials = take(batch.population, best_index(as_batch(batch.population), trials_of_member))

        # Ties go to the trial, so that the population drifts across a plateau.
        has_trial = jnp.any(trials_of_member, axis=1)
        replaced = has_trial & ~better(population, best_trials) & jnp.isfinite(best_trials.violation)
        state = state._replace(
            used_as_start=state.used_as_start & ~replaced,
            next_target=(state.next_target + jnp.sum(is_trial, dtype=jnp.int32)) % size,
        )
        return tree_where(replaced, best_trials, population), state

    def _targets(self, state: HybridState, population_size: int, space: Space) -> jax.Array:
        """The member that each point of the batch is a trial for. The last come first, as they are always trials."""
        index = jnp.arange(self.rows(space.dimension), dtype=jnp.int32)
        return (state.next_target + self.rows(space.unpadded_dimension) - 1 - index) % population_size

    def _is_for_local_search(self, state: HybridState, space: Space) -> jax.Array:
        """A mask over the points of the batch."""
        return (state.pause == 0) & (jnp.arange(self.rows(space.dimension)) <= space.unpadded_dimension)

    def _difference_steps(self, x: jax.Array, scale: jax.Array, for_noise: jax.Array, space: Space) -> jax.Array:
        """A forward-difference step for each continuous variable, toward the inside of the box."""
        # √eps balances rounding and truncation. It is relative to the geometric mean of the scale and |x|.
        magnitude = jnp.maximum(jnp.abs(x), scale / tuning.MAX_SCALE_OVER_X)
        default = jnp.finfo(x.dtype).eps ** 0.5 * jnp.sqrt(scale) * jnp.sqrt(magnitude)
        length = jnp.where(
            self.difference_step > 0, self.difference_step * space.width, jnp.maximum(default, for_noise)
        )
        length *= space.continuous
        return jnp.where(x + length <= space.upper, length, -length)


def _observe(
    batch: Evaluated, exact: Derivatives, batch_size: int | jax.Array, space: Space
) -> local_search.Observation:
    """The local search's part of the batch, with the Jacobian by forward differences if there is no exact one."""
    values = as_vector(batch.values)[: space.dimension + 1]
    jacobian = exact.jacobian
    steps = jnp.zeros(space.dimension)
    if jacobian is None:
        steps = jnp.diagonal(batch.x[1:]) - batch.x[0]
        divisors = jnp.where(steps == 0, 1, steps)
        jacobian = ((values[1:] - values[:1]) / divisors[:, None]).T
    return local_search.Observation(
        point=take(batch.population, 0),
        values=values,
        jacobian=jacobian,
        difference_steps=steps,
        exact=exact,
        point_count=space.unpadded_dimension + 1,
        batch_size=batch_size,
    )
