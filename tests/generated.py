"""Random models, built from the operations that people use, and checks of them against independent methods.

A block maps a vector to one of the same length. It may read the parameters `p`, and arrays that it captures.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

import jaxdcop as jd
from jaxdcop.derivatives.sparse import patterns
from jaxdcop.problem.prepared import prepare

PARAMETERS = 3
BLOCKS = []


def block(make):
    """`make(rng, n, weights)` gives a block. `weights` is a captured NumPy vector, which an edit changes in place."""
    BLOCKS.append(make)
    return make


@block
def two_wheres(rng, n, weights):
    mask = rng.random(n) < 0.3
    return lambda u, p: jnp.where(mask, u, 0.0) + jnp.where(p[0] > 0, jnp.roll(u, 1), 0.0) * weights


@block
def where_on_a_mask_and_a_parameter(rng, n, weights):
    mask = rng.random(n) < 0.5
    return lambda u, p: jnp.where(mask & (p[1] > 0), u[::-1], jnp.where(mask | (p[0] > 0), jnp.sin(u), p[2]))


@block
def take_twice(rng, n, weights):
    first, second = rng.integers(-n, n, (2, n))
    mode = rng.choice(["clip", "wrap", "fill"])
    options = {"fill_value": 0.5} if mode == "fill" else {}
    return lambda u, p: jnp.take(jnp.asarray(weights), first) * u + jnp.take(u, 2 * second, mode=mode, **options)


@block
def scatter(rng, n, weights):
    kind = rng.choice(["add", "set", "max", "subtract"])
    mode = rng.choice(["clip", "drop"])
    places = rng.permutation(n)[: n // 2] if kind == "set" else rng.integers(0, n + 3, n // 2)
    return lambda u, p: getattr((weights * u).at[places], kind)(jnp.tanh(u[: n // 2]) + 0.01, mode=mode)


@block
def computed_indices(rng, n, weights):
    return lambda u, p: u[lax.div(jnp.arange(n, dtype=jnp.int32) - 3, jnp.int32(2))] * u[jnp.arange(n) * 5 % n]


@block
def indices_from_parameters(rng, n, weights):
    def apply(u, p):
        start = (p[0] > 0).astype(int)
        pairs = u[: n // 2 * 2].reshape(-1, 2)
        chosen = lax.dynamic_slice(pairs, (0 * start, start), (n // 2, 1)) if n < 30 else pairs[:, start][:, None]
        return lax.dynamic_update_slice(u, chosen[:, 0] ** 2 / 2, (start if n < 30 else 1,))

    return apply


@block
def scan(rng, n, weights):
    reverse = bool(rng.random() < 0.5)
    forgets = n > 30 or rng.random() < 0.5

    def apply(u, p):
        def step(carry, pair):
            value, weight = pair
            return value if forgets else 0.5 * carry + value, jnp.sin(carry) * weight + value * p[1]

        return lax.scan(step, jnp.zeros(()), (u, weights), reverse=reverse)[1]

    return apply


@block
def loop_with_updates(rng, n, weights):
    return lambda u, p: lax.fori_loop(1, 4, lambda i, v: v.at[2 * i - 1].add(v[i] * u[n - i] / 2), u)


@block
def cond(rng, n, weights):
    shift = int(rng.integers(1, 4))
    return lambda u, p: lax.cond(p[2] > 0, lambda: jnp.roll(u, shift) * weights, lambda: jnp.cos(u))


@block
def jitted_helper_used_twice(rng, n, weights):
    helper = jax.jit(lambda mask, u: jnp.where(mask, u, 0.0) * jnp.roll(u, 1))
    first, second = rng.random((2, n)) < 0.4
    return lambda u, p: helper(first, jnp.asarray(weights)) * u + helper(second, u) + helper(p[1] + 0 * u > 0, u)


@block
def custom_rule_with_data(rng, n, weights):
    @jax.custom_jvp
    def smooth(u):
        return jnp.sin(weights * u)

    smooth.defjvps(lambda tangent, _, u: weights * jnp.cos(weights * u) * tangent)
    return lambda u, p: smooth(u) + jax.nn.softplus(jnp.roll(u, 2))


@block
def straight_through_rounding(rng, n, weights):
    rounded = jax.custom_jvp(lambda u: jnp.round(u))
    rounded.defjvps(lambda tangent, *_: jnp.roll(tangent, 1))
    return lambda u, p: rounded(3 * u) * u


@block
def iterative_solve(rng, n, weights):
    def apply(u, p):
        product = jax.jit(lambda v: (3 + weights[:4]) * v + jnp.roll(v, 1) + jnp.roll(v, -1))
        return u.at[:4].set(jnp.sin(jax.scipy.sparse.linalg.cg(product, u[-4:] + 1.5, tol=1e-13, maxiter=20)[0]))

    return apply


@block
def matrix_with_zeros(rng, n, weights):
    matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < 1.5 / n) / 2
    forms = [lambda u: matrix @ u, lambda u: u @ matrix, lambda u: jnp.sum(matrix * u[None], axis=1)]
    form = forms[rng.integers(3)]
    return lambda u, p: form(jnp.tanh(u))


@block
def batched_products(rng, n, weights):
    def apply(u, p):
        squares = u[:8].reshape(2, 2, 2)
        solved = jnp.linalg.solve(jnp.tanh(squares) + 3 * jnp.eye(2)[None], squares.mT)
        return jnp.concatenate([jnp.einsum("bij,bkj->kbi", squares, solved).ravel(), u[8:]])

    return apply


@block
def stencil(rng, n, weights):
    kernel = rng.normal(size=3) * (rng.random(3) < 0.8) / 2
    return lambda u, p: jnp.convolve(u, kernel, "same") + jnp.diff(jnp.pad(u, (1, 0), mode="edge")) ** 2 / 4


@block
def rearranged(rng, n, weights):
    def apply(u, p):
        first, rest = jnp.split(u, [4])
        spread = lax.pad(jnp.cumsum(first[::-1]), p[0], [(-1, 2, 1)])
        tiled = jnp.tile(jnp.stack(jnp.unstack(first.reshape(2, 2), axis=1)).ravel(), 2)
        return jnp.concatenate([spread * tiled / 4, rest[4:]])

    return apply


@block
def kinks(rng, n, weights):
    return lambda u, p: jnp.concatenate([jnp.sort(u[:3]), jnp.maximum(u[3:], jnp.roll(u[3:], 1))]) + jnp.abs(u) / 2


class Model:
    """min |x - target|² + |a(x)|² / 20 with x + b(x) / 5 <= limits and one equality, for random blocks a and b."""

    def __init__(self, seed, n, differentiable=False):
        rng = self.rng = np.random.default_rng(seed)
        # A rule that is not the true derivative has a pattern, but no optimum to compare.
        kinds = [each for each in BLOCKS if not (differentiable and each is straight_through_rounding)]
        self.weights, self.target = rng.uniform(0.5, 1.5, n), rng.normal(size=n)
        self.size, self.scale = n, 1.0
        self.params = rng.uniform(0.2, 1, PARAMETERS) * rng.choice([-1, 1], PARAMETERS)
        chosen = [[kinds[i] for i in rng.integers(len(kinds), size=rng.integers(1, 3))] for _ in range(2)]
        self.names = [[kind.__name__ for kind in chain] for chain in chosen]
        self.chains = [[kind(rng, n, self.weights) for kind in chain] for chain in chosen]
        self.problem = jd.Problem(
            self.objective, inequalities=self.inequalities, equalities=self.equality, bounds=(-2, 2), x0=np.full(n, 0.1)
        )

    def _apply(self, chain, x, p):
        for each in self.chains[chain]:
            x = each(x, p)
        return x

    def objective(self, x, p):
        return jnp.sum((x - self.target - p[0]) ** 2) + self.scale * jnp.sum(self._apply(0, x, p) ** 2) / 20

    def inequalities(self, x, p):
        return x + self._apply(1, x, p) / 5 - 0.8 - p[1] / 2

    def equality(self, x, p):
        return x[0] + x[1] / 2 - p[2] / 2

    def edit(self):
        """Change the data in place, and sometimes a captured number too."""
        self.weights *= self.rng.uniform(0.7, 1.3, self.size)
        self.target[:] = self.rng.normal(size=self.size)
        self.scale = 1.0 + (self.rng.random() < 0.25)

    def vector(self, x, p):
        return jnp.hstack([self.objective(x, p), self.inequalities(x, p), self.equality(x, p)])


def missed_entries(seed, n=12):
    """The nonzero entries of dense derivatives, at several points, that the patterns lack; and their density."""
    model = Model(seed, n)
    prepared = prepare(model.problem, model.params)
    found = patterns(prepared, model.params, most_entries=2 * n**2)

    def dense(x, p, weights):
        hessian = jax.jacfwd(jax.grad(lambda x: weights @ model.vector(x, p)))(x)
        return jax.jacfwd(model.vector)(x, p)[1:], hessian

    dense = jax.jit(dense, compiler_options={"xla_backend_optimization_level": 0})
    allowed = [np.zeros(pattern.shape, bool) for pattern in found]
    for mask, pattern in zip(allowed, found, strict=True):
        mask[pattern.row, pattern.column] = True
    missed = 0
    for _ in range(12):
        point = (model.rng.normal(size=size) for size in (n, PARAMETERS, n + 2))
        # NaN does not count: JAX 0.10 gives whole rows of it for a `max` whose index is dropped.
        missed += sum(np.sum((abs(matrix) > 0) & ~mask) for matrix, mask in zip(dense(*point), allowed, strict=True))
    return int(missed), allowed[0].mean()


def solution_and_gradient(model, solver):
    """x, f, `converged`, and the gradient of f + Σ x by the parameters."""

    def output(p):
        result = jd.solve(model.problem, p[None], solver=solver, key=jax.random.key(0), evaluations=200_000)
        return result.f[0] + jnp.sum(result.x), (result.x[0], result.f[0], result.converged[0])

    gradient, solution = jax.grad(output, has_aux=True)(model.params)
    return jax.device_get((*solution, gradient))


def agrees_with_slsqp(model, x, f, gradient):
    """Whether SLSQP stays at x, and its solutions for nearby parameters have this gradient on at least one side."""
    both = jax.jit(lambda x, p: (model.vector(x, p), jax.jacfwd(model.vector)(x, p)))
    level = float(model.equality(x, model.params))  # `hybrid` uses the equality's tolerance

    def solved(p):
        def part(rows, sign=1, shift=0.0):
            return {
                "fun": lambda x: sign * np.asarray(both(x, p)[0])[rows] - shift,
                "jac": lambda x: sign * np.array(both(x, p)[1])[rows],
            }

        constraints = [part(slice(1, -1), -1) | {"type": "ineq"}, part(-1, shift=level) | {"type": "eq"}]
        options = {"ftol": 1e-15, "maxiter": 300}
        bounds = optimize.Bounds(-2, 2)
        return optimize.minimize(**part(0), x0=x, bounds=bounds, constraints=constraints, options=options)

    peer = solved(model.params)
    values = np.asarray(both(x, model.params)[0])
    feasible = values[1:-1].max() <= 1e-9 and abs(level) <= 1.0001e-4
    if not (feasible and np.isclose(values[0], f) and peer.fun > f - 1e-6 and np.abs(peer.x - x).max() < 1e-3):
        return False
    direction = model.rng.normal(size=PARAMETERS)
    for step in (1e-4, -1e-4, 1e-5, -1e-5):  # the active set may change within a step
        moved = solved(model.params + step * direction)
        slope = (moved.fun + moved.x.sum() - peer.fun - peer.x.sum()) / step
        if abs(slope - gradient @ direction) <= 5e-3 * (1 + np.abs(gradient) @ np.abs(direction)):
            return True
    return False


def audit(seed, n, solver, empty_cache=None):
    """A solve, an edit and another solve. The last is repeated in the scope `empty_cache()`, if that is given."""
    model, rows = Model(seed, n, differentiable=True), []
    for edited in (False, True):
        x, f, converged, gradient = solution_and_gradient(model, solver)
        wrong = bool(converged) and not agrees_with_slsqp(model, x, f, gradient)
        rows.append({"seed": seed, "edited": edited, "converged": bool(converged), "wrong": wrong})
        if not edited:
            model.edit()
    if empty_cache is None:
        return rows
    with empty_cache():
        fresh = jd.solve(model.problem, model.params[None], solver=solver, key=jax.random.key(0), evaluations=200_000)
    rows[-1]["wrong"] |= not np.array_equal(fresh.x[0], x)
    return rows
