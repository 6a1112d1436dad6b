"""The search space of one environment: all that an optimizer may know of a problem."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.draws import Draws
from jaxdcop.problem.bounds import Bounds, IntegerMask

# An unbounded variable stops here, and is taken to diverge. Its square still fits in float32.
DIVERGENCE_LIMIT = 1e18
# Two heuristics for variables whose bounds say nothing of their scale.
_WINDOW_RADIUS = 2.0  # an unbounded variable is sampled within this many times max(1, |centre|) of the centre
_WIDE_BOX = 100.0  # the midpoint of bounds more than this many times 1 + |centre| apart is no useful start


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The box lower ≤ x ≤ upper in D variables, its integer variables, and the numbers of constraints.

    jaxdcop builds one for each environment, and passes it to the methods of an `Optimizer` and a `Response`.

    Bounds may be infinite, so points are sampled from a finite *window*. For a variable with both bounds, the window
    is the interval between them. For any other it is the part of c ± 2 max(1, |c|) within the bounds, where c is the
    `centre`. To scale a step, use `width`, which is always finite.

    Attributes:
        lower: the lower bounds, shape (D,). They may be −∞.
        upper: the upper bounds, shape (D,). They may be +∞. A variable with equal bounds is fixed.
        integers: a mask of the integer variables, shape (D,), or None. Their bounds are integers too.
        equality_tolerance: an equality holds where |h| is at most this.
        centre: the centre of the window, shape (D,). It is first the starting point, and then the best point.
        inequalities: the number of inequalities, a Python int.
        equalities: the number of equalities, a Python int.
        unbounded: a Python bool, which is false if all bounds are known to be finite.
        unpadded: the problem's own number of variables, if it was padded with fixed ones; otherwise None.

    Examples:
        >>> space = make_space(([0.0, 1.0], [4.0, jnp.inf]), (True, False), 1e-4, 0, 0, unbounded=True)
        >>> space.dimension, space.boxed.tolist()
        (2, [True, False])
        >>> [end.tolist() for end in space.window]
        [[0.0, 1.0], [4.0, 3.0]]
        >>> space.project(jnp.array([2.4, -7.0])).tolist()
        [2.0, 1.0]
        >>> space.sample(jax.random.key(0), 5).shape
        (5, 2)
    """

    lower: jax.Array
    upper: jax.Array
    integers: jax.Array | None
    equality_tolerance: jax.Array
    centre: jax.Array
    inequalities: int = dataclasses.field(metadata={"static": True})
    equalities: int = dataclasses.field(metadata={"static": True})
    unbounded: bool = dataclasses.field(metadata={"static": True})
    unpadded: jax.Array | None = None

    @property
    def dimension(self) -> int:
        """D, the number of variables."""
        return self.lower.shape[-1]

    @property
    def unpadded_dimension(self) -> int | jax.Array:
        """The number of variables without any padding: a Python int, or in a padded space a traced scalar."""
        return self.dimension if self.unpadded is None else self.unpadded

    @property
    def boxed(self) -> jax.Array:
        """A mask of the variables that have both bounds, shape (D,)."""
        return jnp.isfinite(self.upper - self.lower)

    @property
    def window(self) -> tuple[jax.Array, jax.Array]:
        """The lower and upper ends of the finite box from which points are sampled, each of shape (D,)."""
        if not self.unbounded:
            return self.lower, self.upper
        centre = jnp.clip(self.centre, self.lower, self.upper)
        radius = jnp.where(self.boxed, jnp.inf, _WINDOW_RADIUS * jnp.maximum(jnp.abs(centre), 1))
        return jnp.maximum(self.lower, centre - radius), jnp.minimum(self.upper, centre + radius)

    @property
    def width(self) -> jax.Array:
        """The width of the window, shape (D,). It is finite, and 0 for a fixed variable."""
        low, high = self.window
        return high - low

    @property
    def middle(self) -> jax.Array:
        """The default start of a local search, shape (D,): the box's midpoint, or `centre` where it is very wide."""
        is_narrow = self.upper - self.lower <= _WIDE_BOX * (1 + jnp.abs(self.centre))
        midpoint = self.lower + (self.upper - self.lower) / 2
        return self.project(jnp.where(is_narrow, midpoint, self.centre))

    @property
    def continuous(self) -> jax.Array:
        """A mask of the variables that are neither fixed nor integers, shape (D,)."""
        free = self.upper > self.lower
        return free if self.integers is None else free & ~self.integers

    @property
    def valid(self) -> jax.Array:
        """Whether the box has any point. Traced bounds cannot be checked in advance."""
        return jnp.all(self.upper - self.lower >= 0, axis=-1)

    def around(self, centre: jax.Array) -> "Space":
        """Move the window.

        Args:
            centre: its new centre, shape (D,).

        Returns:
            A space with the same bounds and that centre.
        """
        return dataclasses.replace(self, centre=centre)

    def contains(self, x: jax.Array) -> jax.Array:
        """Test each coordinate against its bounds.

        Args:
            x: one point or a batch, shape (..., D).

        Returns:
            A mask of the shape of `x`, which is true where lower ≤ x ≤ upper.
        """
        return (x >= _broadcast_like(self.lower, x)) & (x <= _broadcast_like(self.upper, x))

    def project(self, x: jax.Array) -> jax.Array:
        """Round the integer variables, and clip all variables to their bounds, or to ±1e18 where they have none.

        Args:
            x: one point or a batch, shape (..., D).

        Returns:
            The nearest points of the space. A NaN coordinate goes to the lower end of the window.
        """
        if self.integers is not None:
            x = jnp.where(_broadcast_like(self.integers, x), jnp.round(x), x)
        lower = self.lower
        upper = self.upper
        if self.unbounded:
            x = jnp.where(jnp.isnan(x), _broadcast_like(jnp.floor(self.window[0]), x), x)
            lower = jnp.where(lower == -jnp.inf, jnp.minimum(upper, -DIVERGENCE_LIMIT), lower)
            upper = jnp.where(upper == jnp.inf, jnp.maximum(lower, DIVERGENCE_LIMIT), upper)
        lower = _broadcast_like(lower, x)
        upper = _broadcast_like(upper, x)
        return jnp.where(x >= lower, jnp.minimum(x, upper), lower)  # not `clip`, which would keep NaN

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """Draw points uniformly from the window.

        Args:
            key: a JAX key.
            count: how many points to draw.

        Returns:
            The points, shape (count, D).
        """
        return self.at(Draws(key).uniform(count, self.dimension))

    def at(self, fractions: jax.Array) -> jax.Array:
        """Map the unit cube onto the window.

        Args:
            fractions: numbers from 0 to 1, shape (..., D).

        Returns:
            The points at these fractions of the window. Each value of an integer variable gets an equal share of it.
        """
        # Without half a unit more at each end, rounding would give the two end values only half a share.
        extension = 0.0 if self.integers is None else 0.5 * self.integers
        start = _broadcast_like(self.window[0] - extension, fractions)
        span = _broadcast_like(self.width + 2 * extension, fractions)
        return self.project(start + fractions * span)


