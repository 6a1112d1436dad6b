"""Other libraries, set up for the same work as ours. pygmo evaluates the problems in C++."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pygmo
from scipy import optimize

Values = Callable[[np.ndarray], np.ndarray]  # x to f and then g


def pygmo_problem(name: str) -> Any:
    return pygmo.problem(pygmo.cec2006(int(name[1:])))


def shifted(problem: Any, b: np.ndarray) -> Values:
    offset = np.append(0.0, b)
    return lambda x: problem.fitness(x) - offset


def pygmo_de(name: str, run: int, environments: int, evaluations: int) -> None:
    """pygmo cannot change a problem, so it spends the whole run's evaluations on the static one."""
    population = pygmo.population(pygmo.unconstrain(pygmo.cec2006(int(name[1:])), "kuri"), 100, seed=run)
    pygmo.algorithm(pygmo.de(gen=environments * evaluations // 100 - 1, ftol=0, xtol=0, seed=run)).evolve(population)


def scipy_de(evaluate: Callable[..., Any], bounds: Any, schedule: np.ndarray, run: int, evaluations: int) -> None:
    """Vectorised, with constraints, carrying its population. `evaluate(x, b)` gives f and g for rows."""
    rng = np.random.default_rng(run)
    population = rng.uniform(*bounds, (100, len(bounds[0])))
    for b in schedule:

        def part(x: np.ndarray, index: int, b: np.ndarray = b) -> np.ndarray:
            values = evaluate(np.atleast_2d(x.T), b)[index].T
            return values if x.ndim == 2 else values[..., 0]

        population = optimize.differential_evolution(
            lambda x: part(x, 0),
            list(zip(*bounds, strict=True)),
            constraints=optimize.NonlinearConstraint(lambda x: part(x, 1), -np.inf, 0),
            init=population,
            maxiter=evaluations // 100 - 1,
            tol=0,
            atol=-1,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        ).population


def pymoo_de(name: str, run: int, environments: int, evaluations: int) -> None:
    """On pymoo's own static problem, for the whole run's evaluations."""
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    minimize(get_problem(f"g{int(name[1:])}"), DE(pop_size=100), ("n_eval", environments * evaluations), seed=run)


def evosax_de(problem: Any, schedule: np.ndarray, evaluations: int) -> Callable[..., Any]:
    """A function of one key, for `jit` and `vmap`. evosax has no constraints, so they are a penalty."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import DifferentialEvolution

    lower, upper = (side[None] for side in problem.bounds)
    de = DifferentialEvolution(population_size=100, solution=jnp.zeros(lower.size))

    def fitness(x: jax.Array, b: jax.Array) -> jax.Array:
        f, g, _ = jax.vmap(problem.evaluate, (0, None))(x, b)
        return jnp.nan_to_num(f + 1e6 * jnp.sum(jnp.maximum(g, 0), axis=1), nan=1e30)

    def environment(x: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        b, key = inputs

        def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
            trials, state = de.ask(key, state, de.default_params)
            trials = jnp.clip(trials, lower, upper)
            return de.tell(key, trials, fitness(trials, b), state, de.default_params)[0], None

        state = de.init(key, x, fitness(x, b), de.default_params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(key, evaluations // 100 - 1))
        return state.population, state.best_fitness

    def run(key: jax.Array) -> jax.Array:
        x = jax.random.uniform(key, (100, lower.size), minval=lower, maxval=upper)
        return jax.lax.scan(environment, x, (schedule, jax.random.split(key, len(schedule))))[1]

    return run


class _BudgetSpentError(Exception):
    pass


class _Counted:
    """One environment in box-scaled variables. Every new point costs an evaluation."""

    def __init__(self, values: Values, bounds: Any, budget: int) -> None:
        self._values, self._left = values, budget
        self._lower, self._width = bounds[0], bounds[1] - bounds[0]
        self._seen: dict[bytes, np.ndarray] = {}
        self.best = (np.inf, np.inf, np.full(len(self._lower), 0.5))  # violation, f, point

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if u.tobytes() not in self._seen:
            if not self._left:
                raise _BudgetSpentError
            self._left -= 1
            values = self._values(self._lower + np.clip(u, 0, 1) * self._width)
            violation = np.maximum(values[1:], 0).sum() if np.isfinite(values).all() else np.inf
            if (violation, values[0]) < self.best[:2]:
                self.best = (violation, values[0], np.clip(u, 0, 1))
            self._seen[u.tobytes()] = np.nan_to_num(values, nan=1e10, posinf=1e10, neginf=1e10)
        return self._seen[u.tobytes()]

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        name = b"jacobian" + u.tobytes()
        if name not in self._seen:
            steps = np.where(u < 0.5, 1.5e-8, -1.5e-8)
            self._seen[name] = (np.array([self(point) for point in u + np.diag(steps)]) - self(u)).T / steps
        return self._seen[name]

    def descend(self, u: np.ndarray) -> None:
        scale = 1 / np.maximum(np.abs(self.jacobian(u)).max(axis=1), 1e-8)
        # SLSQP ends within its tolerance of a constraint, so it aims a little inside.
        inside = {
            "type": "ineq",
            "fun": lambda u: -(self(u) * scale)[1:] - 1e-9,
            "jac": lambda u: -(self.jacobian(u) * scale[:, None])[1:],
        }
        optimize.minimize(
            lambda u: self(u)[0] * scale[0],
            u,
            jac=lambda u: self.jacobian(u)[0] * scale[0],
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=inside,
            options={"ftol": 1e-10, "maxiter": 200},
        )


def restarted_slsqp(environments: list[Values], bounds: Any, run: int, evaluations: int) -> np.ndarray:
    """SLSQP with forward differences, from the last best and then from random points: rows of (f, violation)."""
    rng = np.random.default_rng(run)
    start, found = rng.random(len(bounds[0])), []
    for values in environments:
        counted = _Counted(values, bounds, evaluations)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                while True:
                    counted.descend(start)
                    start = rng.random(len(start))
            except _BudgetSpentError:
                violation, f, start = counted.best
        found.append((f, violation))
    return np.array(found)
