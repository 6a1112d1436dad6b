"""Moving peaks with separate, moving feasible regions and an exactly known optimum.

Peak i is a cone with centre cᵢ, height hᵢ and slope ("width") wᵢ. In [0, 100]^D the problem is

    minimise  −maxᵢ (hᵢ − wᵢ ‖x − cᵢ‖)    subject to    minⱼ (‖x − cⱼ‖ − rⱼ) ≤ 0,

where j runs over the first few peaks only. At each change, every centre moves a fixed distance in a random direction,
and the heights and widths take a normal step. All are reflected at their limits.

The cones are those of the moving peaks benchmark (Branke, "Memory Enhanced Evolutionary Algorithms for Changing
Optimization Problems", CEC 1999). That benchmark maximises, and has no constraint.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.problem.problem import Problem


class RandomWalk(NamedTuple):
    """A parameter that starts uniformly in [low, high], and takes a step at each change."""

    low: float
    high: float
    severity: float  # the size of a step: its standard deviation or, for a centre, its length


# The customary settings of the moving peaks benchmark.
_UPPER_BOUND = 100.0
_HEIGHT = RandomWalk(low=30.0, high=70.0, severity=7.0)
_WIDTH = RandomWalk(low=1.0, high=12.0, severity=1.0)


class MovingPeaks(NamedTuple):
    """An instance with T environments and D variables."""

    problem: Problem
    schedule: dict[str, np.ndarray]  # centres (T, peaks, D), heights and widths (T, peaks), radii (T, regions)
    x: np.ndarray  # (T, D) the optimum of each environment
    f: np.ndarray  # (T,) its value


def moving_peaks(
    dimension: int = 10,
    environments: int = 7,
    seed: int = 0,
    *,
    peaks: int = 10,
    regions: int = 3,
    radius: float = 6.0,
    shift: float = 1.0,
) -> MovingPeaks:
    """Branke's cones in [0, 100]^D, feasible only in balls around the first `regions` of them.

    f(x) = -max_i (height_i - width_i |x - centre_i|). At each change every centre moves by
    `shift`, and the heights and widths take a random step, so the best region changes.

    Args:
        dimension: the number of variables D.
        environments: the length of the schedule.
        seed: the seed of the peaks and their changes.
        peaks: the number of cones.
        regions: the number of cones that have a feasible ball around their centre.
        radius: the radius of those balls.
        shift: the distance that each centre moves at a change.

    Returns:
        The `problem`, its `schedule`, and the exact optimum `x` and `f` of each environment.

    Examples:
        >>> benchmark = moving_peaks(dimension=30)
        >>> benchmark.x.shape, benchmark.f.shape
        ((7, 30), (7,))
    """
    dimension = checked_integer("dimension", dimension, 1, 10_000)
    peaks = checked_integer("peaks", peaks, 1, 1000)
    environments = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    regions = checked_integer("regions", regions, 1, peaks)
    check_number("radius", radius, 1e-6, _UPPER_BOUND)
    check_number("shift", shift, 0, _UPPER_BOUND)
    rng = np.random.default_rng([checked_integer("seed", seed, 0), dimension])

    def next_values(values: np.ndarray, walk: RandomWalk) -> np.ndarray:
        return reflected(values + walk.severity * rng.normal(size=peaks), walk.low, walk.high)

    centres = [rng.uniform(0, _UPPER_BOUND, (peaks, dimension))]
    heights = [rng.uniform(_HEIGHT.low, _HEIGHT.high, peaks)]
    widths = [rng.uniform(_WIDTH.low, _WIDTH.high, peaks)]
    for _ in range(environments - 1):
        direction = rng.normal(size=(peaks, dimension))
        step = shift * direction / np.linalg.norm(direction, axis=1, keepdims=True)
        centres.append(reflected(centres[-1] + step, 0, _UPPER_BOUND))
        heights.append(next_values(heights[-1], _HEIGHT))
        widths.append(next_values(widths[-1], _WIDTH))
    radii = np.full((environments, regions), float(radius))
    schedule = {"centres": np.array(centres), "heights": np.array(heights), "widths": np.array(widths), "radii": radii}
    optima = map(_optimum, centres, heights, widths, radii)
    x, f = zip(*optima, strict=True)
    return MovingPeaks(problem=_problem(dimension), schedule=schedule, x=np.array(x), f=np.array(f))


def reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The values, reflected at `low` and `high` as often as it takes to bring them between the two."""
    length = high - low
    return high - np.abs((values - low) % (2 * length) - length)


def safe_sqrt(squared: jax.Array) -> jax.Array:
    """The square root, with the derivative 0 at 0, so that the tip of a cone has a finite gradient."""
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def _optimum(
    centres: np.ndarray, heights: np.ndarray, widths: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, float]:
    """The optimum x and f of one environment. Within a ball, a cone is highest at the point nearest its centre."""
    ball_centres = centres[: len(radii)]
    distances = np.linalg.norm(centres[:, None] - ball_centres[None], axis=-1)  # (peak, ball)
    highest = heights[:, None] - widths[:, None] * np.maximum(distances - radii, 0)
    peak, ball = np.unravel_index(np.argmax(highest), highest.shape)
    fraction = radii[ball] / max(distances[peak, ball], radii[ball])
    x = ball_centres[ball] + fraction * (centres[peak] - ball_centres[ball])
    return x, -highest[peak, ball]


def _distances(x: jax.Array, centres: jax.Array) -> jax.Array:
    return safe_sqrt(jnp.sum((x[None] - centres) ** 2, axis=1))


def _objective(x: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    return -jnp.max(params["heights"] - params["widths"] * _distances(x, params["centres"]))


def _distance_to_nearest_ball(x: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    """Negative inside a ball."""
    ball_centres = params["centres"][: len(params["radii"])]
    return jnp.min(_distances(x, ball_centres) - params["radii"])


@functools.cache
def _problem(dimension: int) -> Problem:
    def optimum(params: dict[str, jax.Array]) -> float:
        return _optimum(**jax.device_get(params))[1]

    return Problem(
        objective=_objective,
        inequalities=_distance_to_nearest_ball,
        bounds=(np.zeros(dimension), np.full(dimension, _UPPER_BOUND)),
        name=f"peaks{dimension}",
        optimum=optimum,
    )
