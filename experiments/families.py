"""Families of smooth problems whose constraints keep changing, each with another kind of sparsity.

Each model is written once, against a few operations that JAX and CasADi both supply, so that
`newton` and its peers solve the very same thing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdcop as jd

ENVIRONMENTS = 25


class Operations(NamedTuple):
    sin: Callable[..., Any]
    cos: Callable[..., Any]
    exp: Callable[..., Any]
    total: Callable[..., Any]
    join: Callable[..., Any]
    times: Callable[..., Any]  # a constant matrix and a vector
    pick: Callable[..., Any]  # entries by constant indices
    add_up: Callable[..., Any]  # values into bins by constant indices


JAX = Operations(
    jnp.sin,
    jnp.cos,
    jnp.exp,
    jnp.sum,
    jnp.hstack,
    jnp.matmul,
    lambda values, indices: values[indices],
    lambda values, bins, count: jnp.zeros(count).at[bins].add(values),
)


class Stages(NamedTuple):
    """One stage of an optimal control problem. States and inputs are lists, with an item for each component.

    The environment's vector starts with the initial state.
    """

    states: int
    horizon: int
    dynamics: Callable[[list[Any], list[Any]], list[Any]]  # the next state
    cost: Callable[[list[Any], list[Any]], Any]  # of the next state and the input
    path: Callable[[list[Any], Any], Any]  # g, from the next state and the environment's vector
    input_limits: list[float]


class Family(NamedTuple):
    name: str
    model: Callable[[Operations, Any, Any], tuple[Any, Any, Any]]  # f, g and h, from x and the environment's vector
    bounds: tuple[np.ndarray, np.ndarray]
    x0: np.ndarray
    schedule: np.ndarray
    stages: Stages | None = None

    def problem(self) -> jd.Problem:
        f, g, h = (lambda x, p, part=part: self.model(JAX, x, p)[part] for part in range(3))
        return jd.Problem(f, inequalities=g, equalities=h, bounds=self.bounds, x0=self.x0, name=self.name)


def _wave(period: float, phase: float = 0.0) -> np.ndarray:
    return np.sin(2 * np.pi * np.arange(ENVIRONMENTS) / period + phase)


def _optimal_control(name: str, stages: Stages, schedule: np.ndarray) -> Family:
    """x holds the course of each state, and then that of each input."""
    horizon = stages.horizon
    limit = np.repeat([np.inf] * stages.states + stages.input_limits, horizon)

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        courses = [x[first : first + horizon] for first in range(0, len(limit), horizon)]
        after, inputs = courses[: stages.states], courses[stages.states :]
        before = [ops.join([p[index], course[:-1]]) for index, course in enumerate(after)]
        defects = [state - predicted for state, predicted in zip(after, stages.dynamics(before, inputs), strict=True)]
        return ops.total(stages.cost(after, inputs)), stages.path(after, p), ops.join(defects)

    return Family(f"{name}, horizon {horizon}", model, (-limit, limit), np.zeros(len(limit)), schedule, stages)


def control(horizon: int) -> Family:
    """A Van der Pol oscillator is steered to rest, with a bounded input and a moving floor under its velocity."""
    dt = 0.1

    def dynamics(state: list[Any], inputs: list[Any]) -> list[Any]:
        q, v = state
        return [q + dt * v, v + dt * ((1 - q**2) * v - q + inputs[0])]

    def cost(state: list[Any], inputs: list[Any]) -> Any:
        return dt * (state[0] ** 2 + state[1] ** 2 + 0.1 * inputs[0] ** 2)

    schedule = np.column_stack([1 + 0.2 * _wave(40), 0.2 * _wave(30, 1), -0.45 + 0.05 * _wave(25)])
    stages = Stages(2, horizon, dynamics, cost, lambda state, p: p[2] - state[1], [1.5])
    return _optimal_control("nonlinear control", stages, schedule)


def linear_control(horizon: int) -> Family:
    """Two masses between three springs are brought to rest, with bounded forces and a floor under one velocity."""
    dt = 0.2

    def dynamics(state: list[Any], forces: list[Any]) -> list[Any]:
        q1, q2, v1, v2 = state
        return [q1 + dt * v1, q2 + dt * v2, v1 + dt * (q2 - 2 * q1 + forces[0]), v2 + dt * (q1 - 2 * q2 + forces[1])]

    def cost(state: list[Any], forces: list[Any]) -> Any:
        return dt * (sum(each**2 for each in state) + 0.1 * sum(each**2 for each in forces))

    start = [0.8 + 0.1 * _wave(40), -0.3 + 0.2 * _wave(33, 2), 0.2 * _wave(30, 1), 0.2 * _wave(21)]
    stages = Stages(4, horizon, dynamics, cost, lambda state, p: p[4] - state[2], [1.2, 1.2])
    return _optimal_control("linear control", stages, np.column_stack([*start, -0.8 + 0.05 * _wave(25)]))


def rocket(intervals: int) -> Family:
    """Goddard's rocket climbs as high as it can, by the trapezoidal rule with one free step length.

    The constants are those of COPS 3 (Dolan, Moré and Munson, 2004). The drag and the final mass change.
    """
    points = intervals + 1

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        height, speed, mass, thrust = (x[part * points : (part + 1) * points] for part in range(4))
        step = x[4 * points] / intervals
        drag = p[0] * speed**2 * ops.exp(-500 * (height - 1))
        rates = [(height, speed), (speed, (thrust - drag) / mass - 1 / height**2), (mass, -2 * thrust)]
        defects = [state[1:] - state[:-1] - step * (rate[1:] + rate[:-1]) / 2 for state, rate in rates]
        ends = [height[0] - 1, speed[0], mass[0] - 1, mass[intervals] - p[1]]
        return -height[intervals], x[:0], ops.join(defects + ends)

    time = np.linspace(0, 1, points)
    x0 = np.concatenate([np.ones(points), time * (1 - time), 1 - 0.4 * time, np.full(points, 1.75), [1.0]])
    sizes = [points] * 4 + [1]
    # The bounds on the states only keep the iterates in the model's domain, so they repeat no boundary condition.
    bounds = np.repeat([0.999, -0.01, 0.5, 0, 0], sizes), np.repeat([np.inf, np.inf, 1.1, 3.5, np.inf], sizes)
    schedule = np.column_stack([310 + 15 * _wave(40), 0.6 + 0.01 * _wave(30, 1)])
    return Family(f"free final time, {intervals} intervals", model, bounds, x0, schedule)


def _stencil(ops: Operations, y: Any, side: int) -> Any:
    """−Δy times the squared spacing, on a square grid with y = 0 around it."""
    n = side**2
    padded = np.pad(np.arange(n).reshape(side, side), 1, constant_values=n)  # index n is the boundary
    neighbours = [part.ravel() for part in (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])]
    with_boundary = ops.join([y, 0])
    return 4 * y - sum(ops.pick(with_boundary, each) for each in neighbours)


def mesh(side: int) -> Family:
    """A bounded source u steers the solution of −Δy + y³ = u on the unit square towards a moving target."""
    n = side**2
    spacing = 1 / (side + 1)
    s, t = (axis.ravel() for axis in np.meshgrid(*[np.pi * spacing * np.arange(1, side + 1)] * 2))
    shapes = np.sin(s) * np.sin(t), np.sin(2 * s) * np.sin(t)

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        y, u = x[:n], x[n:]
        error = y - p[0] * shapes[0] - p[1] * shapes[1]
        return (
            spacing**2 * ops.total(error**2 + 1e-3 * u**2) / 2,
            x[:0],
            _stencil(ops, y, side) + spacing**2 * (y**3 - u),
        )

    limit = np.repeat([np.inf, 12], n)
    schedule = np.column_stack([1 + 0.1 * _wave(40), 0.3 + 0.1 * _wave(30, 1)])
    return Family(f"mesh, {side} × {side}", model, (-limit, limit), np.zeros(2 * n), schedule)


def constrained_mesh(side: int) -> Family:
    """Maurer and Mittelmann's control of −Δy − y + y³ = u, with bounds on both y and u, and large changes."""
    n = side**2
    spacing = 1 / (side + 1)
    a, b = (axis.ravel() for axis in np.meshgrid(*[spacing * np.arange(1, side + 1)] * 2))

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        y, u = x[:n], x[n:]
        error = y - p[0] * (1 + 2 * a * (a - 1) + 2 * b * (b - 1)) - p[1] * (a - 0.5)
        residual = _stencil(ops, y, side) + spacing**2 * (y**3 - y - u)
        return spacing**2 * ops.total(error**2 + 1e-3 * u**2) / 2, x[:0], residual

    bounds = np.repeat([-np.inf, 1.5], n), np.repeat([0.185, 4.5], n)
    schedule = np.array([[1, 0], [0.95, 0.05], [0.85, 0.2], [0.7, 0.3], [1.1, -0.1]])
    return Family(f"mesh with a bounded state, {side} × {side}", model, bounds, np.repeat([0.0, 3.0], n), schedule)


