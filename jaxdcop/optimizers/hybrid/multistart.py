"""Where each local search starts, and when one is interrupted. These rules are our own.

| Start | When |
|---|---|
| beside the last search's point | if that may be a saddle: see `termination` |
| a minimum from before the last change | always at the start of an environment, and later with some probability |
| the best minimum, to refine and certify it | near the end of the budget, or after searches that found nothing better |
| a member of the population | if one beats the best minimum; with some probability if one is far from all minima |
| the best minimum with one integer variable changed | until `neighbours` has tried them all |
| the same with several of them changed | with some probability, in a mixed-integer problem |
| a random point | with some probability |
| the best point with some variables redrawn | otherwise |

An old minimum brings its quadratic model. So the first SQP step from it is the KKT system's prediction of the new one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import as_batch, take, take_rows, tree_where
from jaxdcop.optimizers.hybrid import neighbours, sampling, second_order, tuning
from jaxdcop.optimizers.hybrid.effort import Effort
from jaxdcop.optimizers.hybrid.minima import (
    LocalMinima,
    add_minimum,
    best_minimum,
    improvement_threshold,
    is_current,
    remove_minima,
    scaled_distances,
    unchecked_minimum,
)
from jaxdcop.optimizers.hybrid.sqp_state import initial_model, start_sqp
from jaxdcop.optimizers.hybrid.state import HybridState
from jaxdcop.optimizers.hybrid.termination import Options
from jaxdcop.optimizers.perturbation import perturbed
from jaxdcop.problem.points import Population, best_index, best_of, better
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Status


class _Start(NamedTuple):
    """The kind of the next starting point. The first true flag decides. With none, the best point is perturbed."""

    from_old_minimum: jax.Array
    from_member: jax.Array
    refines: jax.Array
    at_random: jax.Array
    member: jax.Array  # the index for `from_member`


def minima_after_change(state: HybridState, space: Space, local: bool) -> LocalMinima:
    """The archive for a new environment: all stale, and with the running search's iterate, which may be the best."""
    iterate = state.iterate._replace(violation=jnp.where(state.running, state.iterate.violation, jnp.inf))
    before = add_minimum(state.minima, unchecked_minimum(iterate, state.sqp.model, space))
    minima = before._replace(
        points=before.points._replace(x=space.project(before.points.x)),
        stale=jnp.isfinite(before.points.violation),
    )
    if local:  # only the last environment's minimum is followed
        followed = best_index(minima.points, ~before.stale)
        minima = remove_minima(minima, jnp.arange(len(minima.stale)) != followed)
    return minima


def interrupt_search(
    state: HybridState,
    old_best: Population,
    new_best: Population,
    points_per_step: int | jax.Array,
    effort: Effort,
    space: Space,
) -> tuple[HybridState, jax.Array]:
    """Stop the local search if the steps have a better use. Also say whether the best minimum must be certified now.

    `old_best` and `new_best` are the best members before and after this step's trials of differential evolution.
    """
    incumbent = best_minimum(state.minima)
    population_is_faster = _population_is_faster(state, incumbent, old_best, new_best)
    must_certify = _must_certify_now(state, incumbent, points_per_step, effort, space)
    longer_pause = jnp.maximum(state.pause, jnp.int32(tuning.PAUSE_AFTER_BETTER_TRIAL))
    pause = jnp.where(population_is_faster, longer_pause, state.pause)
    state = state._replace(
        running=state.running & ~(population_is_faster | must_certify),
        pause=jnp.where(must_certify, 0, pause),
    )
    return state, must_certify


def _population_is_faster(
    state: HybridState, incumbent: LocalMinima, old_best: Population, new_best: Population
) -> jax.Array:
    """Whether a trial, at a fraction of the cost, has clearly beaten what the local search predicts."""
    sqp = state.sqp
    search_was_tried = jnp.isfinite(incumbent.points.violation) | (sqp.iterations >= tuning.MIN_ITERATIONS_BEFORE_PAUSE)
    predicted_f = jnp.where(state.running & ~sqp.restoring, sqp.values[0] - sqp.predicted_decrease, jnp.inf)
    threshold = jnp.minimum(old_best.f, predicted_f) - tuning.BETTER_TRIAL_DECREASE * sqp.first_gradient_norm
    rounding = tuning.BETTER_TRIAL_ROUNDING_IN_EPS * jnp.finfo(threshold.dtype).eps * jnp.abs(threshold)
    threshold -= jnp.maximum(incumbent.resolution, rounding)
    return search_was_tried & (old_best.violation == 0) & (new_best.f < threshold) & ~(state.running & state.refining)


