"""Problems with a planted optimum, multipliers and derivatives, for the property test of `converged`.

In the variables z = x / units and d = z - optimum,

    f = offset + size (d·Q d / 2 - prices·N d + quartic and wavy terms - p[1] v·d)
    row i = rows[i] (N[i]·d + bend[i] |d|² - slack[i] - p[0] u[i])

All numbers are `params`, so one compiled program serves every problem of a size. The truth at a
returned point comes from Newton's method in NumPy and float64, and SciPy tries to improve on it.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import jaxdcop as jd

BOXES = {"tight": 3.0, "loose": 1e6, "infinite": np.inf}
KINDS = ("convex", "not convex", "convex", "not convex", "weakly active", "dependent", "flat", "quartic")
INEQUALITIES = 3
SAME_BASIN = 0.1


def in_z(xp, z, p):
    """f and the rows, without units or offset. The last row is the equality."""
    d = z - p["optimum"]
    f = d @ p["q"] @ d / 2 - p["prices"] @ (p["normals"] @ d) - p["p"][1] * p["v"] @ d
    f += xp.sum(p["quartic"] * (p["axes"] @ d) ** 4) + p["waves"] * xp.sum(xp.sin(p["axes"] @ d) ** 3)
    return f, p["normals"] @ d + p["bend"] * (d @ d) - p["slack"] - p["p"][0] * p["u"]


PROBLEM = jd.Problem(
    lambda x, p: p["offset"] + p["size"] * in_z(jnp, x / p["units"], p)[0],
    inequalities=lambda x, p: (p["rows"] * in_z(jnp, x / p["units"], p)[1])[:-1],
    equalities=lambda x, p: (p["rows"] * in_z(jnp, x / p["units"], p)[1])[-1],
    bounds=lambda p: (p["lower"], p["upper"]),
    equality_tolerance=1e-9,
)


def plant(seed, dimension, box, single=False):
    """The kind, and the params."""
    rng, kind = np.random.default_rng([seed, dimension]), KINDS[seed % len(KINDS)]
    axes = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    curvatures = 10 ** (rng.uniform(0, 4 if single and seed % 3 else 8) * rng.permutation(np.linspace(0, 1, dimension)))
    normals, has_equality = rng.normal(size=(INEQUALITIES + 1, dimension)), rng.random() < 0.3 and dimension > 2
    active = np.arange(INEQUALITIES + 1) < rng.integers(min(INEQUALITIES, dimension - has_equality) + 1)
    active[:2] |= [kind in ("weakly active", "dependent"), False]
    active[:] &= kind not in ("flat", "quartic")
    has_equality &= kind not in ("flat", "quartic")
    prices, bend = (
        active * rng.uniform(0.2, 2, len(active)),
        rng.choice([0, 0.2], len(active)) * rng.random(len(active)),
    )
    slack, u = ~active * rng.uniform(0.3, 2, len(active)), rng.normal(size=len(active))
    normals[-1], prices[-1], slack[-1], u[-1], bend[-1] = (
        v * has_equality for v in (normals[-1], rng.normal(), 0, u[-1], 0)
    )
    quartic = rng.choice([0, 0.3]) * rng.random(dimension)
    if kind == "not convex":
        quartic, bend[0] = quartic + 0.02, -0.05 * active[0]
    elif kind == "weakly active":
        prices[0] = 0
    elif kind == "dependent":
        normals[1], bend[1], slack[1], prices[1] = normals[0], bend[0], 0, 0
    elif kind in ("flat", "quartic"):
        curvatures[0], quartic[0] = 0, kind == "quartic"
    optimum = rng.normal(size=dimension) * (rng.random(dimension) < 0.85)
    units = 10 ** (rng.choice([0, 3, 6]) * rng.uniform(-1, 1, dimension))
    lower, upper = ((optimum + side * BOXES[box] * rng.uniform(0.3, 1, dimension)) * units for side in (-1, 1))
    params = {
        "optimum": optimum,
        "axes": axes,
        "q": axes.T @ np.diag(curvatures) @ axes,
        "quartic": quartic,
        "waves": 0.3 * (kind == "not convex"),
        "normals": normals,
        "prices": prices,
        "bend": bend,
        "slack": slack,
        "u": u,
        "v": rng.normal(size=dimension),
        "p": np.zeros(2),
        "units": units,
        "rows": np.append(10 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, INEQUALITIES)), 1e-4 if single else 1),
        "size": 10 ** rng.uniform(-3, 2),
        "offset": rng.choice([0, 0, 1, -1e3, 1e6]),
        "lower": lower,
        "upper": upper,
    }
    return kind, {name: np.float64(np.float32(value) if single else value) for name, value in params.items()}


@partial(jax.jit, static_argnums=0)
def solve_each(solver, params, seeds):
    def one(params, seed):
        def outputs(p):
            schedule = jax.tree.map(lambda leaf: leaf[None], params | {"p": p})
            result = jd.solve(PROBLEM, schedule, key=jax.random.key(seed), solver=solver, history=0)
            return (result.x[0], result.f[0]), (result.x[0], result.status[0], result.success[0])

        (dx, df), (x, status, success) = jax.jacfwd(outputs, has_aux=True)(params["p"])
        return x, status, success, dx, df, jd.sensitivity(PROBLEM, params, x).converged

    return jax.lax.map(lambda pair: one(*pair), (params, seeds))


def _derivatives(z, p):
    """The Jacobian of f and the rows, and the Hessian of f."""
    d, axes = z - p["optimum"], p["axes"]
    y = axes @ d
    sin, cos = np.sin(y), np.cos(y)
    gradient = (
        p["q"] @ d - p["prices"] @ p["normals"] + (4 * p["quartic"] * y**3 + 3 * p["waves"] * sin**2 * cos) @ axes
    )
    bends = 12 * p["quartic"] * y**2 + 3 * p["waves"] * sin * (2 * cos**2 - sin**2)
    return np.vstack([gradient, p["normals"] + 2 * np.outer(p["bend"], d)]), p["q"] + axes.T @ np.diag(bends) @ axes


def polished(z, p):
    """SLSQP from z, in variables in which the quadratic term is round."""
    values, vectors = np.linalg.eigh(p["q"])
    root, equality = vectors / np.sqrt(np.maximum(values, 1)), p["normals"][-1].any()
    sides = np.concatenate([p["lower"], -p["upper"]]) / np.tile(p["units"], 2)
    box = np.vstack([np.eye(len(z)), -np.eye(len(z))])[np.isfinite(sides)], sides[np.isfinite(sides)]
    level = in_z(np, z, p)[1][-1]

    def part(kind, rows, level=0):
        return {
            "type": kind,
            "fun": lambda w: level - in_z(np, z + root @ w, p)[1][rows],
            "jac": lambda w: -_derivatives(z + root @ w, p)[0][1:][rows] @ root,
        }

    inside = {"type": "ineq", "fun": lambda w: box[0] @ (z + root @ w) - box[1], "jac": lambda w: box[0] @ root}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        w = optimize.minimize(
            lambda w: (in_z(np, z + root @ w, p)[0], _derivatives(z + root @ w, p)[0][0] @ root),
            0 * z,
            jac=True,
            method="SLSQP",
            constraints=[part("ineq", slice(-1))]
            + [part("eq", -1, level)] * int(equality)
            + [inside] * bool(len(box[1])),
            options={"ftol": 1e-15, "maxiter": 200},
        ).x
    rows = in_z(np, z + root @ w, p)[1] - np.append(np.zeros(INEQUALITIES), level)
    outside = np.max(box[1] - box[0] @ (z + root @ w), initial=0)  # a failed SLSQP may end beyond its bounds
    return z + root @ w if rows[:-1].max() < 1e-9 and abs(rows[-1]) < 1e-9 and outside < SAME_BASIN else z


def true_derivatives(z, p):
    """Of z and of f, by p, at a regular optimum that is known well."""
    size, (jacobian, hessian) = len(z), _derivatives(z, p)
    on_bound = np.minimum(z - p["lower"] / p["units"], p["upper"] / p["units"] - z) < 1e-6
    reach = max(1, np.linalg.norm(z - p["optimum"]))  # the rounding error of a row grows with it
    active = np.append((in_z(np, z, p)[1] > -1e-5 * reach) & jacobian[1:].any(axis=1), on_bound)
    normals, u = np.vstack([jacobian[1:], np.eye(size)])[active], np.append(p["u"], np.zeros(size))[active]
    prices = np.linalg.lstsq(normals.T, -jacobian[0])[0]
    hessian = hessian + 2 * np.eye(size) * (prices @ np.append(p["bend"], np.zeros(size))[active])
    kkt = np.block([[hessian, normals.T], [normals, np.zeros((len(u),) * 2)]])
    sides = np.column_stack([np.append(np.zeros(size), u), np.append(p["v"], 0 * u)])
    return np.linalg.solve(kkt, sides)[:size], np.array([-prices @ u, -p["v"] @ (z - p["optimum"])])


def audit(solver, seeds, dimension, single=False):
    """A row for each problem and box: whether it was solved, a success, certified, and either of those wrongly."""
    cases = [(seed, box, *plant(seed, dimension, box, single)) for seed in seeds for box in BOXES]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(case[-1] for case in cases))
    with jax.enable_x64(not single):
        found = jax.device_get(solve_each(solver, stacked, np.array([case[0] for case in cases], np.uint32)))
    rows = []
    for (seed, box, kind, p), x, status, success, dx, df, agrees in zip(cases, *found, strict=True):
        z = np.float64(x) / p["units"]
        f, levels = in_z(np, z, p)
        scale = max(1, abs(p["offset"] + p["size"] * f)) / p["size"]
        row = {"seed": seed, "D": dimension, "box": box, "kind": kind, "status": jd.Status(status).name, "f": f}
        feasible = row["status"] not in ("INFEASIBLE", "NOT_FINITE") and levels.max() < 1e-3
        row |= {"regular": "convex" in kind, "certified": status == jd.Status.CONVERGED, "agrees": agrees}
        row["success"] = bool(success)
        # Stricter than the docs' "solved": an offset buys no slack.
        row |= {"solved": feasible and f <= min(1e-4 * scale, 1e-2), "gain": 0.0, "error": 0.0}
        if success:
            better = polished(z, p)
            # SLSQP may leap an infeasible disc. And rounding the parameters may tilt a flat direction.
            if (kind == "not convex" or not row["certified"]) and np.abs(better - z).max() > SAME_BASIN:
                near = {"lower": (z - SAME_BASIN) * p["units"], "upper": (z + SAME_BASIN) * p["units"]}
                near = {"lower": np.maximum(near["lower"], p["lower"]), "upper": np.minimum(near["upper"], p["upper"])}
                better = polished(z, p | near)
            row["gain"] = (f - in_z(np, better, p)[0]) / scale
        if row["certified"]:
            degenerate = not row["regular"] and np.abs(z - p["optimum"]).max() < 0.1
            if not degenerate:
                dz, d_minimum = true_derivatives(better, p)
                errors = np.abs(dx / p["units"][:, None] - dz).max() / max(np.abs(dz).max(), 1e-30)
                row["error"] = max(errors, np.abs(df / p["size"] - d_minimum).max() / max(np.abs(d_minimum).max(), 1))
            row["error"] += degenerate
        row["false success"] = row["gain"] > (1e-3 if single else 1e-6)
        rows.append(row | {"wrong": row["certified"] and (row["false success"] or not row["error"] <= 0.01)})
    return pd.DataFrame(rows)
