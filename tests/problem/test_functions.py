"""One function for f, g and h, and constraints that are pytrees."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd

close = np.testing.assert_allclose
BOUNDS = (np.full(3, -5.0), np.full(3, 5.0))
Limits = collections.namedtuple("Limits", "second first")


def model(x, p):
    """The minimum is at (p, 0, −1), where ∇f = 2 (x − 2)."""
    return ((x - 2) ** 2).sum(), {"pressure": x[0] - p, "flow": x[1:] - np.array([0, 9])}, {"tie": x[2] + 1}


def test_the_multipliers_and_the_values_have_the_names():
    problem = jd.Problem.from_function(model, bounds=BOUNDS, equality_tolerance=1e-9)
    result = jd.solve(problem, [1.0, 0.0], solver="newton")
    close(result.multipliers.inequalities["pressure"], [2, 4], rtol=1e-6)
    close(result.multipliers.inequalities["flow"], [[4, 0], [4, 0]], atol=1e-6)
    close(result.multipliers.equalities["tie"], [6, 6], rtol=1e-6)
    point = jd.sensitivity(problem, 1.0, result.x[0])
    jax.tree.map(lambda own, each: close(own, each[0], atol=1e-6), point.multipliers, result.multipliers)
    assert point.active.inequalities["flow"].tolist() == [True, False]
    assert problem.evaluate(np.zeros(3), 1.0).inequalities["flow"].tolist() == [0, -9]
    assert "Violated: inequalities['pressure'] by 1." in jd.solve(problem, [1.0, -6.0], solver="newton").explain()


@pytest.mark.parametrize("solver", ["mode", pytest.param("hybrid", marks=pytest.mark.slow)])
def test_a_black_box_is_called_once_for_each_evaluation_and_may_fail(solver):
    calls = []

    def simulator(x, p):
        calls.append(x)
        if x[0] < -3:
            return [None, (np.nan, None, None), (1.0, {"pressure": None, "flow": np.nan}, None)][len(calls) % 3]
        return *model(x, p)[:2], None

    problem = jd.Problem.from_function(simulator, bounds=BOUNDS, black_box=True)
    result = jd.solve(problem, [1.0], solver=solver, key=KEY, evaluations=5000)
    assert len(calls) == result.evaluations[0] + 1  # the first shows the constraints' structure
    assert min(x[0] for x in calls) < -3 and result.multipliers.inequalities["flow"].shape == (1, 2)
    close(result.x[0], [1, 0, 2], atol=0.05)


def test_the_structure_of_a_black_box_is_found_despite_failures_and_must_stay():
    outputs = iter([None, (1.0, {"a": np.nan, "b": 0.0}, None), (1.0, {"a": None, "b": 0.0}, None)])
    usual = (1.0, {"a": [0.0, -1.0], "b": 0.0}, None)
    problem = jd.Problem.from_function(lambda x, p: next(outputs, usual), bounds=BOUNDS, black_box=True)
    assert jd.solve(problem, [1.0], solver="mode", key=KEY).sensitive.shape == (1, 3)
    for changed in ({"a": [0.0, -1.0], "c": 0.0}, {"a": [0.0], "b": [0.0, 0.0]}):
        outputs = iter([usual, (1.0, changed, None)])
        with pytest.raises(ValueError, match=r"inequalities must .*'a': \[2\]"):
            jd.solve(problem, [1.0], solver="mode", key=KEY)


def test_one_function_is_traced_once_and_its_parts_work_alone():
    calls = []
    problem = jd.Problem.from_function(lambda x, p: calls.append(1) or (x[0], x[1:], None), bounds=BOUNDS)
    values = problem.evaluate(np.arange(3.0), 0.0)
    assert len(calls) == 1 and values.inequalities.tolist() == [1, 2] and values.equalities.shape == (0,)
    other = dataclasses.replace(problem, objective=lambda x, p: x[2])
    assert other.evaluate(np.arange(3.0), 0.0).f == 2 and problem.objective(np.arange(3.0), 0.0) == 0


def test_the_data_of_a_partial_is_traced():
    def with_weight(weight):
        whole = jax.tree_util.Partial(lambda weight, x, p: (weight * x[0], weight * x[1], None), weight)
        return jd.Problem.from_function(whole, bounds=BOUNDS)

    evaluate = jax.jit(lambda problem: problem.evaluate(np.ones(3), 0.0))
    assert jax.grad(lambda weight: sum(map(jnp.sum, evaluate(with_weight(weight)))))(3.0) == 2


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("kind", [list, tuple, lambda pair: Limits(*pair)])
def test_a_sequence_of_scalars_is_still_evaluated_as_a_vector(kind, black_box):
    problem = jd.Problem(lambda x, p: x[0], inequalities=lambda x, p: kind([x[1], x[0]]), black_box=black_box)
    assert problem.evaluate([1.0, 2.0], 0.0).inequalities.tolist() == [2, 1]


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, p: x[0], r"must return \(f, g, h\)"),
        (lambda x, p: (x[0], x), r"must return \(f, g, h\)"),
        (lambda x, p: (x, None, None), "objective must return a scalar"),
        (lambda x, p: (x[0], {"a": x > 0}, None), "real numbers"),
    ],
)
def test_wrong_outputs(function, message, black_box):
    with pytest.raises(ValueError, match=message):
        jd.solve(jd.Problem.from_function(function, bounds=BOUNDS, black_box=black_box), [0.0], solver="mode", key=KEY)


def test_wrong_arguments():
    with pytest.raises(TypeError, match="takes no inequalities"):
        jd.Problem.from_function(model, inequalities=model)
    with pytest.raises(TypeError, match="function must be"):
        jd.Problem.from_function(None)


def test_a_tracker_takes_named_constraints():
    by_name, by_column = (jd.Tracker(BOUNDS, "mode") for _ in range(2))
    for _ in range(3):
        x = by_name.ask()
        by_name.tell(x[:, 0], {"pressure": x[:, 0] - 1, "flow": -x[:, 1:]})
        by_column.tell(by_column.ask()[:, 0], np.column_stack([-x[:, 1:], x[:, 0] - 1]))
    np.testing.assert_array_equal(by_name.ask(), by_column.ask())
    with pytest.raises(ValueError, match="leading axis of points"):
        by_name.tell(x[:, 0], {"pressure": 1.0, "flow": x})