def electrons(count: int) -> Family:
    """Charges on a sphere repel each other, as in COPS 3. The radius and one charge change.

    Every rotation of a solution is a solution too, so none can be certified.
    """
    i, j = np.triu_indices(count, 1)

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        axes = [x[axis * count : (axis + 1) * count] for axis in range(3)]
        squared_distances = sum((ops.pick(axis, i) - ops.pick(axis, j)) ** 2 for axis in axes)
        energy = ops.total((1 + p[1] * (i == 0).astype(float)) / squared_distances**0.5)
        return energy, x[:0], sum(axis**2 for axis in axes) - p[0] ** 2

    x0 = np.random.default_rng(0).normal(size=(3, count))
    limit = np.full(3 * count, np.inf)
    schedule = np.column_stack([1 + 0.05 * _wave(40), 0.1 * _wave(30, 1)])
    return Family(f"{count} electrons", model, (-limit, limit), (x0 / np.linalg.norm(x0, axis=0)).ravel(), schedule)


def electrons_in_a_field(count: int) -> Family:
    """Unit charges on the unit sphere, in a field that grows in large steps from 0. The first solution can rotate."""
    i, j = np.triu_indices(count, 1)
    unmoved = electrons(count)

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        axes = [x[axis * count : (axis + 1) * count] for axis in range(3)]
        squared_distances = sum((ops.pick(axis, i) - ops.pick(axis, j)) ** 2 for axis in axes)
        energy = ops.total(1 / squared_distances**0.5) + ops.total(p[0] * axes[2] + p[1] * axes[0] ** 2)
        return energy, x[:0], sum(axis**2 for axis in axes) - 1

    return Family(f"{count} electrons in a field", model, unmoved.bounds, unmoved.x0, np.outer(range(5), [0.5, 0.2]))