def _must_certify_now(
    state: HybridState, incumbent: LocalMinima, points_per_step: int | jax.Array, effort: Effort, space: Space
) -> jax.Array:
    """Whether the best minimum is unchecked, and the steps that are left just suffice to refine and check it."""
    hessian_steps = second_order.hessian_steps(incumbent.points.x, points_per_step, space)
    # An expensive Hessian gets no steps reserved unless the point has converged.
    hessian_steps *= incumbent.stationary | (hessian_steps <= tuning.UNCONVERGED_CHECK_SHARE * state.expected_steps)
    refinement_steps = jnp.where(incumbent.stationary, 0, effort.refinement_share * state.expected_steps)
    reserved_steps = hessian_steps + tuning.SPARE_STEPS + refinement_steps

    search_is_ahead = state.running & (state.refining | better(state.iterate, incumbent.points))
    still_possible = state.steps_left > hessian_steps + 1
    return _is_unchecked(incumbent) & ~search_is_ahead & still_possible & (state.steps_left <= reserved_steps)


def _is_unchecked(minimum: LocalMinima) -> jax.Array:
    """Whether it is feasible, and has no final status yet."""
    return (minimum.status == Status.OUT_OF_BUDGET) & (minimum.points.violation == 0)


def start_search(
    draws: Draws,
    population: Population,
    state: HybridState,
    space: Space,
    new_environment: bool,
    must_certify: jax.Array,
    options: Options,
) -> HybridState:
    """Start the next local search, by the table above."""
    minima = state.minima
    incumbent = best_minimum(minima)
    best = best_of(population)
    kind_draw, share_draw, revisit_draw = draws.uniform(3)
    # If a minimum is near a corner of the box, others lie at neighbouring corners. Redrawing few variables finds them.
    exploration = (1 - sampling.share_on_bounds(best.x, space)) ** 2
    if options.local:
        start = _choose_local_start(population, minima, incumbent, new_environment)
    else:
        start = _choose_start(
            population,
            state,
            incumbent,
            space,
            new_environment,
            must_certify,
            options.effort,
            exploration,
            (kind_draw, revisit_draw),
        )

    escaping = state.escaping & ~must_certify
    start = start._replace(
        from_old_minimum=start.from_old_minimum & ~escaping,
        from_member=start.from_member & ~escaping,
        refines=start.refines & ~escaping,
    )

    from_neighbour = jnp.bool(False)
    if state.neighbours is not None:
        started, neighbour, has_neighbour = neighbours.next_start(state.neighbours, incumbent.points.x, space)
        has_priority = start.from_member & better(take(population, start.member), improvement_threshold(incumbent))
        is_taken = escaping | must_certify | has_priority | (start.from_old_minimum & new_environment)
        from_neighbour = has_neighbour & jnp.isfinite(incumbent.points.violation) & ~is_taken
        state = state._replace(neighbours=neighbours.with_start(state.neighbours, started, from_neighbour))
        start = _Start(*(flag & ~from_neighbour for flag in start[:-1]), member=start.member)  # type: ignore[misc]

    redrawn_share = tuning.MAX_REDRAWN_SHARE * share_draw * exploration
    redrawn = _perturb(draws, best.x, redrawn_share, state, space)
    old_slot = best_index(minima.points, minima.stale)
    x = jnp.where(start.at_random, sampling.random_points(draws, 1, best.x, space), redrawn)[0]
    if space.integers is not None and not options.local:
        is_mixed = jnp.any(space.integers & (space.width > 0)) & jnp.any(space.continuous)
        to_neighbour = (
            is_mixed & jnp.isfinite(incumbent.points.violation) & (draws.uniform() < tuning.NEIGHBOUR_START_PROBABILITY)
        )
        x = jnp.where(to_neighbour, _integer_neighbour(draws, incumbent.points.x, state.perturbations, space), x)
        start = start._replace(at_random=start.at_random & ~to_neighbour)
    if state.neighbours is not None:
        x = jnp.where(from_neighbour, neighbour, x)
    x = jnp.where(escaping, perturbed(state.iterate.x, state.sqp.model.scale, state.escapes - 1, space), x)
    x = jnp.where(start.refines, incumbent.points.x, x)
    x = jnp.where(start.from_member, take_rows(population.x, start.member), x)
    x = jnp.where(start.from_old_minimum, take_rows(minima.points.x, old_slot), x)
    model = tree_where(start.refines, incumbent.models._replace(trusted=jnp.bool(True)), initial_model(x, space))
    model = tree_where(start.from_old_minimum, take(minima.models, old_slot), model)

    perturbs = ~(
        start.from_old_minimum | start.from_member | start.refines | start.at_random | escaping | from_neighbour
    )
    used_slot = start.from_old_minimum & (jnp.arange(len(minima.stale)) == old_slot)
    used_member = start.from_member & (jnp.arange(len(population.x)) == start.member)
    unevaluated = jnp.full_like(best.f, jnp.inf)
    return state._replace(
        sqp=start_sqp(x, model, space),
        check=second_order.initial_check(x),
        iterate=Population(x=x, f=unevaluated, violation=unevaluated),
        running=jnp.bool(True),
        refining=start.refines,
        escaping=escaping,
        member=jnp.where(start.from_member, start.member, state.next_target),
        minima=remove_minima(minima, used_slot),
        used_as_start=state.used_as_start | used_member,
        perturbations=state.perturbations + perturbs,
    )


