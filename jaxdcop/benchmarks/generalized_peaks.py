"""The Generalized Moving Peaks Benchmark (GMPB) of Yazdani et al., as defined since September 2024.

Peak k has a centre c, a height h, widths w, a rotation R, and irregularity parameters τ and η₁, ..., η₄. The benchmark
maximises the highest peak. We minimise its negative, in [−50, 50]^D and without constraints:

    f(x) = minₖ ( √(Σⱼ wⱼ T(yⱼ)²) − h ),    y = R (x − c),

    T(y) = y exp(τ (sin(η₁ log|y|) + sin(η₂ log|y|)))    for y > 0, with η₃ and η₄ in their place for y < 0,

and T(0) = 0. So the optimum is the centre of the highest peak, where f = −h. At each change, every centre moves a fixed
distance in a random direction, and every other parameter takes a normal step. All are reflected at their limits.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import checked_integer
from jaxdcop.benchmarks.dynamic import DynamicBenchmark
from jaxdcop.benchmarks.peaks import RandomWalk, reflected, safe_sqrt
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.problem.problem import Problem


class Instance(NamedTuple):
    peaks: int = 10
    evaluations: int = 5000  # per environment
    dimension: int = 5
    shift: float = 1  # the distance that a centre moves at each change


# All of these constants are part of the benchmark's definition.
ENVIRONMENTS = 100
INSTANCES = (
    *(Instance(peaks=peaks) for peaks in (5, 10, 25, 50, 100)),
    *(Instance(evaluations=evaluations) for evaluations in (2500, 1000, 500)),
    *(Instance(dimension=dimension) for dimension in (10, 20)),
    *(Instance(shift=shift) for shift in (2, 5)),
)
_BOUND = 50.0
_HEIGHT = RandomWalk(low=30, high=70, severity=7)
_WIDTH = RandomWalk(low=1, high=12, severity=1)
_TAU = RandomWalk(low=0.1, high=1, severity=0.2)
_ETA = RandomWalk(low=0, high=50, severity=10)
_ANGLE = RandomWalk(low=-np.pi, high=np.pi, severity=np.pi / 9)


def gmpb(instance: int = 2, environments: int = ENVIRONMENTS, seed: int = 0) -> DynamicBenchmark:
    """An instance of the Generalized Moving Peaks Benchmark: rugged, rotated peaks in [-50, 50]^D.

    Args:
        instance: the competition's instance, from 1 to 12. Instance 2 has 10 peaks, 5,000 evaluations per environment,
            5 variables and a shift of 1. Instances 1 to 5 vary the peaks, 6 to 8 the budget, 9 and 10 the number of
            variables, and 11 and 12 the shift.
        environments: the length of the schedule. A longer schedule begins with the shorter one of the same seed.
        seed: the seed of the peaks and their changes.

    Returns:
        The `problem`, whose f is the negated height, its `schedule`, the exact optimum `x` and `f` of each
        environment, and the competition's budget of `evaluations`.

    Examples:
        >>> benchmark = gmpb(9, environments=3)
        >>> benchmark.x.shape, benchmark.evaluations
        ((3, 10), 5000)
    """
    instance = checked_integer("instance", instance, 1, len(INSTANCES))
    environments = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    seed = checked_integer("seed", seed, 0)
    peaks, evaluations, dimension, shift = INSTANCES[instance - 1]
    # Each quantity has its own random stream, so that its first values do not depend on the schedule's length.
    streams = iter(np.random.default_rng([seed, instance]).spawn(8))

    def sample(walk: RandomWalk, *shape: int, fixed_length: bool = False) -> np.ndarray:
        """A parameter of this shape for each environment and peak."""
        rng = next(streams)
        values = [rng.uniform(walk.low, walk.high, (peaks, *shape))]
        steps = rng.normal(size=(environments - 1, peaks, *shape))
        if fixed_length:
            steps = steps / np.linalg.norm(steps, axis=-1, keepdims=True)
        for step in steps:
            values.append(reflected(values[-1] + walk.severity * step, walk.low, walk.high))
        return np.array(values)

    schedule = {
        "centres": sample(RandomWalk(low=-_BOUND, high=_BOUND, severity=shift), dimension, fixed_length=True),
        "heights": sample(_HEIGHT),
        "widths": sample(_WIDTH, dimension),
        "tau": sample(_TAU),
        "eta": sample(_ETA, 4),
        "rotations": _rotations(sample(_ANGLE), dimension, next(streams)),
    }
    highest_peak = schedule["heights"].argmax(axis=1)
    return DynamicBenchmark(
        problem=_problem(instance),
        schedule=schedule,
        x=schedule["centres"][np.arange(environments), highest_peak],
        f=-schedule["heights"].max(axis=1),
        evaluations=evaluations,
    )


def _rotations(angles: np.ndarray, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """The matrices R, with shape (environment, peak, D, D).

    A peak starts with a random orthogonal matrix Q. Later, R is Q times a Givens rotation by the peak's current angle
    in every coordinate plane. The order of the planes is random for each peak and environment.
    """
    environments, peaks = angles.shape
    initial, _ = np.linalg.qr(rng.uniform(size=(peaks, dimension, dimension)))
    planes = np.array(list(itertools.combinations(range(dimension), 2)))
    # The later matrices are updated together, along one axis over (environment, peak).
    rotated = np.tile(initial, (environments - 1, 1, 1))
    matrices = np.arange(len(rotated))
    plane_orders = rng.random((len(rotated), len(planes))).argsort(axis=1)
    cos = np.cos(angles[1:]).reshape(-1, 1)
    sin = np.sin(angles[1:]).reshape(-1, 1)
    for i, j in planes[plane_orders].transpose(1, 2, 0):
        column_i = rotated[matrices, :, i]
        column_j = rotated[matrices, :, j]
        rotated[matrices, :, i] = cos * column_i - sin * column_j
        rotated[matrices, :, j] = sin * column_i + cos * column_j
    return np.concatenate([initial, rotated]).reshape(environments, *initial.shape)


def _objective(x: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    offsets = x[None] - params["centres"]  # (peak, D), as are the next arrays
    y = jnp.sum(params["rotations"] * offsets[:, None], axis=2)
    log_y = jnp.log(jnp.where(y == 0, 1, jnp.abs(y)))
    eta = params["eta"]
    oscillation = sum(jnp.sin(jnp.where(y > 0, eta[:, i, None], eta[:, 2 + i, None]) * log_y) for i in range(2))
    transformed = y * jnp.exp(params["tau"][:, None] * oscillation)
    distances = safe_sqrt(jnp.sum(params["widths"] * transformed**2, axis=1))
    return jnp.min(distances - params["heights"])


@functools.cache
def _problem(instance: int) -> Problem:
    upper = np.full(INSTANCES[instance - 1].dimension, _BOUND)
    return Problem(
        _objective, bounds=(-upper, upper), name=f"gmpb{instance}", optimum=lambda params: -np.max(params["heights"])
    )