def power_flow(case: str, line_limit: float | None = None) -> Family:
    """AC optimal power flow in polar form, per unit. An environment is each bus's real load.

    `line_limit`, in MVA, replaces the case's own limit of every line.
    """
    from pypower import api

    data = api.ext2int(getattr(api, case)())
    base, bus, gen, branch = data["baseMVA"], data["bus"], data["gen"], data["branch"]
    admittance, *ends = api.makeYbus(base, bus, branch)
    admittance, n, units, at = admittance.tocoo(), len(bus), len(gen), gen[:, 0].astype(int)
    costs = data["gencost"][:, 4:7] * [base**2, base, 1]
    if line_limit is not None:
        branch[:, 5] = line_limit
    limited = np.flatnonzero((branch[:, 5] > 0) & (branch[:, 5] < 9000))  # 9,900 MVA stands for no limit

    def powers(ops: Operations, angle: Any, size: Any, matrix: Any, buses: np.ndarray) -> tuple[Any, Any]:
        """V_bus conj(Y V), for each row of Y."""
        i, j, y = buses[matrix.row], matrix.col, matrix.data
        product, turn = ops.pick(size, i) * ops.pick(size, j), ops.pick(angle, i) - ops.pick(angle, j)
        cos, sin = product * ops.cos(turn), product * ops.sin(turn)
        real, reactive = cos * y.real + sin * y.imag, sin * y.real - cos * y.imag
        return ops.add_up(real, matrix.row, len(buses)), ops.add_up(reactive, matrix.row, len(buses))

    def model(ops: Operations, x: Any, load: Any) -> tuple[Any, Any, Any]:
        angle, size, real, reactive = x[:n], x[n : 2 * n], x[2 * n : 2 * n + units], x[2 * n + units :]
        p, q = powers(ops, angle, size, admittance, np.arange(n))
        balance = ops.join([p + load - ops.add_up(real, at, n), q + bus[:, 3] / base - ops.add_up(reactive, at, n)])
        flows = [x[:0]]
        for side, matrix in enumerate(ends if len(limited) else ()):
            p, q = powers(ops, angle, size, matrix.tocsr()[limited].tocoo(), branch[limited, side].astype(int))
            flows.append(p**2 + q**2 - (branch[limited, 5] / base) ** 2)
        return ops.total(real**2 * costs[:, 0] + real * costs[:, 1] + costs[:, 2]), ops.join(flows), balance

    reference, free = bus[:, 1] == 3, np.full(n, np.inf)
    lower = np.concatenate([np.where(reference, 0, -free), bus[:, 12], gen[:, 9] / base, gen[:, 4] / base])
    upper = np.concatenate([np.where(reference, 0, free), bus[:, 11], gen[:, 8] / base, gen[:, 3] / base])
    x0 = np.concatenate([np.zeros(n), np.ones(n), (lower[2 * n :] + upper[2 * n :]) / 2])
    phases = np.random.default_rng(0).uniform(0, 1, n)
    day = 1 - 0.08 * np.abs(_wave(48))[:, None] + 0.02 * _wave(12)[:, None] * (phases - 0.5)
    return Family(f"power flow, {case}", model, (lower, upper), x0, day * bus[:, 2] / base)


