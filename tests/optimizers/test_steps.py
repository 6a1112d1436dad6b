"""The step that sets each algorithm apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.cluster import hierarchy
from support import KEY

from jaxdcop._support.draws import Draws
from jaxdcop.optimizers import CPSO, DE1, DE2, GAMPC, MODE, SHADE, DyCODE, dycode, ga_mpc, mode, operators
from jaxdcop.optimizers import cpso as swarms
from jaxdcop.optimizers import operators as adaptation
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import make_space

close = np.testing.assert_allclose


def box(dimension, side=100.0):
    return make_space((np.full(dimension, -side), np.full(dimension, side)), None, 1e-4, 0, 0)


def population(x, f, violation=0.0):
    x = jnp.asarray(x, float).reshape(len(f), -1)
    return Population(x, jnp.asarray(f, float), jnp.zeros(len(f)) + jnp.asarray(violation))


def test_donors_are_distinct_and_reach_the_archive():
    """With unit vectors for points, a mutant's coordinates show its donors."""
    points = np.eye(9)
    archive = operators.Archive(jnp.asarray(points[6:]), jnp.int32(2))
    random_base = np.arange(6) < 3

    def mutate(key):
        return operators.pbest_mutation(
            Draws(key), points[:6] + jnp.zeros(()), archive, jnp.zeros(6, "int32"), jnp.full(6, 0.25), random_base
        )

    terms = 4 * np.asarray(jax.jit(jax.vmap(mutate))(jax.random.split(KEY, 500))) - points[0]  # 3 base + r1 - r2
    assert (np.sort(terms, axis=-1) == [-1, 0, 0, 0, 0, 0, 0, 1, 3]).all()
    assert (np.diagonal(terms, axis1=1, axis2=2) == [0, 0, 0, 3, 3, 3]).all()
    assert set(terms.argmin(axis=-1).ravel()) == set(range(8)) and not (terms[..., 6:] > 0).any()


def test_repair_and_crossover():
    parents = jnp.full((3000, 4), 0.5)
    close(operators.midway_into_box(jnp.array([[-3, 0.9, 7, 1.0]]), parents[:1], box(4, 1)), [[-0.25, 0.9, 0.75, 1]])
    space = make_space((np.zeros(4), np.array([1, 0, 1, 1])), None, 0, 0, 0)
    forced = np.asarray(operators.binomial_crossover(Draws(KEY), parents + 1, parents, jnp.zeros(3000), space)) > 1
    assert (forced.sum(axis=1) == 1).all()
    close(forced.mean(axis=0), [1 / 3, 0, 1 / 3, 1 / 3], atol=0.03)


def test_the_archive_fills_and_then_replaces():
    archive = operators.empty_archive(5, jnp.zeros((1, 1)))
    x = jnp.arange(1.0, 5)[:, None]
    archive = operators.archive_add(Draws(KEY), archive, x, jnp.array([True, False, True, True]))
    assert archive.size == 3 and archive.x[:3, 0].tolist() == [1, 3, 4]
    archive = operators.archive_add(Draws(KEY), archive, 10 * x, jnp.ones(4, bool))
    archived = set(archive.x[:, 0].tolist())
    assert archive.size == 5 and archived > {10, 20, 30, 40} and len(archived & {1, 3, 4}) == 1


def test_f_is_a_truncated_cauchy_and_cr_a_clipped_normal():
    history = adaptation.SuccessHistory(adaptation.ControlParameters(jnp.array([0.2]), jnp.array([0.95])), jnp.int32(0))
    scale, rate = map(np.asarray, adaptation.draw_controls(Draws(KEY), history, 100_000))
    cauchy = stats.cauchy(0.2, 0.1)
    at = np.array([0.02, 0.2, 0.5, 0.999])
    close((scale[:, None] > at).mean(axis=0), cauchy.sf(at) / cauchy.sf(0), atol=0.005)
    assert scale.min() > 0 and scale.max() == 1 and np.mean(rate == 1) == pytest.approx(stats.norm.sf(0.5), abs=0.005)


def test_mode_weighs_successes_and_remembers_their_lehmer_means():
    parents = population(range(4), [10, -4, 2, 0], [4, 0, 2, 0])
    trials = population(range(4, 8), [5, -5, 3, 1], [1, 0, 0, 0])
    weights = np.array([0.75 + 0.5, 0.25 + 1.25, 1 + 1.25, 0])
    optimizer = MODE(population_size=4)
    values = np.array([0.2, 0.4, 0.8, 0.9])
    state = optimizer.init(parents, box(1))._replace(controls=adaptation.ControlParameters(values, values / 2))
    survivors, updated = optimizer.tell(KEY, parents, state, trials, box(1))
    assert survivors.x[:, 0].tolist() == [4, 5, 6, 3] and updated.archive.x[: updated.archive.size, 0].tolist() == [
        0,
        1,
        2,
    ]
    lehmer = weights @ values**2 / (weights @ values)
    close(updated.history.means, [[lehmer, 0.5, 0.5, 0.5, 0.5], [lehmer / 2, 0.5, 0.5, 0.5, 0.5]])
    unchanged = optimizer.tell(KEY, parents, state, parents, box(1))[1].history
    assert unchanged.next_slot == 0 and (np.array(unchanged.means) == 0.5).all()


