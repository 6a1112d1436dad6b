"""The random numbers, against SciPy's tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY

from jaxdcop._support.draws import Draws, key_at, seed_of


def test_draws_have_their_distributions_and_are_independent():
    draws = Draws(KEY)
    u = np.asarray(draws.uniform(2000, 50))
    v = np.asarray(draws.uniform(2000, 50))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.001
    assert stats.kstest(np.asarray(draws.normal(50_000)), "norm").pvalue > 0.001
    assert stats.chisquare(np.bincount(draws.integers(7, 50_000), minlength=7)).pvalue > 0.001
    steps = np.asarray(jax.vmap(lambda n: Draws(key_at(seed_of(KEY), n, 1)).uniform(50))(jnp.arange(2000)))
    for a, b in ((u, v), (u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (steps[1:], steps[:-1])):
        assert stats.chisquare(np.histogram2d(a.ravel(), b.ravel(), 16)[0].ravel()).pvalue > 0.001


def test_draws_depend_on_neither_shape_nor_precision():
    wide = np.asarray(Draws(KEY).uniform(9, 20))
    with jax.enable_x64(False):
        np.testing.assert_array_equal(Draws(KEY).uniform(4, 3), wide[:4, :3])


@pytest.mark.parametrize("size", [1, 7, 100])
def test_shuffles_are_permutations_that_separate_neighbours(size):
    places = np.asarray(jax.vmap(lambda key: Draws(key).shuffle(jnp.arange(size), size))(jax.random.split(KEY, 4000)))
    assert (np.sort(places, axis=1) == np.arange(size)).all()
    np.testing.assert_allclose(places.mean(axis=0), (size - 1) / 2, rtol=0.05)
    if size == 100:
        assert np.mean((places[:, 1:] < 50) == (places[:, :-1] < 50)) == pytest.approx(0.5, abs=0.02)


def test_draws_do_not_repeat_along_a_long_axis():
    wide = np.asarray(Draws(KEY).bits(2, 140_000))
    tall = np.asarray(Draws(KEY).bits(400_000, 2))
    for words in (wide, tall):  # by chance, about size² / 2³³ words are equal to another
        assert words.size - len(np.unique(words)) < 20 + 2 * words.size**2 / 2**33
    np.testing.assert_array_equal(wide[:, :2], tall[:2])