def portfolio(assets: int, factors: int = 5) -> Family:
    """The best return of a fully invested portfolio, under a moving cap on the variance of a factor model."""
    rng = np.random.default_rng(assets)
    loadings, own = 0.1 * rng.normal(0.4, 1, (factors, assets)), rng.uniform(0.1, 0.4, assets) ** 2 * assets / 20
    returns, news = rng.uniform(0.02, 0.12, assets), 0.005 * rng.normal(size=(2, assets))

    def model(ops: Operations, x: Any, p: Any) -> tuple[Any, Any, Any]:
        weights, exposure = x[:assets], x[assets:]
        variance = ops.total(exposure**2) + ops.total(weights**2 * own)
        links = ops.join([ops.total(weights) - 1, ops.times(loadings, weights) - exposure])
        return -ops.total(weights * p[1:]), variance - p[0], links

    schedule = np.column_stack([0.02 + 0.004 * _wave(24), returns + np.column_stack([_wave(30), _wave(45, 1)]) @ news])
    bounds = np.repeat([0, -np.inf], [assets, factors]), np.repeat([10 / assets, np.inf], [assets, factors])
    return Family(f"portfolio, {assets} assets", model, bounds, np.repeat([1 / assets, 0], [assets, factors]), schedule)


def _few_changes(family: Family, count: int) -> Family:
    return family._replace(schedule=family.schedule[: 1 + count])


MODELS: dict[str, Callable[[], Family]] = {
    **{f"control-{3 * horizon}": partial(control, horizon) for horizon in (10, 30, 100, 1000)},
    **{f"linear-{6 * horizon}": partial(linear_control, horizon) for horizon in (5, 40, 400)},
    "grid-30": partial(power_flow, "case30"),
    "grid-118": partial(power_flow, "case118"),
    "grid-300": partial(power_flow, "case300", line_limit=800),
    **{f"portfolio-{assets + 5}": partial(portfolio, assets) for assets in (45, 345, 2995)},
    "rocket": partial(rocket, 250),
    "electrons": partial(electrons, 50),
    "mesh-60": lambda: _few_changes(mesh(60), 6),
    "mesh-150": lambda: _few_changes(mesh(150), 2),
}
# Their changes are so large that the last solution is only a rough start.
LARGE_CHANGES: dict[str, Callable[[], Family]] = {
    "bounded-mesh": partial(constrained_mesh, 40),
    "electrons-in-a-field": partial(electrons_in_a_field, 50),
}
