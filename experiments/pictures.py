"""The pictures of the manual, each from a real run.

python experiments/pictures.py [following|move|error|speed ...]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxdcop as jd

FOLDER = Path(__file__).parent.parent / "docs/pictures"
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"  # distinct also to colour-blind readers
HORIZONS = (10, 30, 100, 1000)


def following() -> Figure:
    """The problem of the README."""
    target = jnp.array([2.0, 1.0])
    problem = jd.Problem(
        lambda x, centre: jnp.sum((x - target) ** 2),
        inequalities=lambda x, centre: jnp.sum((x - centre) ** 2) - 1,
        bounds=([-4, -4], [4, 4]),
    )
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    schedule = 2.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    result = jd.solve(problem, schedule, key=jax.random.key(0), evaluations=200)

    figure, ax = plt.subplots(figsize=(6.4, 2.7), layout="constrained")
    grid = np.stack(np.meshgrid(np.linspace(-4, 4, 80), np.linspace(-3.7, 3.7, 80)))
    ax.contour(*grid, np.hypot(grid[0] - target[0], grid[1] - target[1]), 8, colors="0.85", linewidths=0.7, zorder=0)
    for t, centre in enumerate(schedule):
        label = "feasible set of environment 0, 1, …" if t == 0 else None
        ax.add_patch(plt.Circle(centre, 1, color=BLUE, alpha=0.18, linewidth=0, label=label))
        ax.annotate(str(t), centre, ha="center", va="center", color=BLUE)
    ax.plot(*target, "*", color="black", markersize=13, label="minimum of f without constraints")
    ax.plot(*result.x.T, "o-", color=ORANGE, markersize=4, linewidth=1, label="the solution, as it is followed")
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def move() -> Figure:
    schedule = np.array([[0.0, 0.0], [-0.8, -0.6]])
    return jd.analysis.plot_move(jd.benchmarks.cec2006("g24"), schedule, window=([1.4, 1.5], [3.0, 4.0]))[0].figure


def error() -> Figure:
    results = jd.run("g07", "hybrid,niching,mode", history=40, progress=False)
    return jd.analysis.plot_convergence(results, "g07").figure


def speed() -> Figure:
    """Run nothing else meanwhile."""
    import against_ipopt
    import families

    rows = [against_ipopt.tracking(families.control(horizon)) for horizon in HORIZONS]
    sizes, ours = (np.array([row[name] for row in rows]) for name in ("D", "ms"))
    figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for peer, colour, marker in (("IPOPT", ORANGE, "s"), ("fatrop", GREEN, "^")):
        ax.loglog(sizes, ours / [row[f"over {peer}"] for row in rows], marker=marker, color=colour, label=peer)
    ax.loglog(sizes, ours, marker="o", color=BLUE, label="newton")
    ax.set(xlabel="variables", ylabel="ms for one solve after a change", title="Nonlinear optimal control")
    ax.legend(frameon=False)
    return figure


PICTURES = {draw.__name__: draw for draw in (following, move, error, speed)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(FOLDER / f"{name}.png", dpi=130, bbox_inches="tight", metadata={"Software": None})
