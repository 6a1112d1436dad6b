"""The steps of mQSO that set it apart. `make quality ARGS=parts` compares it with EDOLAB's."""

import jax
import jax.numpy as jnp
import numpy as np
from support import KEY

from jaxdcop.optimizers import MQSO
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import make_space

# Three swarms of two. R is 100 / (2 √3) = 28.9.
SWARMS = MQSO(population_size=6, swarm_size=2)
SPACE = make_space(([0.0, 0.0], [100.0, 100.0]), None, 0, 0, 0)


def population(centres, f, spread=1):
    x = np.repeat(centres, 2, axis=0) + np.tile([[0.0, 0], [spread, 0]], (3, 1))
    return Population(jnp.asarray(x), jnp.repeat(jnp.asarray(f, float), 2) + jnp.tile(jnp.arange(2.0), 3), jnp.zeros(6))


def after_quantum_step(members, f=np.inf):
    state = SWARMS.init(members, SPACE)._replace(is_quantum_step=jnp.bool(True))
    x, state = SWARMS.ask(KEY, members, state, SPACE)
    return x, *SWARMS.tell(KEY, members, state, Population(x, jnp.zeros(6) + f, jnp.zeros(6)), SPACE)


def test_quantum_points_surround_each_gbest_and_the_best_of_them_replaces_it():
    members = population([[10, 10], [50, 50], [10, 90]], [0, 0, 0], spread=40)
    x, new, state = after_quantum_step(members, jnp.array([-1, -2, 0.5, 5, -1, 3]))
    assert 0.3 < np.abs(x - np.repeat(members.x[::2], 2, axis=0)).max() <= 1
    assert new.f.tolist() == [-2, 1, 0, 1, -1, 1] and (new.x[0] == x[1]).all() and not state.restarts.any()


def test_the_worse_of_two_near_swarms_starts_again_and_forgets_its_best():
    members = population([[10, 10], [38, 10], [10, 40]], [5, 3, 9], spread=40)
    _, members, state = after_quantum_step(members)
    assert state.restarts.tolist() == [True, False, False]
    x, state = SWARMS.ask(KEY, members, state, SPACE)
    new, _ = SWARMS.tell(KEY, members, state, Population(x, jnp.full(6, 99.0), jnp.zeros(6)), SPACE)
    assert new.f.tolist() == [99, 99, 3, 4, 9, 10] and (np.abs(x[:2] - members.x[:2]) > 0).all()


def test_the_worst_swarm_starts_again_once_all_have_converged():
    *_, state = after_quantum_step(population([[10, 10], [50, 50], [10, 90]], [5, 9, 3]))
    assert state.restarts.tolist() == [False, True, False]


def test_the_radius_becomes_the_mean_distance_that_gbests_have_moved():
    centres = np.array([[10, 10], [50, 50], [10, 90]])
    state, radii = SWARMS.init(population(centres, [0, 0, 0]), SPACE), []
    for moved in ([0, 0], [3, 4], [3, 5]):
        _, state = jax.jit(SWARMS.respond_to_change)(KEY, population(centres + moved, [0, 0, 0]), state, SPACE)
        radii.append(state.radius)
    np.testing.assert_allclose(radii, [1, 5, 3])
