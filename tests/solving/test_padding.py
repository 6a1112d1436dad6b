"""A plain call pads its problem, so that similar sizes share the solver's programs. Nothing of that may show."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, OPTIMIZERS, solve, tracing_events

import jaxdcop as jd
from jaxdcop.methods import search, unannounced
from jaxdcop.methods.solver import as_solver
from jaxdcop.problem.space import make_space
from jaxdcop.solving import padding
from jaxdcop.solving.padded_state import padded_state, unpadded_state

PADDED = [name for name in OPTIMIZERS if name != "niching"]
# Each of its sizes is padded, to those of `support.FAMILY`.
PLANE = jd.Problem(
    lambda x, p: jnp.sum((x - 2) ** 2),
    inequalities=lambda x, p: x[:1] - p,
    equalities=lambda x, p: x[:1] - 2 * x[1:],
    bounds=([-5.0, -5.0], [5.0, 5.0]),
)


def bowl(dimension, inequalities):
    return jd.Problem(
        lambda x, p: jnp.sum((x - 2) ** 2),
        inequalities=lambda x, p: x[:inequalities] - p,
        bounds=([-5.0] * dimension, [5.0] * dimension),
    )


def compiled(events):
    return {name for event, name in events if "backend_compile" in event}


def test_a_nearby_size_compiles_only_the_problems_functions():
    jd.solve(bowl(8, 3), np.ones(2), key=KEY, solver="mode")
    with tracing_events() as events:
        result = jd.solve(bowl(10, 5), np.ones(2), key=KEY, solver="mode")
    assert compiled(events) == {"jit(_answer)", "jit(_space)"}
    assert result.x.shape == (2, 10) and result.sensitive.shape == (2, 5)


@pytest.mark.parametrize("announced", [True, False])
def test_padding_changes_nothing_in_a_result_or_its_state(announced, monkeypatch):
    def three_environments():
        limits = np.array([1.0, 0.5, 3.0])
        return jd.solve(PLANE, limits, key=KEY, solver="mode", evaluations=10_000, announced=announced)

    padded = three_environments()
    monkeypatch.setattr(padding, "_PADDED_DIMENSIONS", (1,))
    chex.assert_trees_all_close(padded, three_environments(), rtol=1e-12)


@pytest.mark.slow
def test_a_fixed_variable_does_not_pass_for_an_active_constraint_on_a_plateau(monkeypatch):
    def first_steps():
        return solve("hybrid", {"weight": [0, 0], "stairs": 1, "lower": [-50, -50]}, evaluations=100).state

    padded = first_steps()
    monkeypatch.setattr(padding, "_PADDED_DIMENSIONS", (1,))
    chex.assert_trees_all_close(padded, first_steps(), atol=1e-9)


def test_multipliers_and_the_explanation_are_of_the_problems_own_constraints():
    result = jd.solve(PLANE, np.array([1.0, -6.0, -6.0]), key=KEY, evaluations=10_000)
    # At x = (1, 0.5), the gradient (−2, −3) is −3.5 (1, 0) + 1.5 (1, −2).
    assert result.multipliers.inequalities[0] == pytest.approx([3.5], abs=1e-3)
    assert result.multipliers.equalities[0] == pytest.approx([-1.5], abs=1e-3)
    assert result.multipliers.lower.shape == (3, 2)
    assert result.diagnosis.violations[1] == pytest.approx([1, 0], abs=1e-3)
    assert result.diagnosis.roles.shape == (3, 4) and result.diagnosis.nearer_lower_bound[1].tolist() == [True, True]


@pytest.mark.parametrize("solver", PADDED)
def test_going_on_from_a_state_is_the_same_as_one_call(solver):
    limits = np.array([1.0, 1.0, 0.5, 3.0])
    options = {"solver": solver, "evaluations": 10_000}
    whole = jd.solve(PLANE, limits, key=KEY, **options)
    parts = [jd.solve(PLANE, limits[:1], key=KEY, **options)]
    for t in range(1, 4):
        parts.append(jd.solve(PLANE, limits[t : t + 1], state=parts[-1].state, **options))
    joined = jax.tree.map(lambda *each: np.concatenate(each), *(part._replace(state=None) for part in parts))
    chex.assert_trees_all_equal(joined, whole._replace(state=None))


@pytest.mark.parametrize("name", [*PADDED, "mode[tolerance=auto]"])
@pytest.mark.parametrize("own", [(2, 1, 1), (5, 3, 0), (7, 0, 4), (12, 8, 8)])
def test_every_axis_of_a_state_is_resized(name, own):
    solver = as_solver(name)
    announced = name == "hybrid"
    sizes = padding.padding_of_one(solver, padding.Shape(*own), announced)
    space = make_space((np.zeros(own[0]), np.ones(own[0])), (True,) * own[0], 0, *own[1:])

    def numbered_state(space):
        shapes = jax.eval_shape(lambda: (search.init if announced else unannounced.start)(solver, KEY, space, None))
        return jax.tree.map(lambda leaf: np.arange(leaf.size).reshape(leaf.shape).astype(leaf.dtype), shapes)

    state = numbered_state(space)
    padded = padded_state(solver, state, sizes)
    chex.assert_trees_all_equal_shapes_and_dtypes(padded, numbered_state(padding.padded_space(space, sizes)))
    chex.assert_trees_all_equal(unpadded_state(solver, padded, sizes), state)


def test_trackers_of_nearby_sizes_share_their_programs():
    def follow(dimension, inequalities):
        tracker = jd.Tracker(([-5.0] * dimension, [5.0] * dimension), "mode")
        for _ in range(3):
            x = tracker.ask()
            tracker.tell(np.sum(x**2, axis=1), x[:, :inequalities])
        return tracker

    follow(3, 2)
    with tracing_events() as events:
        tracker = follow(2, 1)
    assert not compiled(events) & {"jit(start)", "jit(_ask)", "jit(_tell_and_ask)"}
    assert tracker.best.x.shape == (2,) and tracker.ask().shape == (102, 2)
