"""`niching` beside pycma's CMA-ES, on moving landscapes with narrow valleys, active constraints and noise.

The error of a point is f − f* without noise, plus twice its violation times the optimal multiplier. The offline error
is the mean, over every evaluation after the first change, of the least error since the last change.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxdcop as jd

SHAPES = ("ellipsoid", "Rosenbrock", "Rastrigin")
VARIANTS = ("plain", "constrained", "noisy")
DIMENSIONS = (5, 10, 20)
ENVIRONMENTS = 15
EVALUATIONS_PER_VARIABLE = 200
HALF_WIDTH = 10.0
SHIFT = 1.0  # the distance that the optimum moves at a change
NOISE = 1.0
MULTIPLIER = 10.0  # of each of the two constraints
STEP_SIZES = (0.1, 0.3, 1.0)  # of CMA-ES after a change. The best for each instance counts
FIRST_UNTUNED_SEED = 1000


class Landscape(NamedTuple):
    shape: str
    variant: str
    rotation: np.ndarray
    optima: np.ndarray  # (environments, D)
    normals: np.ndarray  # (constraints, D)
    seed: int

    def values(self, x: Any, optimum: Any, numpy: Any = np) -> tuple[Any, Any]:
        """f and g without noise. f is tilted so that the constraints are active at the optimum, where f is 0."""
        y = numpy.asarray(self.rotation) @ (x - optimum)
        if self.shape == "ellipsoid":
            f = numpy.sum(1e4 ** np.linspace(0, 1, len(y)) * y**2)
        elif self.shape == "Rosenbrock":
            f = numpy.sum(100 * (y[1:] + 1 - (y[:-1] + 1) ** 2) ** 2 + y[:-1] ** 2)
        else:
            f = numpy.sum(y**2 + 10 * (1 - numpy.cos(2 * np.pi * y)))
        g = numpy.asarray(self.normals) @ (x - optimum)
        return f - MULTIPLIER * numpy.sum(g), g


def landscape(shape: str, variant: str, dimension: int, seed: int) -> Landscape:
    rng = np.random.default_rng([seed, dimension])
    rotation, directions = np.linalg.qr(rng.normal(size=(2, dimension, dimension)))[0]
    steps = rng.normal(size=(ENVIRONMENTS, dimension))
    optima = rng.uniform(-3, 3, dimension) + np.cumsum(SHIFT * steps / np.linalg.norm(steps, axis=1)[:, None], axis=0)
    return Landscape(shape, variant, rotation, optima, directions[: 2 * (variant == "constrained")], seed)


class Simulator:
    """A landscape that adds the noise, and logs the error of each evaluation."""

    def __init__(self, surface: Landscape) -> None:
        self.surface = surface
        self.rng = np.random.default_rng(surface.seed)
        self.errors: list[list[float]] = [[] for _ in surface.optima]
        self.budget = EVALUATIONS_PER_VARIABLE * len(surface.rotation)

    def __call__(self, x: np.ndarray, t: Any) -> tuple[float, np.ndarray, None]:
        f, g = self.surface.values(x, self.surface.optima[t])
        self.errors[t].append(f + 2 * MULTIPLIER * np.maximum(g, 0).sum())
        return f + NOISE * self.rng.normal() * (self.surface.variant == "noisy"), g, None

    def offline_error(self) -> float:
        return float(np.mean([np.minimum.accumulate(errors[: self.budget]).mean() for errors in self.errors[1:]]))


def by_niching(surface: Landscape) -> float:
    import jax

    simulator = Simulator(surface)
    bounds = (-HALF_WIDTH, np.full(len(surface.rotation), HALF_WIDTH))
    problem = jd.Problem.from_function(simulator, bounds=bounds, black_box=True)
    solver = "niching[tolerance=auto]" if surface.variant == "noisy" else "niching"
    jd.solve(
        problem, np.arange(ENVIRONMENTS), key=jax.random.key(surface.seed), solver=solver, evaluations=simulator.budget
    )
    return simulator.offline_error()


def by_cma(surface: Landscape, step_size: float) -> float:
    """Restarted from its last mean. Constraints go through pycma's own augmented Lagrangian."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    simulator = Simulator(surface)
    mean = np.zeros(len(surface.rotation))
    for t in range(ENVIRONMENTS):
        options = {"verbose": -9, "seed": 1 + t + surface.seed}
        strategy = cma.CMAEvolutionStrategy(mean, step_size if t else HALF_WIDTH / 4, options)
        objective: Any = lambda x, t=t: simulator(x, t)[0]  # noqa: E731
        if len(surface.normals):
            constraints = lambda x, t=t: surface.values(x, surface.optima[t])[1]  # noqa: E731
            objective = cma.ConstrainedFitnessAL(objective, constraints, logging=0, archives=())
        while len(simulator.errors[t]) < simulator.budget:
            trials = strategy.ask()
            strategy.tell(trials, list(map(objective, trials)))
            if len(surface.normals):
                objective.update(strategy)
        mean = strategy.mean
    return simulator.offline_error()


def comparison() -> pd.DataFrame:
    rows = []
    for index, (shape, variant, dimension) in enumerate(itertools.product(SHAPES, VARIANTS, DIMENSIONS)):
        surface = landscape(shape, variant, dimension, FIRST_UNTUNED_SEED + index)
        ours, theirs = by_niching(surface), min(by_cma(surface, step_size) for step_size in STEP_SIZES)
        rows.append({"shape": shape, "variant": variant, "D": dimension, "niching": ours, "CMA-ES": theirs})
    table = pd.DataFrame(rows)
    return table.assign(ratio=table.niching / table["CMA-ES"])
