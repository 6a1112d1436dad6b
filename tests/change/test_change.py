"""The detector and the move, against examples worked out from the paper's equations."""

import jax
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd

RANKED = np.arange(10.0)[:, None] * [[1, 10]]  # member i is (i, 10 i)
WIDE = ([-100.0, -100.0], [100.0, 100.0])


def move(sensitive, shift, bounds=WIDE, **options):
    options = {"copies": 2, "fixed_step": True} | options
    return np.asarray(jd.sensitivity_move(KEY, RANKED, np.array(sensitive, bool), np.array(shift), bounds, **options))


def expected(steps, copies=2):
    x = np.vstack([RANKED[: 10 - copies], RANKED[:copies]])
    return x + np.pad(steps, (0, 10 - len(steps)))[:, None]


def test_detection():
    g = np.array([0.0, -2.0, np.nan, np.inf])
    assert not jd.detect_change(g, g)
    assert jd.detect_change(g, g + np.array([0, 1e-12, 0, 0]))
    assert not jd.detect_change(g, g + 0.01, tolerance=0.02)
    assert jd.detect_change(g, np.nan_to_num(g))
    assert jd.detect_change((1.0, g), (2.0, g))
    with pytest.raises(ValueError, match=r"\(4,\) and \(3,\)"):
        jd.detect_change(g, g[:3])


@pytest.mark.parametrize(
    ("g", "mask"),
    [
        ([-3, -0.5, -1], [0, 1, 0]),
        ([0, -1, -1e-9], [1, 0, 1]),
        ([4, 0.1, 0, -2], [1, 1, 1, 0]),
        ([np.nan, -1], [1, 0]),
        ([], []),
    ],
)
def test_the_least_slack_is_sensitive(g, mask):
    assert jd.sensitive_constraints(np.array(g, float)).tolist() == mask


def test_ranking_by_equation_5():
    mask = jd.sensitive_constraints(np.array([0, -1, -2.0]), np.array([0.5, -1.3, -1.9]), rank_by="change")
    assert mask.tolist() == [False, False, True]


def test_one_sensitive_constraint_moves_the_best_half_by_the_size_of_its_change():
    np.testing.assert_allclose(move([0, 1], [9, -0.8]), expected([0.2] * 5))


def test_five_members_are_assigned_cyclically_to_three_constraints():
    np.testing.assert_allclose(move([1, 0, 1, 1], [0.4, 9, -0.8, 2]), expected([0.1, 0.2, 0.5, 0.1, 0.2]))


def test_the_group_of_an_unchanged_constraint_stays():
    np.testing.assert_allclose(move([1, 1], [0, 4]), expected([0, 1, 0, 1, 0]))


def test_without_constraints_only_the_copies_are_made():
    np.testing.assert_allclose(move([], []), expected([0]))


def test_copies_never_move_and_moves_end_at_the_box():
    np.testing.assert_allclose(move([1], [4], share=1.0), expected([1] * 8))
    assert move([1], [400], ([0, 0], [9, 90]))[:5].tolist() == [[9, 90]] * 5


def test_random_steps_are_uniform_and_never_negative():
    x = jd.sensitivity_move(KEY, np.zeros((4000, 2)), np.array([True]), np.array([-2.0]), WIDE, copies=0)
    steps = np.asarray(x)[:2000]
    assert 0 < steps.min() < 0.001 and 0.499 < steps.max() < 0.5 and steps.mean() == pytest.approx(0.25, abs=0.01)
    assert abs(np.corrcoef(steps.T)[0, 1]) < 0.06 and not x[2000:].any()


def test_random_members_are_exactly_p_of_the_originals():
    def moved(key):
        x = jd.sensitivity_move(key, RANKED, np.array([True]), np.ones(1), WIDE, copies=2, random_members=True)
        return (x != expected([0])).all(axis=1)

    chosen = np.asarray(jax.jit(jax.vmap(moved))(jax.random.split(KEY, 2000)))
    assert (chosen.sum(axis=1) == 5).all()
    np.testing.assert_allclose(chosen.mean(axis=0), [5 / 8] * 8 + [0, 0], atol=0.04)


def test_wrong_moves_are_refused():
    with pytest.raises(ValueError, match=r"copies \(Γ\) must be from 0 to P .* 5, got 6"):
        move([1], [1], copies=6)
    with pytest.raises(ValueError, match=r"shape \(2,\) and shape \(1,\)"):
        move([1, 0], [1])
