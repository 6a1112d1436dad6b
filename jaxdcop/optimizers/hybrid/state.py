"""The state of `hybrid`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import take
from jaxdcop.optimizers.hybrid.integer_repair import EqualityModel, initial_equality_model
from jaxdcop.optimizers.hybrid.minima import LocalMinima, empty_archive
from jaxdcop.optimizers.hybrid.neighbours import Neighbours, initial_neighbours
from jaxdcop.optimizers.hybrid.noise import NoiseState, initial_noise
from jaxdcop.optimizers.hybrid.second_order import CheckState, initial_check
from jaxdcop.optimizers.hybrid.sqp_state import SQPState, initial_model, start_sqp
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import Space


class HybridState(NamedTuple):
    """For D variables and a population of NP members. Arrays without a shape are scalars."""

    # The current local search, or the last one.
    sqp: SQPState
    check: CheckState
    iterate: Population  # its last accepted point, with f and the violation
    running: jax.Array  # whether it is under way
    refining: jax.Array  # whether it goes on from the best minimum, to full accuracy
    escaping: jax.Array  # whether it, or the next one, starts beside a point that may be a saddle
    escapes: jax.Array  # how many such searches this environment has had
    member: jax.Array  # the index of the member that it replaces when it finds a new best point

    # What the next starting point is chosen from.
    minima: LocalMinima
    used_as_start: jax.Array  # (NP,) members that a local search has started from, or has produced
    nonlinear: jax.Array  # (D,) variables whose derivatives have been seen to change; the others make no basins
    perturbations: jax.Array  # counts the starts that perturb the best point, which take those variables in turn

    # How the steps are shared between the population and the local search.
    next_target: jax.Array  # the index of the member that the next trial is for
    pause: jax.Array  # steps that the population has to itself before the next local search
    gradient_failures: jax.Array  # local searches in a row in which the gradient was of no use
    unimproved_searches: jax.Array  # local searches in a row that found nothing better
    expected_steps: jax.Array  # in this environment
    steps_left: jax.Array  # of those; negative once the environment has lasted longer

    noise: NoiseState  # of the values, for finite differences
    equality_model: EqualityModel | None  # only with integer variables and equalities
    neighbours: Neighbours | None  # only with integer variables


def initial_state(population: Population, slots: int, space: Space) -> HybridState:
    """The state before the first environment, with `slots` for local minima."""
    first = take(population, 0)
    zero = jnp.int32(0)
    return HybridState(
        sqp=start_sqp(first.x, initial_model(first.x, space), space),
        check=initial_check(first.x),
        iterate=first,
        running=jnp.bool(False),
        refining=jnp.bool(False),
        escaping=jnp.bool(False),
        escapes=zero,
        member=zero,
        minima=empty_archive(slots, first.x, space),
        used_as_start=jnp.zeros(len(population.x), bool),
        nonlinear=jnp.zeros(space.dimension, bool),
        perturbations=zero,
        next_target=zero,
        pause=zero,
        gradient_failures=zero,
        unimproved_searches=zero,
        expected_steps=zero,
        steps_left=zero,
        noise=initial_noise(space),
        equality_model=initial_equality_model(first.x, space),
        neighbours=initial_neighbours(space),
    )
