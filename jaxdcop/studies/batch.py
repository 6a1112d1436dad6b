"""Many runs of the problems of one size class, as one program.

Compiling the solver takes seconds, so problems of similar size share one copy of it. They are
padded with fixed variables and with constraints that never bind, which change no result.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.trees import join
from jaxdcop.engine import fused, stages
from jaxdcop.engine.budget import Plan
from jaxdcop.engine.direct import Located
from jaxdcop.engine.fused import Scheduled
from jaxdcop.engine.solver import Solver, ignores_padding
from jaxdcop.engine.stages import Query
from jaxdcop.model.evaluation import Derivatives, Evaluated, unevaluated
from jaxdcop.model.result import Result
from jaxdcop.model.schedule import length_of
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import DirectOptimizer, GradientOptimizer

_SMALLEST_CLASS = 6  # variables; each doubling is another class
_FEW_CONSTRAINTS = 16  # likewise, for a solver whose cost grows fast with their number
_NEVER_BINDS = -1e30


class Shape(NamedTuple):
    dimension: int
    inequalities: int
    equalities: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """`runs` of a problem are evolved together; if `wide`, so are the problems of a size class."""

    runs: int
    wide: bool


def shape_of(world: Scheduled) -> Shape:
    return Shape(world.problem.dimension, world.problem.inequalities, world.problem.equalities)


def run_key(seed: jax.Array, tag: jax.Array, run: jax.Array) -> jax.Array:
    """The key of one run of one problem, whatever else is in the batch."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), tag), run)


