"""Where each local search starts, and when one is interrupted. These rules are our own.

| Start | When |
|---|---|
| beside the last search's point | if that may be a saddle: see `local_search` |
| a minimum from before the last change | always at the start of an environment, and later with some probability |
| the best minimum, to refine and certify it | near the end of the budget, or after searches that found nothing better |
| a member of the population | if one beats the best minimum; with some probability if one is far from all minima |
| the best minimum with one integer variable changed | until `integers` has tried them all |
| the same with several of them changed | with some probability, in a mixed-integer problem |
| a random point | with some probability |
| the best point with some variables redrawn | otherwise |

An old minimum brings its quadratic model. So the first SQP step from it is the KKT system's prediction of the new one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import as_batch, take, take_rows, tree_where
from jaxdcop.change.move import scatter
from jaxdcop.optimizers.hybrid import second_order, tuning
from jaxdcop.optimizers.hybrid.integers import next_start, with_start
from jaxdcop.optimizers.hybrid.local_search import Options
from jaxdcop.optimizers.hybrid.sqp import initial_model, start_sqp
from jaxdcop.optimizers.hybrid.state import (
    HybridState,
    LocalMinima,
    add_minimum,
    best_minimum,
    improvement_threshold,
    is_current,
    remove_minima,
    scaled_distances,
    unchecked_minimum,
)
from jaxdcop.optimizers.hybrid.tuning import Effort
from jaxdcop.optimizers.operators import binomial_crossover, midway_into_box, other_than, random_variable
from jaxdcop.optimizers.perturbation import perturbed
from jaxdcop.problem.points import Population, best_index, best_of, better
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Status

# ----------------------------------------------------------------------------------------------------------------------
# The random points of `hybrid`: its initial population, its random starts, and its trials.
#
# Most trials are DE/rand/1/bin (Storn and Price, "Differential evolution: a simple and efficient heuristic for global
# optimization over continuous spaces", 1997), with the base vector moved toward the best member:
#
#     v = x_r3 + w (x_best − x_r3) + F (x_r1 − x_r2)
#
# w, F and the crossover rate Cr are drawn anew for each trial. We add two other kinds of trial: one whose v is a random
# step from x_best, and x_best with one variable redrawn.
#
# Points are sampled from the space's window, which is the box where that is bounded. A variable's window is *loose* if
# it is far wider than the variable is large. Samples then favour the region around a centre.


def _share_near_centre(centre: jax.Array, space: Space) -> jax.Array:
    """For each variable, the share of a loose window that is near the centre, or else 1."""
    contains_zero = (space.lower <= 0) & (space.upper >= 0)
    magnitude = jnp.abs(centre) + contains_zero
    is_loose = space.width > tuning.LOOSE_BOX_RATIO * magnitude
    return jnp.where(is_loose, tuning.NEAR_SAMPLE_RATIO * magnitude / space.width, 1)


def initial_points(draws: Draws, count: int, space: Space) -> jax.Array:
    """Random points, of which the last two are contracted toward the centre; in a loose box, the last is the centre.

    These two test whether the variables are far smaller than the box.
    """
    centre = space.centre[None]
    x = random_points(draws, count, space.centre, space)
    any_loose = jnp.any(_share_near_centre(space.centre, space) < 1)
    last_two = jnp.where(any_loose, jnp.array(tuning.LOOSE_BOX_CONTRACTIONS), jnp.array(tuning.CONTRACTIONS))
    contraction = jnp.ones(count).at[-2:].set(last_two)[:, None]
    spans_zero = (space.lower < 0) & (space.upper > 0)
    contracted = (contraction < 1) & (any_loose | spans_zero)[None]
    return jnp.where(contracted, space.project(centre + contraction * (x - centre)), x)


def random_points(draws: Draws, count: int, centre: jax.Array, space: Space) -> jax.Array:
    """Uniform in the window, except that loosely bounded variables favour the region around `centre`."""
    # The contraction is the near share for most points, and log-uniform from that to 1 for the others.
    exponent = jnp.minimum(draws.uniform(count, 1) / tuning.FAR_SAMPLE_PROBABILITY, 1)
    contraction = jnp.exp(jnp.log(_share_near_centre(centre, space))[None] * exponent)
    uniform = space.at(draws.uniform(count, space.dimension))
    contracted = space.project(centre[None] + contraction * (uniform - centre[None]))
    return jnp.where(contraction < 1, contracted, uniform)


def share_on_bounds(x: jax.Array, space: Space) -> jax.Array:
    """The share of the variables that are on a bound, not counting fixed ones."""
    free = space.upper > space.lower
    on_bound = (x == space.lower) | (x == space.upper)
    return jnp.sum(free & on_bound) / jnp.maximum(jnp.sum(free), 1)


def redraw_variables(draws: Draws, redrawn: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    """A copy of the best point for each row of the mask `redrawn`, with the marked variables drawn anew."""
    low, high = space.window
    kind_draw, end_draw, inset_draw = draws.uniform(3, len(redrawn))[..., None]

    # A variable that is at one end of its range goes near the other.
    at_an_end = (best == low) | (best == high)
    to_low_end = jnp.where(at_an_end[None], (best == high)[None], end_draw < 0.5)
    log2_inset = tuning.MIN_LOG2_INSET + inset_draw * (tuning.MAX_LOG2_INSET - tuning.MIN_LOG2_INSET)
    inset = jnp.exp2(log2_inset) * space.width[None]
    near_end = jnp.where(to_low_end, low[None] + inset, high[None] - inset)

    probability = jnp.maximum(tuning.NEAR_BOUND_PROBABILITY, share_on_bounds(best, space))
    is_tight = _share_near_centre(best, space) == 1
    goes_near_end = (kind_draw < probability) & is_tight[None]
    new = jnp.where(goes_near_end, space.project(near_end), random_points(draws, len(redrawn), best, space))
    return jnp.where(redrawn, new, best[None])


def population_trials(draws: Draws, population: Population, targets: jax.Array, space: Space) -> jax.Array:
    """One trial for each member whose index is in `targets`."""
    x = population.x
    count = len(targets)
    r1 = other_than(draws, len(x), targets)
    r2 = other_than(draws, len(x), targets, r1)
    r3 = other_than(draws, len(x), targets, r1, r2)
    r1, r2, r3, uniform = fusion_barrier((r1, r2, r3, draws.uniform(4, count)))
    base_draw, weight_draw, crossover_draw, kind_draw = uniform
    best = best_of(population).x[None]
    parents = take_rows(x, targets)

    base = take_rows(x, r3)
    base += tuning.MAX_WEIGHT_OF_BEST * base_draw[:, None] * (best - base)
    differential_weight = tuning.MIN_DIFFERENTIAL_WEIGHT + tuning.DIFFERENTIAL_WEIGHT_RANGE * weight_draw[:, None]
    mutants = base + differential_weight * (take_rows(x, r1) - take_rows(x, r2))
    # Some steps have a length of their own, so that a collapsed population can still move.
    mutants = tree_where(kind_draw < tuning.SCATTER_PROBABILITY, best + scatter(draws, count, space), mutants)
    mutants = midway_into_box(mutants, parents, space)
    crossed = binomial_crossover(draws, mutants, parents, jnp.sqrt(crossover_draw), space)

    # Others redraw one variable of the best point, which finds the next basin of a rugged function.
    redrawn = redraw_variables(draws, random_variable(draws, count, space), best[0], space)
    return tree_where(kind_draw > 1 - tuning.REDRAW_PROBABILITY, redrawn, crossed)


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
    exploration = (1 - share_on_bounds(best.x, space)) ** 2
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
        started, neighbour, has_neighbour = next_start(state.neighbours, incumbent.points.x, space)
        has_priority = start.from_member & better(take(population, start.member), improvement_threshold(incumbent))
        is_taken = escaping | must_certify | has_priority | (start.from_old_minimum & new_environment)
        from_neighbour = has_neighbour & jnp.isfinite(incumbent.points.violation) & ~is_taken
        state = state._replace(neighbours=with_start(state.neighbours, started, from_neighbour))
        start = _Start(*(flag & ~from_neighbour for flag in start[:-1]), member=start.member)  # type: ignore[misc]

    redrawn_share = tuning.MAX_REDRAWN_SHARE * share_draw * exploration
    redrawn = _perturb(draws, best.x, redrawn_share, state, space)
    old_slot = best_index(minima.points, minima.stale)
    x = jnp.where(start.at_random, random_points(draws, 1, best.x, space), redrawn)[0]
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
    return redraw_variables(draws, redrawn[None], best, space)
