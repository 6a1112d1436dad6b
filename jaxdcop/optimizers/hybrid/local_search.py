"""How `hybrid` manages its local searches: where each starts, when it is checked, when it ends, and when to rest.

The chances and counts were chosen by measuring: see docs/algorithms.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import as_row, take, take_rows, tree_where
from jaxdcop.model.evaluation import Derivatives
from jaxdcop.model.ranking import Population, best_index, best_of, better
from jaxdcop.model.space import Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.hybrid import second_order as curvature
from jaxdcop.optimizers.hybrid import sqp_step as sqp
from jaxdcop.optimizers.hybrid.integer_repair import Lattice
from jaxdcop.optimizers.hybrid.minima import (
    SAME_BASIN,
    Basins,
    add_basin,
    current,
    leading,
    separation,
    to_beat,
    unchecked,
)
from jaxdcop.optimizers.hybrid.sampling import cornered, random_points, variations
from jaxdcop.optimizers.hybrid.second_order import MEASURING, PROBING, SEARCHING, Check, Verdict
from jaxdcop.optimizers.hybrid.sqp_step import Descent, Progress

_LONGEST_REST = 32  # steps
_REST_PER_REPEAT = 0.25  # steps, for each descent in a row that found nothing better
_REWARD_STEPS = 3  # of rest, for a population whose trial beat the descent
_REWARDED_GAIN = 1e-3  # by this share of the descent's first gradient
_ROUNDINGS = 100  # and by more than this many roundings of f
_EXPLORED_WITHIN = 0.1  # in scaled variables, around a known optimum
_CHANCE_OF_OLD, _CHANCE_OF_MEMBER, _CHANCE_OF_RANDOM = 0.4, 0.3, 0.3
_MOST_VARIED = 0.8  # the largest share of the variables that a variation changes
_STRAIGHT = 1e-3  # a smaller relative change of a gradient may be the error of finite differences
_NEAR_ITS_END = 0.05  # a step this short says how much a descent has left to gain,
_GAIN_FACTOR = 5  # which is at most this many times what the step promises
_CRAWLING_RADIUS = 1e-3
_REPEATS_BEFORE_POLISH = 2
_MOST_FAILED_CHECKS = 3
_MOST_REJECTIONS = 3  # in a row, before second derivatives are bought
_PATIENCE = 8  # steps of a descent before they are, beyond twice their price
_RESCUE_SHARE = 1 / 10  # the most of an environment's steps that one Hessian may take, unless it certifies
_PROMPT_SHARE = 1 / 12  # one that takes more certifies only what still leads after other descents
_WAGER_SHARE = 1 / 4  # the most that a certificate may take of a point that has not settled, as none does at a kink
_POLISH_SHARE = 1 / 8  # of the steps, kept for an optimum whose descent was cut short
_SPARE_STEPS = 4  # beside the Hessian's, to return to an optimum, settle and probe


class HybridMemory(NamedTuple):
    descent: Descent
    check: Check
    position: Population  # the descent's last accepted point
    running: jax.Array  # whether the descent is under way
    polishing: jax.Array  # whether it goes on from the best optimum, to the last digit
    member: jax.Array  # the one that holds its best point
    basins: Basins
    tried: jax.Array  # members that a descent has started from
    curved: jax.Array  # variables whose gradients have been seen to change; the others make no basins
    turn: jax.Array  # counts the variations, which take those variables in turn
    cursor: jax.Array  # the member that the next trial is for
    rest: jax.Array  # steps that the population has to itself before the next descent
    failures: jax.Array  # descents in a row that had no use of the gradient
    repeats: jax.Array  # descents in a row that found nothing better
    steps: jax.Array  # expected of this environment
    steps_left: jax.Array  # negative once it has outlasted that
    lattice: Lattice | None  # with integers and equalities


class Observation(NamedTuple):
    """What a step's first D + 1 rows gave."""

    point: Population  # row 0
    values: jax.Array  # of each row
    jacobian: jax.Array
    differences: jax.Array
    exact: Derivatives
    rows: Any


