"""Whether the environment changed, and which inequalities are sensitive to that.

The method is that of Hamza, Sarker and Essam, "Sensitivity-Based Change Detection for Dynamic Constrained
Optimization", IEEE Access 8, 2020, whose numbers of equations and algorithms we use.

Let x* be the best point of environment t − 1. A *probe* evaluates it again in environment t. For each of the K
inequalities g ≤ 0, that gives

    shiftₖ = gₖ(x*, t) − gₖ(x*, t − 1),                 (eq. 5)

and the environment has changed if any shiftₖ ≠ 0. The *sensitive* inequalities are those of least slack (Algorithm 2):

    slackₖ = max(0, −gₖ(x*, t − 1)),        k is sensitive if slackₖ ≤ minⱼ slackⱼ + tolerance.

Where we depart from the paper, or have to interpret it:

- It calls both of these quantities "slack". We rank by the distance from the boundary, which is what makes a
  constraint active. `rank_by="change"` ranks by |shiftₖ|.
- It compares only g. `Detector` also compares the objective f and the equalities h.
- It compares exactly. For `Detector`, a difference within the noise or the rounding error is no change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.errors import InputError, one_of
from jaxdcop._support.settings import Settings, check_number
from jaxdcop._support.trees import PyTree
from jaxdcop.problem.points import SWITCHED_OFF, Values

RANKINGS = ("distance", "change")
SLACK_TOLERANCE = 1e-6  # the active constraints of a computed optimum have slacks that are only nearly equal
# Two compilations of one formula round differently. They may differ by this many times ε times its typical magnitude.
_ROUNDING_FACTOR = 16


def _differs(before: ArrayLike, after: ArrayLike, tolerance: ArrayLike) -> jax.Array:
    before = jnp.asarray(before)
    after = jnp.asarray(after)
    if before.shape != after.shape:
        raise InputError(f"values before and after must have one shape, got {before.shape} and {after.shape}")
    # The difference of two equal infinities is NaN, so equality has a test of its own.
    same = (before == after) | (jnp.isnan(before) & jnp.isnan(after))
    return ~(same | (jnp.abs(after - before) <= tolerance))


def detect_change(before: PyTree, after: PyTree, *, tolerance: ArrayLike = 0.0) -> jax.Array:
    """Test whether two evaluations of the same point differ.

    Args:
        before: the best point's values in the last environment: an array such as g, or any pytree such as `(f, g, h)`.
        after: its values now, in the same form.
        tolerance: differences up to this are noise.

    Returns:
        A boolean scalar, which is true if any value differs by more than the tolerance. NaN equals NaN.

    Examples:
        >>> bool(detect_change(jnp.array([0.0, -2.0]), jnp.array([0.0, -1.5])))
        True
    """
    check_number("tolerance", tolerance, 0)
    leaf_differs = jax.tree.map(lambda old, new: jnp.any(_differs(old, new, tolerance)), before, after)
    return jnp.any(jnp.array(jax.tree.leaves(leaf_differs), bool))


def sensitive_constraints(
    before: ArrayLike,
    after: ArrayLike | None = None,
    *,
    tolerance: ArrayLike = SLACK_TOLERANCE,
    rank_by: str = "distance",
) -> jax.Array:
    """Find the inequalities g ≤ 0 of least slack, as Algorithm 2 of Hamza, Sarker and Essam (2020) does.

    Args:
        before: the K values of g at the best point in the last environment, shape (K,).
        after: g at that point now. Only `rank_by="change"` needs it.
        tolerance: slacks within this of the least tie with it.
        rank_by: `"distance"` takes the slack as max(0, −before), so active and violated constraints tie.
            `"change"` takes it as |after − before|, which is the paper's eq. 5.

    Returns:
        A mask of the sensitive inequalities, shape (K,).

    Examples:
        >>> sensitive_constraints(jnp.array([-3.0, 0.0, 0.2])).tolist()
        [False, True, True]
    """
    one_of("rank_by", rank_by, RANKINGS)
    check_number("tolerance", tolerance, 0)
    before = jnp.asarray(before, float)
    if before.ndim != 1:
        raise InputError(f"before must be g at one point, shape (K,), got shape {before.shape}")
    if rank_by == "distance":
        slack = jnp.where(jnp.isnan(before), 0, jnp.maximum(-before, 0))  # NaN counts as violated
    else:
        if after is None or jnp.shape(after) != before.shape:
            raise InputError(f"rank_by='change' needs `after` with shape {before.shape}, got {after!r}")
        slack = jnp.nan_to_num(jnp.abs(jnp.asarray(after) - before), nan=jnp.inf, posinf=jnp.inf)
    return slack <= jnp.min(slack, initial=jnp.inf) + tolerance


class Change(NamedTuple):
    """What is known of a change of the environment, from evaluating the last environment's best point again.

    jaxdcop passes one to the methods of a `Response`. The problem has K inequalities g and E equalities h.

    Attributes:
        before: that point's values in the last environment: a named tuple of the scalar `f`, the `inequalities` of
            shape (K,), and the `equalities` of shape (E,).
        after: its values in the new environment, in the same form.
        shift: g after less g before, shape (K,). It is positive where an inequality became tighter, and exactly 0
            where the difference is within the detector's tolerance.
        beyond_inequalities: a boolean scalar: whether the objective, an equality or a bound changed.
        memory: for a response that defines `init` or `remember`, its state. In `respond`, it is what `remember` gave.

    Examples:
        The second of two inequalities becomes tighter by 0.5, and nothing else changes.

        >>> before = Values(f=jnp.array(1.0), inequalities=jnp.array([-2.0, 0.0]), equalities=jnp.zeros(0))
        >>> after = before._replace(inequalities=jnp.array([-2.0, 0.5]))
        >>> _, change = Detector().compare(before, after, scale=jax.tree.map(jnp.ones_like, before))
        >>> change.shift.tolist(), bool(change.beyond_inequalities)
        ([0.0, 0.5], False)
    """

    before: Values
    after: Values
    shift: jax.Array
    beyond_inequalities: jax.Array

    @property
    def memory(self) -> PyTree:
        return ()


class ChangeWithMemory(NamedTuple):
    """What a response with state gets. Any other gets a `Change`, which it may unpack into four names."""

    before: Values
    after: Values
    shift: jax.Array
    beyond_inequalities: jax.Array
    memory: PyTree


class Detector(Settings):
    """The settings of change detection, which compares two evaluations of the best point.

    A value v has changed if |v_after − v_before| > tolerance + 16 ε s. The second term allows for rounding: ε is the
    machine epsilon, and s is the larger of |v_before| and the typical magnitude of v over the first population.

    Args:
        tolerance: differences up to this are noise. For a known standard deviation σ, take about 8σ. With `"auto"`,
            the noise of each of f, g and h is estimated from repeated evaluations.
        inequalities_only: compare only g, as Hamza, Sarker and Essam (2020) do, and not f and h as well.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver("mode", detector=jd.Detector(tolerance=0.01))
        Solver('mode[tolerance=0.01]')
    """

    tolerance: float | str = 0.0
    inequalities_only: bool = False

    def check(self) -> None:
        is_auto = isinstance(self.tolerance, str) and self.tolerance == "auto"
        if not is_auto:
            check_number("tolerance", self.tolerance, 0)

    @property
    def learns_noise(self) -> bool:
        """Whether the tolerance is `"auto"`."""
        return isinstance(self.tolerance, str)

    def compare(self, before: Values, after: Values, scale: Values) -> tuple[jax.Array, Change]:
        """Compare two evaluations of one point.

        Args:
            before: f, g and h at the point in the last environment.
            after: the same now.
            scale: the typical magnitude of each value, from which its rounding error is estimated.

        Returns:
            Whether anything changed, and the `Change`.
        """
        # With "auto", the caller has already removed the differences that are within the noise.
        tolerance = 0.0 if isinstance(self.tolerance, str) else self.tolerance

        def has_changed(old: jax.Array, new: jax.Array, typical: jax.Array) -> jax.Array:
            magnitude = jnp.maximum(typical, jnp.where(jnp.isfinite(old), jnp.abs(old), 0))
            rounding_error = _ROUNDING_FACTOR * jnp.finfo(old.dtype).eps * magnitude
            return _differs(old, new, tolerance + rounding_error)

        f_changed, g_changed, h_changed = jax.tree.map(has_changed, before, after, scale)
        beyond_inequalities = (f_changed | jnp.any(h_changed)) & (not self.inequalities_only)
        shift = jnp.where(g_changed, after.inequalities - before.inequalities, 0)
        change = Change(before=before, after=after, shift=shift, beyond_inequalities=beyond_inequalities)
        return beyond_inequalities | jnp.any(g_changed), change


def _binary_exponent(numbers: jax.Array) -> jax.Array:
    """That of `jnp.frexp`, for normal numbers. JAX 0.12 traces a whole program a second time if it holds that."""
    info = jnp.finfo(numbers.dtype)
    bits = jax.lax.bitcast_convert_type(jnp.abs(numbers), f"int{info.bits}")
    return (bits >> info.nmant) + info.minexp


def typical_magnitude(values: Values) -> Values:
    """The geometric mean of each value's magnitude over a batch of points, which outliers barely move."""

    def geometric_mean(samples: jax.Array) -> jax.Array:
        usable = jnp.isfinite(samples) & (samples != 0)
        # The binary exponent alone is accurate enough, and much cheaper than a logarithm.
        exponents = jnp.where(usable, _binary_exponent(samples), 0).astype(samples.dtype)
        count = jnp.sum(usable, axis=0, dtype=samples.dtype)
        mean_exponent = jnp.sum(exponents, axis=0) / jnp.maximum(count, 1)
        return jnp.where(count > 0, jnp.exp2(mean_exponent), 0)

    # A limit that is switched off now says nothing of the values that it may take later.
    g = values.inequalities
    return jax.tree.map(geometric_mean, values._replace(inequalities=jnp.where(g <= SWITCHED_OFF, 0, g)))