@pytest.mark.parametrize(
    ("f", "violation", "quality"),
    [([1, 9, 3, 9], 0, 0.75), ([-3, 9, -1, 9], 0, 0.75), ([0, 9, 0, 9], 0, 0.5), ([0, 9, 5, 9], [3, 4, 0, 1], 0)],
)
def test_mode_shares_by_quality_and_diversity(f, violation, quality):
    share = mode.de1_share(population([0, 2, 10, 16], f, violation), jnp.array([True, True, False, False]))
    assert share == pytest.approx((quality + 1 / (1 + 3)) / 2)


@pytest.mark.parametrize(("optimizer", "count"), [(MODE(), 37), (DE1(), 100), (DE2(), 0)])
def test_how_many_members_use_rand_to_pbest(optimizer, count):
    members = population(range(100), range(100))
    state = optimizer.init(members, box(1))._replace(de1_count=jnp.int32(37))
    assert jax.jit(optimizer.ask)(KEY, members, state, box(1))[1].uses_de1.sum() == count


def test_shade_gives_ties_to_the_trial_and_weighs_by_gain():
    parents = population(range(4), [5, 5, 5, 5], [0, 0, 4, 0])
    trials = population(range(4, 8), [4, 5, 9, 6], [0, 0, 1, 0])
    optimizer = SHADE(population_size=4)
    values = jnp.array([0.2, 0.9, 0.6, 0.9])
    state = optimizer.init(parents, box(1))._replace(controls=adaptation.ControlParameters(values, values))
    survivors, state = optimizer.tell(KEY, parents, state, trials, box(1))
    assert survivors.x[:, 0].tolist() == [4, 5, 6, 3] and state.archive.size == 2
    close(np.array(state.history.means)[:, 0], [(0.04 + 3 * 0.36) / (0.2 + 3 * 0.6), (0.2 + 3 * 0.6) / 4])


def test_multi_parent_crossover_and_its_tournaments():
    close(ga_mpc.crossover(jnp.array([[[1.0]], [[2.0]], [[4.0]]]), jnp.array([0.5])), [[0], [3.5], [3.5]])
    triples = np.asarray(ga_mpc.tournament_triples(Draws(KEY), 100, 20_000))
    assert (np.diff(triples, axis=0) > 0).all()
    assert triples.mean() == pytest.approx((100 / 3 + 100 / 4) / 2 - 0.5, abs=1)  # the least of 2, or of 3


def test_ga_mpc_keeps_the_best_and_evaluates_a_shifted_duplicate():
    optimizer = GAMPC(population_size=4)
    parents = population([1, 2, 3, 4], [1, 2, 3, 4])
    survivors, state = optimizer.tell(KEY, parents, jnp.zeros(4, bool), population([1, 7, 8, 9], [1, 7, 8, 9]), box(1))
    assert survivors.f.tolist() == [1, np.inf, 2, 7] and survivors.x[1, 0] != 1
    assert optimizer.ask(KEY, survivors, state, box(1))[0][1] == survivors.x[1]


def test_dycode_groups_neighbours_and_merges_once_a_fifth_is_feasible():
    x = jnp.array([[0.0], [50], [1], [52], [3], [20]])
    assert dycode.cluster(x, jnp.array([60.0]), 3).tolist() == [[3, 1, 5], [4, 2, 0]]
    optimizer = DyCODE(population_size=20)
    index = np.arange(20)
    for feasible, merged in ((3, False), (4, True)):
        members = population(index + 50 * (index >= 10), index, np.maximum(index - feasible + 1, 0))
        state = optimizer.begin_environment(KEY, members, optimizer.init(members, box(1)), box(1), jnp.bool(True), 10)
        assert state.merged == merged and set(state.selected.tolist()) == {*range(5), *range(10, 15)}
    restarted = optimizer.respond_to_change(KEY, members, state, box(1))[0][:, 0]
    assert set(restarted[:11].tolist()) == {*range(5), *range(60, 65)} and (restarted[11:] % 1 != 0).all()


def test_cpso_clusters_by_single_linkage_within_a_size():
    x = np.random.default_rng(0).normal(size=(30, 2))
    for cut in hierarchy.cut_tree(hierarchy.linkage(x, "single")).T:
        if np.bincount(cut).min() > 1:
            break
    labels = np.asarray(swarms.cluster(x, 30, jnp.bool(True)))
    assert ((labels[:, None] == labels) == (cut[:, None] == cut)).all()
    assert np.bincount(swarms.cluster(x, 5, jnp.bool(True))).max() == 5


def test_cpso_merges_only_swarms_that_overlap():
    x = jnp.array([[0.0], [1], [0.2], [0.9], [9], [10]])
    labels = jnp.array([0, 0, 2, 2, 4, 4], "int32")
    assert swarms.merge_overlapping(x, labels, jnp.ones(6), 0.7).tolist() == [0, 0, 0, 0, 4, 4]


def test_a_gbest_learns_from_an_improved_pbest_one_coordinate_at_a_time():
    optimizer = CPSO(population_size=4)
    space = box(2)
    members = population([[0, 0], [1, 1], [50, 50], [51, 51]], [1, 5, 7, 8])
    state = optimizer.begin_environment(KEY, members, optimizer.init(members, space), space, jnp.bool(True), 10)
    ask = jax.jit(optimizer.ask)
    tell = jax.jit(optimizer.tell)
    members, state = tell(KEY, members, state, population(members.x.at[1].set([2, 3]), [9, 4, 9, 9]), space)
    for expected, f in (([2, 0], 0.5), ([2, 3], 9)):
        x, state = ask(KEY, members, state, space)
        assert x[1].tolist() == expected
        members, state = tell(KEY, members, state, population(x, [9, f, 9, 9]), space)
    assert state.gbest.x[state.labels[1]].tolist() == [2, 0] and state.learning_variable[1] == -1