def _price(x: jax.Array, step_rows: Any, space: Space) -> jax.Array:
    """Of the Hessian at x, in steps."""
    return jnp.maximum(-(-curvature.evaluations_for(x, space) // step_rows), 1)


def descend(
    population: Population, memory: HybridMemory, seen: Observation, space: Space, local: bool
) -> tuple[Population, HybridMemory]:
    """Advance the descent, or its check, by one step."""
    descent, check, leader = memory.descent, memory.check, leading(memory.basins)
    searching, measuring = check.phase == SEARCHING, check.phase == MEASURING
    judged = sqp.judge(descent, seen.values[0], seen.jacobian, space)
    accepted = searching & (judged.rejections == 0)
    position = tree_where(accepted, seen.point, memory.position)
    measured, whole = curvature.measured(descent, check, seen.values, seen.exact, seen.rows, space)
    check = tree_where(
        measuring, measured, check._replace(differences=jnp.where(accepted, seen.differences, check.differences))
    )

    due = (measuring & whole) | (check.phase >= PROBING)
    no, nothing = jnp.bool(False), Verdict(descent.model, descent.x, descent.noise, *[jnp.bool(False)] * 4)
    verdict = loops.when(
        due, lambda check: curvature.verdict(descent, check, seen.jacobian, seen.exact, space), check, nothing
    )
    probes = due & verdict.regular & ~verdict.certified
    concluded = due & ~probes
    renewed = sqp.with_second_derivatives(descent, verdict.model, verdict.resolution)

    price, left = _price(position.x, seen.rows, space), memory.steps_left
    leads = memory.polishing | better(position, to_beat(leader))
    timely = (
        (price <= jnp.maximum(_PROMPT_SHARE * memory.steps, 1))
        | memory.polishing
        | local
        | (left <= 2 * (price + _SPARE_STEPS))
    )
    probe_steps = 2 - curvature.is_smooth(seen.exact)
    affordable = (left >= price + probe_steps) | (left < 0)
    to_certify = leads & timely & affordable
    planned, progress = sqp.plan(
        tree_where(searching, judged, renewed), space, to_certify, local and seen.exact.jacobian is None
    )
    moves_on = searching | concluded
    descent = tree_where(moves_on, planned, descent)

    # One step with Newton's model comes before the next check.
    settles = searching & progress.stationary
    flat = (descent.first_gradient_norm == 0) & (descent.age == 1)
    struggles = progress.stalled | (descent.rejections >= _MOST_REJECTIONS)
    struggles |= descent.age - check.started_at >= jnp.where(check.started_at > 0, 1, 2) * price + jnp.where(
        check.started_at > 0, 2, _PATIENCE
    )
    struggles &= check.moved
    cheap = (price <= jnp.maximum(_RESCUE_SHARE * memory.steps, 2)) | (left < 0)
    rescues = searching & struggles & cheap & affordable & ~progress.broken & ~progress.stationary
    failures = check.failures + (concluded & check.settled)
    exhausted = failures >= _MOST_FAILED_CHECKS
    last_chance = (
        searching
        & to_certify
        & (left == price + probe_steps)
        & (price <= _WAGER_SHARE * memory.steps)
        & (position.violation == 0)
        & (progress.distance < _CRAWLING_RADIUS)
    )
    begins = ((settles & to_certify) | rescues | last_chance) & ~exhausted
    check = check._replace(
        phase=jnp.where(
            begins, MEASURING, jnp.where(probes, check.phase + 1, jnp.where(moves_on, SEARCHING, check.phase))
        ),
        paid=jnp.where(begins, 0, check.paid),
        probe=jnp.where(probes, verdict.probe, check.probe),
        started_at=jnp.where(begins, descent.age, check.started_at),
        settled=jnp.where(
            begins, progress.finished | last_chance | (descent.trust_radius < _CRAWLING_RADIUS), check.settled
        ),
        failures=failures,
        moved=(check.moved | accepted) & ~begins,
    )

    joins = searching & better(seen.point, best_of(population)) & (jnp.arange(len(population.x)) == memory.member)
    old = memory.descent
    bends = jnp.abs(seen.jacobian - old.jacobian) > _STRAIGHT * jnp.max(jnp.abs(old.jacobian), axis=1, keepdims=True)
    curved = memory.curved | (searching & (old.age > 0) & space.continuous & jnp.any(bends, axis=0))
    memory = memory._replace(descent=descent, check=check, position=position, tried=memory.tried | joins, curved=curved)
    degenerate = concluded & verdict.stationary & ((failures >= 2) | flat | (verdict.exact & check.settled))
    fails = (concluded & (exhausted | flat)) | (searching & progress.finished & ~progress.stationary & ~begins)
    fails |= searching & (descent.age >= 40 + 10 * seen.rows)
    ends = verdict.certified | degenerate | fails | (settles & ~begins)
    ends |= searching & ~settles & _not_worth_finishing(memory, leader, progress, begins) & (not local)
    status = jnp.where(fails, Status.STALLED, Status.OUT_OF_BUDGET)
    status = jnp.where(verdict.certified, Status.CONVERGED, jnp.where(degenerate, Status.DEGENERATE, status))
    stationary = (settles | verdict.stationary) & ~flat
    model = descent.model._replace(trusted=stationary)
    found = Basins(position, model, no, stationary, status.astype(jnp.int32), jnp.where(due, verdict.resolution, 0))
    useless = progress.broken | (position.violation == 0) & (flat | fails & ~stationary) & ~verdict.certified
    memory = loops.cond(ends, lambda: _end(memory, leader, found, useless), lambda: memory)
    return tree_where(joins, as_row(seen.point), population), memory


def _not_worth_finishing(memory: HybridMemory, leader: Basins, progress: Progress, rescued: jax.Array) -> jax.Array:
    basins, descent, position = memory.basins, memory.descent, memory.position
    near_its_end = ~descent.restoring & ~descent.untrained & (progress.distance < _NEAR_ITS_END)
    at_best = jnp.minimum(progress.merit, position.f) - _GAIN_FACTOR * jnp.maximum(progress.expected_gain, 0)
    outdone = near_its_end & (leader.points.violation == 0) & (at_best > leader.points.f)
    near = current(basins) & basins.stationary & (separation(basins, descent.trial[None]) < SAME_BASIN)
    repeated = jnp.any(near & (to_beat(basins).f <= progress.merit - progress.expected_gain))
    stuck = descent.restoring & (progress.expected_gain < 0.01 * (progress.merit - descent.values[0]))
    stuck &= leader.points.violation < 0.9 * position.violation
    # At a kink the last digits come slowly, so other basins get their turn first.
    crawls = (descent.trust_radius < _CRAWLING_RADIUS) & (position.violation == 0) & ~descent.untrained & ~rescued
    crawls &= (descent.rejections != 1) & (descent.age > _PATIENCE)
    return (outdone | repeated | stuck | crawls) & ~memory.polishing


def _end(memory: HybridMemory, leader: Basins, found: Basins, useless: jax.Array) -> HybridMemory:
    failures = jnp.where(useless, jnp.minimum(memory.failures + 1, 8), 0)
    repeats = jnp.where(better(found.points, to_beat(leader)) & ~memory.polishing, 0, memory.repeats + 1)
    # Useless gradients soon leave the budget to the population; fruitless descents, up to half of it.
    rest = jnp.maximum(
        jnp.minimum((1 << failures) - 1, _LONGEST_REST),
        jnp.minimum((repeats * _REST_PER_REPEAT).astype(jnp.int32), memory.descent.age),
    )
    basins = add_basin(memory.basins, found)
    return memory._replace(running=jnp.bool(False), basins=basins, rest=rest, failures=failures, repeats=repeats)


def interrupted(memory: HybridMemory) -> Basins:
    """The optima with the running descent's point, which may be ahead of them all."""
    point = memory.position._replace(violation=jnp.where(memory.running, memory.position.violation, jnp.inf))
    return add_basin(memory.basins, unchecked(point, memory.descent.model))


def interrupt(
    memory: HybridMemory, old_best: Population, new_best: Population, step_rows: Any, space: Space
) -> tuple[HybridMemory, jax.Array]:
    """Drop the descent for something better to do. Also says whether it is time to certify the best optimum."""
    descent, leader = memory.descent, leading(memory.basins)
    # While plain trials leap past what descents achieve, at a fraction of the cost, let them go on.
    had_its_chance = jnp.isfinite(leader.points.violation) | (descent.age >= 3)
    promised = jnp.where(memory.running & ~descent.restoring, descent.values[0] - descent.predicted_decrease, jnp.inf)
    bar = jnp.minimum(old_best.f, promised) - _REWARDED_GAIN * descent.first_gradient_norm
    bar -= jnp.maximum(leader.resolution, _ROUNDINGS * jnp.finfo(bar.dtype).eps * jnp.abs(bar))
    leaps = had_its_chance & (old_best.violation == 0) & (new_best.f < bar) & ~(memory.running & memory.polishing)
    rest = jnp.where(leaps, jnp.maximum(memory.rest, jnp.int32(_REWARD_STEPS)), memory.rest)

    price = _price(leader.points.x, step_rows, space)
    price *= leader.stationary | (price <= _WAGER_SHARE * memory.steps)
    need = price + _SPARE_STEPS + jnp.where(leader.stationary, 0, _POLISH_SHARE * memory.steps)
    waits = (leader.status == Status.OUT_OF_BUDGET) & (leader.points.violation == 0)
    ahead = memory.running & (memory.polishing | better(memory.position, leader.points))
    closes = waits & ~ahead & (memory.steps_left > price + 1) & (memory.steps_left <= need)
    return memory._replace(running=memory.running & ~(leaps | closes), rest=jnp.where(closes, 0, rest)), closes


def next_descent(
    draws: Draws, population: Population, memory: HybridMemory, space: Space, opens: Any, closes: Any, local: bool
) -> HybridMemory:
    """Start from an old optimum, a good member, a variation of the best point, or a random point.

    The descent that `opens` an environment starts from the best old optimum. With that basin's
    model, its first step is the KKT system's prediction of the new optimum. The very first starts
    from the user's point, if there is one.
    """
    basins, known, leader, best = memory.basins, current(memory.basins), leading(memory.basins), best_of(population)
    explored = known[None] & (separation(basins, population.x[:, None]) < _EXPLORED_WITHIN)
    ahead = better(population, as_row(to_beat(leader)))
    candidates = ~memory.tried & (ahead | ~jnp.any(explored, axis=1))
    is_start = opens & jnp.all(population.x == space.centre[None], axis=1) & jnp.isfinite(population.violation)
    member = best_index(population, jnp.where(jnp.any(is_start), is_start, candidates))
    kind, share, revisit = draws.uniform(3)
    # The rivals of an optimum near a corner are the neighbouring corners, which variations reach.
    inner = (1 - cornered(best.x, space)) ** 2
    at_random = kind > 1 - _CHANCE_OF_RANDOM * inner
    urgent = take_rows(candidates & ahead, member)
    from_old = jnp.any(basins.stale) & (opens | (~urgent & (revisit < _CHANCE_OF_OLD))) & ~closes
    unfinished = (leader.points.violation == 0) & (leader.status == Status.OUT_OF_BUDGET)
    polishes = closes | (
        ~from_old & ~urgent & unfinished & (memory.repeats >= _REPEATS_BEFORE_POLISH) & ~memory.polishing
    )
    from_member = (
        ~from_old & ~polishes & (urgent | (take_rows(candidates, member) & (kind < _CHANCE_OF_MEMBER * inner)))
    )

    if local:
        from_old = jnp.any(basins.stale) & opens
        polishes = ~from_old & jnp.isfinite(leader.points.violation)
        from_member, member = ~from_old & ~polishes & jnp.isfinite(best.violation), best_index(population)
        at_random = jnp.bool(True)  # if the start has no finite values

    varied = draws.uniform(space.dimension) < _MOST_VARIED * share * inner
    eligible = (space.width > 0) & (memory.curved | ~space.continuous | ~jnp.any(memory.curved))
    its_turn = jnp.cumsum(eligible, dtype=jnp.int32) - 1 == memory.turn % jnp.maximum(
        jnp.sum(eligible, dtype=jnp.int32), 1
    )
    varied = variations(draws, ((varied | its_turn) & eligible)[None], best.x, space)
    x = jnp.where(at_random, random_points(draws, 1, best.x, space), varied)[0]
    x = jnp.where(polishes, leader.points.x, x)
    old = best_index(basins.points, basins.stale)
    x = jnp.where(from_old, take_rows(basins.points.x, old), jnp.where(from_member, take_rows(population.x, member), x))
    model = tree_where(polishes, leader.models._replace(trusted=jnp.bool(True)), sqp.blank_model(x, space))
    taken, unknown = from_old & (jnp.arange(len(known)) == old), jnp.full_like(best.f, jnp.inf)
    points = basins.points._replace(violation=jnp.where(taken, jnp.inf, basins.points.violation))
    return memory._replace(
        descent=sqp.start_descent(x, tree_where(from_old, take(basins.models, old), model), space),
        check=curvature.no_check(x),
        position=Population(x, unknown, unknown),
        running=jnp.bool(True),
        turn=memory.turn + ~(from_old | from_member | polishes | at_random),
        polishing=polishes,
        member=jnp.where(from_member, member, memory.cursor),
        basins=basins._replace(points=points, stale=basins.stale & ~taken),
        tried=memory.tried | (from_member & (jnp.arange(len(candidates)) == member)),
    )
