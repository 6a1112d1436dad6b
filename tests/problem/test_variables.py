"""Variables as pytrees, bounds as numbers, and starting points, in `solve`, studies and `Tracker`."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd

pytestmark = pytest.mark.xdist_group("variables")
close = np.testing.assert_allclose
X0 = {"power": np.ones(3), "angle": np.zeros((2, 2)), "taps": 1.0}
BOUNDS = ({"power": 0, "angle": None, "taps": 0}, {"power": [1, 9, 9], "angle": np.inf, "taps": 5})
WHOLE = {"power": False, "angle": False, "taps": True}
TARGETS = np.array([2.0, -3.0])


def cost(x, target):
    return ((x["power"] - target) ** 2).sum(-1) + ((x["angle"] - target) ** 2).sum((-1, -2)) + (x["taps"] - 2.2) ** 2


TREE = jd.Problem(cost, bounds=BOUNDS, integers=WHOLE, x0=X0, name="tree")


def check(x, atol):
    close(x["power"], [[1, 2, 2], [0, 0, 0]], atol=atol)
    close(x["angle"], np.broadcast_to(TARGETS[:, None, None], (2, 2, 2)), atol=atol)
    assert x["taps"].tolist() == [2, 2]


def test_a_tree_through_solve_its_state_its_frame_and_its_plot():
    result = jd.solve(TREE, TARGETS, key=KEY)
    check(result.x, 1e-6)
    assert result.converged.all() and "8 variables" in repr(result)
    check(jd.solve(TREE, TARGETS, state=result.state).x, 1e-6)
    frame = result.to_frame()
    assert frame.status.tolist() == ["CONVERGED"] * 2 and frame["x['angle'][1, 0]"].tolist() == pytest.approx(TARGETS)
    top, bottom = result.plot()
    close(top.lines[0].get_ydata(), result.f)
    assert len(bottom.lines) == 8
    plt.close("all")
    first = jax.tree.map(lambda leaf: leaf[0], result.x)
    assert TREE.evaluate(first, 2.0).f == pytest.approx(result.f[0])
    close(jd.sensitivity(TREE, 2.0, first).multipliers.upper["power"], [2, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_a_tree_has_derivatives():
    slopes = jax.jacfwd(lambda targets: jd.solve(TREE, targets, key=KEY).x["power"])(TARGETS)
    close(slopes[0, :, 0], [0, 1, 1], atol=1e-9)


@pytest.mark.slow
def test_a_tree_in_a_study_starts_from_its_x0_and_comes_back_from_disk(tmp_path):
    jd.run([(TREE, TARGETS), "g06"], "mode", runs=2, evaluations=[100, 30_000], out=tmp_path)
    results = jd.load(tmp_path)
    check(jax.tree.map(lambda leaf: leaf[1], results.arrays("tree", evaluations=30_000)["x"]), 0.01)
    assert results.arrays("tree", evaluations=100)["f"][:, 0].max() <= cost(X0, 2.0)


@pytest.mark.slow
def test_a_tree_in_a_tracker_and_its_file(tmp_path):
    tracker, found = jd.Tracker(BOUNDS, x0=X0, integers=WHOLE), []
    for target in TARGETS:
        for _ in range(80):
            tracker.tell(cost(tracker.ask(), target))
        found.append(tracker.best.x)
        tracker.save(tmp_path / "tracker.npz")
        tracker = jd.Tracker.load(tmp_path / "tracker.npz")
    check(jax.tree.map(lambda *leaves: np.stack(leaves), *found), 1e-4)


def test_a_tree_of_a_users_own_kind_is_asked_for_on_loading(tmp_path):
    point = collections.namedtuple("Point", "a b")(1.0, np.zeros(2))
    jd.Tracker(x0=point, solver="mode").save(tmp_path / "tracker.npz")
    with pytest.raises(ValueError, match="pass a point of it as `like`"):
        jd.Tracker.load(tmp_path / "tracker.npz")
    assert jd.Tracker.load(tmp_path / "tracker.npz", like=point).ask().b.shape == (102, 2)


def test_numbers_as_bounds_take_their_size_from_x0_or_the_other_side():
    def bowl(x, _):
        return jnp.sum((x + 1) ** 2)

    def first_best(problem, **options):
        return jd.solve(problem, np.zeros(1), key=KEY, solver="mode", evaluations=100, **options)

    positive = jd.Problem(bowl, bounds=(0, np.inf))
    assert first_best(positive).x.tolist() == [[0]]  # the point of its range nearest 0
    result = first_best(positive, x0=np.zeros(3))
    assert result.x.tolist() == [[0, 0, 0]] == first_best(positive, state=result.state).x.tolist()
    assert first_best(jd.Problem(bowl, x0=np.full(3, 7.0)), x0=-np.ones(3)).x.tolist() == [[-1, -1, -1]]
    assert first_best(jd.Problem(bowl, bounds=(2, None), x0=np.zeros(3))).x.tolist() == [[2, 2, 2]]
    np.testing.assert_equal(jd.Problem(bowl, bounds=(None, [1, 2])).bounds, ([-np.inf] * 2, [1, 2]))
    np.testing.assert_equal(dataclasses.replace(TREE, name="copy").bounds, TREE.bounds)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.solve(jd.Problem(cost), TARGETS, key=KEY), "neither bounds nor x0"),
        (lambda: jd.Tracker(), "neither bounds nor x0"),
        (lambda: jd.Problem(cost, bounds=BOUNDS), "give x0 too"),
        (lambda: jd.Problem(cost, x0=X0, bounds=({"power": 0}, 1)), "lower bound must be one value, or match"),
        (lambda: jd.Problem(cost, x0=np.ones(3), bounds=(0, [1, 1])), r"shape \(2,\) where x has shape \(3,\)"),
        (lambda: jd.Problem(cost, x0=X0, bounds=(2, BOUNDS[1])), r"variable x\['power'\]\[0\] .* lower 2.0"),
        (lambda: jd.Problem(cost, bounds=(np.inf, np.inf)), "open to the outside"),
        (lambda: jd.Problem(cost, x0=[np.nan]), "x0 must be finite"),
        (lambda: jd.Problem(cost, x0=X0, integers={"power": 1, "angle": 0, "taps": 0}), "True and False"),
        (lambda: jd.solve(TREE, TARGETS, key=KEY, x0=np.ones(8)), "x0 must be like the variables"),
        (lambda: jd.solve(TREE, TARGETS, key=KEY, x0=X0 | {"power": np.ones(2)}), "the variables' shapes"),
        (lambda: jd.solve(TREE, TARGETS, key=KEY, x0=X0 | {"taps": 6}), r"x\['taps'\] of point 0 is 6.0"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