def size_classes(solver: Solver, worlds: Sequence[Scheduled], announced: bool) -> list[list[int]]:
    """Which problems share a copy of the solver. A user's own parts never see padding."""
    exact = isinstance(solver.optimizer, GradientOptimizer)
    # Without announcements a batch ends with a probe, so it can have no idle rows.
    pads, classes = ignores_padding(solver) and (announced or not exact), defaultdict(list)
    for index, world in enumerate(worlds):
        shape, problem = shape_of(world), world.problem
        size = ((shape.dimension - 1) // _SMALLEST_CLASS).bit_length() if pads else shape
        own = pads and solver.optimizer.padding_class(shape.inequalities, shape.equalities)
        derivatives = exact and (world.order(), (sum(shape[1:]) // _FEW_CONSTRAINTS).bit_length())
        form = (problem.integers is None, problem.starts is None, problem.unbounded, length_of(world.schedule))
        # One is compiled with its problem, and the other must not be called for a neighbour's steps.
        own = (index,) if isinstance(solver.optimizer, DirectOptimizer) or problem.black_box else own
        classes[size, own, derivatives, form].append(index)
    return list(classes.values())


def _pad(array: jax.Array, length: int, fill: Any = 0) -> jax.Array:
    widths = [(0, 0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1], 0)]
    return lax.pad(array, jnp.asarray(fill, array.dtype), widths)


class _Padded(NamedTuple):
    """A problem's world, seen at its class's size."""

    world: Scheduled
    own: Shape
    padded: Shape
    rows: tuple[int, int]  # of a step, at its own size and at the class's
    idle_rows: bool  # whether any problem of the class has fewer

    def space(self, t: jax.Array) -> Space:
        space, size = self.world.space(t), self.padded.dimension
        integers = None if space.integers is None else _pad(space.integers, size)
        vectors: dict[str, Any] = {name: _pad(getattr(space, name), size) for name in ("lower", "upper", "centre")}
        counts: dict[str, Any] = {"inequalities": self.padded.inequalities, "equalities": self.padded.equalities}
        return dataclasses.replace(
            space,
            **vectors | counts,
            integers=integers,
            unpadded=jnp.int32(self.own.dimension) if self.idle_rows else None,
        )

    def starts(self, t: jax.Array) -> jax.Array | None:
        starts = self.world.problem.starts
        return None if starts is None else _pad(starts, self.padded.dimension)

    def repeats(self, t: jax.Array) -> jax.Array:
        return self.world.repeats(t)

    def evaluate(self, t: jax.Array, x: jax.Array) -> Evaluated:
        return self._widened(self.world.evaluate(t, x[:, : self.own.dimension]))

    def answer(self, t: jax.Array, query: Query) -> tuple[Evaluated, Derivatives | None]:
        (size, inequalities, equalities), request = self.own, query.request
        outputs = np.r_[: 1 + inequalities, 1 + self.padded.inequalities + np.arange(equalities)].astype(int)
        request = request and request._replace(weights=request.weights[outputs])
        points, exact = self.world.answer(t, Query(query.x[: self.rows[0], :size], request, query.idle))
        idle = unevaluated(jnp.zeros((self.rows[1] - self.rows[0], size)), self.world.space(t))
        if exact is not None and exact.jacobian is not None:
            top, bottom = jnp.split(_pad(exact.jacobian, self.padded.dimension).T, [1 + inequalities], axis=1)
            jacobian = jnp.hstack([_pad(top, 1 + self.padded.inequalities), _pad(bottom, self.padded.equalities)]).T
            hessian = None if exact.hessian is None else jnp.pad(exact.hessian, (0, self.padded.dimension - size))
            exact = exact._replace(jacobian=jacobian, hessian=hessian)
        return self._widened(join(points, idle) if len(idle.x) else points), exact

    def _widened(self, points: Evaluated) -> Evaluated:
        g = _pad(points.inequalities, self.padded.inequalities, _NEVER_BINDS)
        return points._replace(x=None, inequalities=g, equalities=_pad(points.equalities, self.padded.equalities))  # type: ignore[arg-type]


class _Class(NamedTuple):
    """A size class as one world: the `current` problem, or without one, all problems side by side.

    With a number of `runs`, every array has a leading axis of runs before that of problems.
    """

    members: list[_Padded]
    current: jax.Array | None
    runs: int | None

    def lift(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """Mapping each step, and not the whole driver, spares JAX from batching its loops again and again."""
        step = jax.vmap(step) if self.current is None else step
        return jax.vmap(step) if self.runs else step

    def _each(self, method: Callable[..., Any], t: jax.Array, *arrays: Any) -> Any:
        def of(member: _Padded) -> Callable[..., Any]:
            bound = partial(method, member, t)
            return jax.vmap(bound, axis_size=self.runs) if self.runs else bound

        if self.current is not None:
            return lax.switch(self.current, [of(member) for member in self.members], *arrays)
        axis = 1 if self.runs else 0
        parts = (
            of(member)(*jax.tree.map(partial(jnp.take, indices=i, axis=axis), arrays))
            for i, member in enumerate(self.members)
        )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *parts)

    def space(self, t: jax.Array) -> Space:
        return self._each(_Padded.space, t)

    def order(self) -> int:
        return self.members[0].world.order()

    def apply(self, t: jax.Array, function: Callable[..., Any], state: Any) -> Any:
        return self._each(lambda member, t, state: member.world.apply(t, function, state), t, state)  # never padded

    def starts(self) -> jax.Array | None:
        return self._each(_Padded.starts, jnp.int32(0))

    def repeats(self, t: jax.Array) -> jax.Array:
        return self._each(_Padded.repeats, t)

    def evaluate(self, t: jax.Array, x: jax.Array) -> Evaluated:
        return self._each(_Padded.evaluate, t, x)._replace(x=x)

    def answer(self, t: jax.Array, query: Query) -> tuple[Evaluated, Derivatives | None]:
        points, exact = self._each(_Padded.answer, t, query)
        return points._replace(x=query.x), exact


def solve_class(
    layout: Layout,
    solver: Solver,
    worlds: Sequence[Scheduled],
    plan: Plan,
    tags: jax.Array,
    seed: jax.Array,
    runs: jax.Array,
) -> Result:
    """Arrays of shape (runs, problems, environments, ...), for the numbered `runs`. `unpadded` takes a problem's."""
    shapes, environments = [shape_of(world) for world in worlds], length_of(worlds[0].schedule)
    padded = Shape(*map(max, zip(*shapes, strict=True)))
    rows = [(plan.rows(solver, shape.dimension), plan.rows(solver, padded.dimension)) for shape in shapes]
    idle_rows = any(own < most for own, most in rows)
    members = [_Padded(world, shape_of(world), padded, own, idle_rows) for world, own in zip(worlds, rows, strict=True)]
    keys = jax.vmap(jax.vmap(run_key, (None, 0, None)), (None, None, 0))(seed, tags, runs)

    def together(index: jax.Array | None, keys: jax.Array) -> Result:
        world = _Class(members, index, layout.runs if layout.runs > 1 else None)
        start = world.lift(lambda key, space, starts: stages.start(solver, key, space, starts, plan.announced))
        state = start(keys if world.runs else keys[0], world.space(jnp.int32(0)), world.starts())
        result = fused.follow(solver, world, state, plan, environments, world.lift)._replace(state=None)
        result = result._replace(x=result.x.x) if isinstance(result.x, Located) else result
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1) if world.runs else leaf[None], result)

    def all_runs(index: jax.Array | None, keys: jax.Array) -> Result:
        results = lax.map(partial(together, index), keys.reshape(-1, layout.runs, *keys.shape[1:]))
        return jax.tree.map(lambda leaf: leaf.reshape(len(keys), *leaf.shape[2:]), results)

    if layout.wide:
        return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 1, 2), all_runs(None, keys))
    results = lax.map(lambda pair: all_runs(*pair), (jnp.arange(len(members)), keys.T))
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), results)


def unpadded(solved: Result, place: int, shape: Shape) -> Result:
    result = jax.tree.map(lambda leaf: leaf[:, place], solved)
    return result._replace(x=result.x[..., : shape.dimension], sensitive=result.sensitive[..., : shape.inequalities])