def _choose_start(
    population: Population,
    state: HybridState,
    incumbent: LocalMinima,
    space: Space,
    new_environment: bool,
    must_certify: jax.Array,
    effort: Effort,
    exploration: jax.Array,
    uniform_draws: tuple[jax.Array, jax.Array],
) -> _Start:
    """`exploration`, in [0, 1], scales the probabilities of a member and of a random point."""
    kind_draw, revisit_draw = uniform_draws
    minima = state.minima
    near_minimum = scaled_distances(minima, population.x[:, None]) < tuning.EXPLORED_DISTANCE
    explored = jnp.any(is_current(minima)[None] & near_minimum, axis=1)
    beats_incumbent = better(population, as_batch(improvement_threshold(incumbent)))
    candidates = ~state.used_as_start & (beats_incumbent | ~explored)
    # The very first search starts from the user's point, if there is one. It is the centre of the space.
    at_centre = jnp.all(population.x == space.centre[None], axis=1)
    is_users_point = new_environment & at_centre & jnp.isfinite(population.violation)
    member = best_index(population, jnp.where(jnp.any(is_users_point), is_users_point, candidates))
    member_has_priority = take_rows(candidates & beats_incumbent, member)

    revisits = ~member_has_priority & (revisit_draw < effort.old_minimum_probability)
    from_old_minimum = jnp.any(minima.stale) & (new_environment | revisits) & ~must_certify

    nothing_new = state.unimproved_searches >= tuning.UNIMPROVED_SEARCHES_BEFORE_REFINING
    refines_early = ~from_old_minimum & ~member_has_priority & _is_unchecked(incumbent) & nothing_new & ~state.refining
    refines = must_certify | refines_early

    member_is_drawn = take_rows(candidates, member) & (kind_draw < effort.member_probability * exploration)
    return _Start(
        from_old_minimum=from_old_minimum,
        from_member=~from_old_minimum & ~refines & (member_has_priority | member_is_drawn),
        refines=refines,
        at_random=kind_draw > 1 - effort.random_start_probability * exploration,
        member=member,
    )


def _choose_local_start(
    population: Population, minima: LocalMinima, incumbent: LocalMinima, new_environment: bool
) -> _Start:
    """With `local`, the search goes on from the one minimum, or else from the best member."""
    from_old_minimum = jnp.any(minima.stale) & new_environment
    refines = ~from_old_minimum & jnp.isfinite(incumbent.points.violation)
    return _Start(
        from_old_minimum=from_old_minimum,
        from_member=~from_old_minimum & ~refines & jnp.isfinite(best_of(population).violation),
        refines=refines,
        at_random=jnp.bool(True),  # if no member has finite values
        member=best_index(population),
    )


def _integer_neighbour(draws: Draws, x: jax.Array, turn: jax.Array, space: Space) -> jax.Array:
    """x with one integer variable changed by 1, each in turn and in both directions, and at times the others too.

    Constraints often tie integer variables together, so that only a step in several of them can gain.
    """
    assert space.integers is not None
    free = space.integers & (space.width > 0)
    count = jnp.maximum(jnp.sum(free, dtype=jnp.int32), 1)
    in_turn = free & (jnp.cumsum(free, dtype=jnp.int32) - 1 == turn // 2 % count)
    direction = 2 * (turn % 2) - 1
    several_draw, length_draw = draws.uniform(2)
    is_joint = several_draw < tuning.JOINT_STEP_PROBABILITY
    others = free & is_joint & (draws.uniform(space.dimension) < tuning.OTHER_INTEGERS / count)
    along = draws.uniform(space.dimension) < tuning.SAME_DIRECTION_PROBABILITY
    length = 1 + (is_joint & (length_draw < 1 / 2))
    return space.project(x + direction * jnp.where(in_turn, length, others * jnp.where(along, 1, -1)))


def _perturb(draws: Draws, best: jax.Array, share: jax.Array, state: HybridState, space: Space) -> jax.Array:
    """The best point, as shape (1, D), with a random `share` of its variables redrawn, and one more in rotation."""
    at_random = draws.uniform(space.dimension) < share
    # A continuous variable that enters linearly makes no basins. Until one is known to be nonlinear, all are eligible.
    eligible = (space.width > 0) & (state.nonlinear | ~space.continuous | ~jnp.any(state.nonlinear))
    rank = jnp.cumsum(eligible, dtype=jnp.int32) - 1
    eligible_count = jnp.maximum(jnp.sum(eligible, dtype=jnp.int32), 1)
    in_rotation = rank == state.perturbations % eligible_count
    redrawn = (at_random | in_rotation) & eligible
    return sampling.redraw_variables(draws, redrawn[None], best, space)
