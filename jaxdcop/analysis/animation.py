"""An animation of a population that follows a problem in two variables."""

import io
from collections.abc import Callable

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from jaxdcop._support.trees import PyTree, take
from jaxdcop.analysis import document
from jaxdcop.analysis.plots import COLOURS, FEASIBLE_COLOUR, escaped
from jaxdcop.methods.solver import Solver
from jaxdcop.problem.problem import Problem
from jaxdcop.studies.snapshot import Window, frames_of_run

_MILLISECONDS = 250  # for each frame
_CONTOUR_QUANTILES = np.linspace(0.02, 0.9, 9)  # of f on the grid, so that its scale does not matter


class Animation(FuncAnimation):
    """Matplotlib's, which also shows in Jupyter as an image that needs no network."""

    def __init__(self, figure: Figure, draw: Callable[[int], None], frames: int) -> None:
        self._canvas = FigureCanvasAgg(figure)
        self._draw = draw
        self._count = frames
        super().__init__(figure, draw, frames, interval=_MILLISECONDS)  # type: ignore[arg-type]

    def _repr_html_(self) -> str:
        images = []
        for frame in range(self._count):
            self._draw(frame)
            self._canvas.draw()
            images.append(Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB"))
        palette = images[0].quantize()  # one for all frames, so that only what has moved is stored again
        first, *others = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in images)
        content = io.BytesIO()
        first.save(content, "GIF", save_all=True, append_images=others, duration=_MILLISECONDS, loop=0)
        return document.image(content.getvalue(), "gif", self._canvas.figure.get_figwidth(), "The moving population")

    def __del__(self) -> None:
        """Matplotlib warns of an animation that was never played, which only matters in a window."""


def animate(
    problem: Problem,
    schedule: PyTree,
    *,
    solver: Solver | str = "mode",
    evaluations: int = 1000,
    announced: bool = True,
    seed: int = 0,
    frames: int = 10,
    window: Window | None = None,
) -> Animation:
    """Solve a problem in two variables, and animate the population over the feasible region and the contours of f.

    Args:
        problem: a problem with two variables.
        schedule: its environments.
        solver: a solver with a population, or its name.
        evaluations: the budget of each environment.
        announced: if false, the solver is not told when an environment ends.
        seed: the seed of the solver's random numbers.
        frames: the most frames for each environment. A frame shows the end of a generation.
        window: the corners `(lower, upper)` of the region to show; by default the bounds.

    Returns:
        A Matplotlib animation, which shows in Jupyter. `save("run.gif")` writes it to a file.

    Examples:
        >>> import jaxdcop as jd
        >>> benchmark = jd.benchmarks.dynamic_g24("4", environments=2)
        >>> animation = animate(benchmark.problem, benchmark.schedule, evaluations=300)
        >>> len(list(animation.new_frame_seq()))
        6
    """
    run = frames_of_run(problem, schedule, solver, evaluations, announced, seed, frames, window)
    environments, frames = run.evaluations.shape
    x1, x2 = run.grid
    extent = (x1.min(), x1.max(), x2.min(), x2.max())

    figure = Figure(figsize=(6, 5.4), dpi=96)
    ax = figure.add_axes((0.11, 0.16, 0.85, 0.74), xlabel="$x_1$", ylabel="$x_2$")
    colours = ListedColormap(["white", FEASIBLE_COLOUR])
    region = ax.imshow(run.feasible[0], colours, vmin=0, vmax=1, extent=extent, origin="lower", aspect="auto")
    (members,) = ax.plot([], [], "o", color=COLOURS[0], markersize=3.5, label="member")
    (best,) = ax.plot(
        [], [], "*", color=COLOURS[4], markeredgecolor="black", markersize=14, clip_on=False, label="best"
    )
    ax.set(xlim=extent[:2], ylim=extent[2:])
    handles = [Patch(color=FEASIBLE_COLOUR, label="feasible"), members, best]
    figure.legend(handles=handles, loc="lower center", ncols=3, frameon=False)
    drawn_environment = None

    def draw(frame: int) -> None:
        nonlocal drawn_environment
        t, index = divmod(frame, frames)
        if t != drawn_environment:
            drawn_environment = t
            region.set_data(run.feasible[t])
            for contours in list(ax.collections):
                contours.remove()
            f = np.ma.masked_invalid(run.f[t])
            if f.count() and f.min() < f.max():
                levels = np.unique(np.quantile(f.compressed(), _CONTOUR_QUANTILES))
                ax.contour(x1, x2, f, levels, colors="0.65", linewidths=0.6, linestyles="solid", zorder=1)
        point = take(take(run.best, t), index)
        members.set_data(*run.members[t, index].T)
        best.set_data(*point.x[:, None])
        value = f"best f = {point.f:.5g}" if point.violation == 0 else "no feasible point yet"
        name = "" if problem.name is None else f"{escaped(problem.name)}, "
        ax.set_title(f"{name}environment {t}\n{run.evaluations[t, index]:,} evaluations, {value}", fontsize=11, y=1)

    return Animation(figure, draw, environments * frames)