def _broadcast_like(vector: jax.Array, x: jax.Array) -> jax.Array:
    """Explicit, since the user may have forbidden implicit rank promotion."""
    return jnp.broadcast_to(vector, x.shape)


def make_space(
    bounds: Bounds,
    integers: IntegerMask | jax.Array,
    equality_tolerance: ArrayLike,
    inequalities: int,
    equalities: int,
    unbounded: bool = False,
) -> Space:
    """A `Space` in the working precision, centred on 0. The bounds of integer variables are rounded inwards."""
    lower = jnp.asarray(bounds[0], float)
    upper = jnp.asarray(bounds[1], float)
    mask = None
    if integers is not None:
        mask = jnp.broadcast_to(jnp.asarray(integers), lower.shape)
        lower = jnp.where(mask, jnp.ceil(lower), lower)
        upper = jnp.where(mask, jnp.floor(upper), upper)
    return Space(
        lower=lower,
        upper=upper,
        integers=mask,
        equality_tolerance=jnp.asarray(equality_tolerance, float),
        centre=jnp.zeros_like(lower),
        inequalities=inequalities,
        equalities=equalities,
        unbounded=unbounded,
    )


def free_count(space: Space) -> jax.Array:
    """The number of variables that are not fixed. It is at least 1, so that it can divide."""
    return jnp.maximum(jnp.sum(space.width > 0), 1)
