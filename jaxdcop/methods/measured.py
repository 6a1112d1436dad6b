"""The measures that need every evaluation, accumulated step by step so that they need no history.

`Measured` wraps another `Method`. It sees that method's queries and their answers, and the method never sees f*.
All measures are of one environment. A point's *error* is f − f*, and the *best* point is that of the feasibility order,
among all that have been evaluated in the environment. A *generation* is one batch of evaluations, and the opening
steps count as one.

    per-evaluation error      the mean over evaluations of the best point's error
    modified offline error    the mean over generations of |error| of the best point if it is feasible,
                              and otherwise of the population's worst member
    recovery rate             Σⱼ |fⱼ − f₁| / (n |f* − f₁|) over the n generations, where fⱼ is the best feasible f
                              after generation j, and f₁ the first such

An infeasible best point may have any f. So in the per-evaluation error, the mean of the evaluations before the first
feasible one is raised to at least that one's error. If none is feasible, it is raised to the largest |error| of any.

The per-evaluation error is the offline error of Branke ("Evolutionary Optimization in Dynamic Environments", 2002).
The other two are from Nguyen and Yao ("Continuous Dynamic Constrained Optimization: The Challenges", 2012).
"""

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.kernels import fused_sum
from jaxdcop._support.trees import AnyArray, PyTree, as_batch, join, take, tree_where
from jaxdcop.methods.step import Answer, Functions, Measures, Method, Outcome, Query, Run, State
from jaxdcop.problem.points import better
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report

_RECOVERED_WITHIN = 1e-4  # part of the recovery rate's definition: with f₁ so near f*, the rate is 1


class _Points(NamedTuple):
    """One or a batch. A point whose evaluation failed, or that was not evaluated, has an infinite violation."""

    f: jax.Array
    violation: jax.Array


class _Tally(NamedTuple):
    """Of one environment so far. All are real scalars."""

    optimum: jax.Array
    best: _Points
    evaluations: jax.Array
    # Over the evaluations after which the best point was feasible, and those after which it was infeasible but finite.
    feasible_count: jax.Array
    feasible_error: jax.Array
    infeasible_count: jax.Array
    infeasible_error: jax.Array
    first_feasible_error: jax.Array  # −∞ until there is one
    largest_error: jax.Array  # in magnitude, of any point
    generations: jax.Array
    modified_error: jax.Array  # summed over the generations
    first_f: jax.Array  # f₁; ∞ until there is one
    recovered: jax.Array  # Σⱼ |fⱼ − f₁|

    def as_vector(self) -> jax.Array:
        """This takes one kernel, where XLA would give each scalar of a long concatenation its own."""
        scalars = jax.tree.leaves(self)
        return lax.select_n(jnp.arange(len(scalars)), *(jnp.full(len(scalars), each) for each in scalars))

    @classmethod
    def from_vector(cls, vector: jax.Array) -> "_Tally":
        optimum, f, violation, *others = vector
        return cls(optimum, _Points(f, violation), *others)


class MeasuredState(NamedTuple, Generic[State]):
    state: State
    optima: jax.Array  # (T,) f* of each environment, or NaN
    environment: jax.Array  # the number of the next


class MeasuredRun(NamedTuple):
    run: PyTree
    optima: jax.Array
    environment: jax.Array
    tally: jax.Array  # `_Tally.as_vector`
    opening: _Points | None  # what the opening steps have evaluated, until they are over


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Measured(Method[MeasuredState[State], MeasuredRun], Generic[State, Run]):
    method: Method[State, Run]
    optima: AnyArray  # (T,) those with which `init` starts a state

    @property
    def opening_steps(self) -> int:  # type: ignore[override]
        return self.method.opening_steps

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> MeasuredState[State]:
        return MeasuredState(self.method.init(key, space, starts), jnp.asarray(self.optima), jnp.int32(0))

    def enter(self, state: MeasuredState[State], space: Space, repeats: jax.Array) -> MeasuredRun:
        tally = _first_tally(take(state.optima, state.environment)).as_vector()
        return MeasuredRun(self.method.enter(state.state, space, repeats), state.optima, state.environment, tally, None)

    def ask(self, run: MeasuredRun) -> tuple[MeasuredRun, Query]:
        inner, query = self.method.ask(run.run)
        return run._replace(run=inner), query

    def tell(self, run: MeasuredRun, query: Query, answer: Answer | Functions) -> MeasuredRun:
        inner = self.method.tell(run.run, query, answer)
        members = self.method.members(inner)
        tally = _Tally.from_vector(run.tally)
        if isinstance(answer, Answer):
            points = _Points(answer.f, answer.violation)
            points = points if run.opening is None else join(run.opening, points)
            if members is None:
                return run._replace(run=inner, opening=points)
            count = self.method.report(inner).evaluations - tally.evaluations
            weights = 1.0 * (jnp.arange(len(points.f)) < count)
        else:  # only the best point is known, and it is taken to come from the step's last evaluation
            report = self.method.report(inner)
            points = join(as_batch(tally.best), as_batch(_Points(report.best.f, report.best.violation)))
            weights = jnp.stack([report.evaluations - tally.evaluations - 1, 1])
        assert members is not None
        tally = _after_evaluations(tally, points, weights)
        tally = _after_generation(tally, _worst_f(_Points(members.f, members.violation), points))
        return run._replace(run=inner, tally=tally.as_vector(), opening=None)

    def most_steps(self, run: MeasuredRun) -> jax.Array:
        return self.method.most_steps(run.run)

    def finished(self, run: MeasuredRun) -> jax.Array | None:
        return self.method.finished(run.run)

    def report(self, run: MeasuredRun) -> Report:
        return self.method.report(run.run)

    def leave(self, run: MeasuredRun) -> tuple[Outcome, MeasuredState[State]]:
        outcome, state = self.method.leave(run.run)
        outcome = outcome._replace(measures=_measures(_Tally.from_vector(run.tally)))
        return outcome, MeasuredState(state, run.optima, run.environment + 1)


def measured(method: Method[State, Run], optima: AnyArray) -> Measured[State, Run]:
    return Measured(method.solver, method.plan, method.in_single_iterations(), optima)


def _first_tally(optimum: jax.Array) -> _Tally:
    zero = jnp.zeros_like(optimum)
    return _Tally(
        optimum=optimum,
        best=_Points(zero + jnp.inf, zero + jnp.inf),
        evaluations=zero,
        feasible_count=zero,
        feasible_error=zero,
        infeasible_count=zero,
        infeasible_error=zero,
        first_feasible_error=zero - jnp.inf,
        largest_error=zero,
        generations=zero,
        modified_error=zero,
        first_f=zero + jnp.inf,
        recovered=zero,
    )


def _best_so_far(best: _Points, points: _Points) -> _Points:
    """After each of the points."""

    def better_of(earlier: _Points, later: _Points) -> _Points:
        return tree_where(better(later, earlier), later, earlier)

    def one_by_one(best: _Points, points: _Points) -> _Points:
        def take_point(best: jax.Array, point: _Points) -> tuple[jax.Array, jax.Array]:
            best = jnp.stack(better_of(_Points(*best), point))
            return best, best

        return _Points(*loops.scan(take_point, jnp.stack(best), points)[1].T)

    def in_parallel(best: _Points, points: _Points) -> _Points:
        return take(lax.associative_scan(better_of, join(as_batch(best), points)), slice(1, None))

    # A loop takes the fewest kernels to compile, but a GPU would launch them for each point.
    return lax.platform_dependent(best, points, cpu=one_by_one, default=in_parallel)


def _after_evaluations(tally: _Tally, points: _Points, weights: jax.Array) -> _Tally:
    """`weights` say for how many evaluations each point stands."""
    best = _best_so_far(tally.best, points)
    errors = best.f - tally.optimum
    feasible = best.violation == 0
    infeasible = ~feasible & jnp.isfinite(best.violation)
    # Stacked, the sums take one kernel, and so do the maxima.
    terms = [jnp.where(mask, weights * term, 0) for mask in (feasible, infeasible) for term in (1, errors)]
    sums = fused_sum(jnp.stack([weights, *terms]), 1)
    own_errors = jnp.where(jnp.isfinite(points.violation), jnp.abs(points.f - tally.optimum), 0)
    maxima = jnp.max(jnp.stack([jnp.where(feasible, errors, -jnp.inf), own_errors]), axis=1)
    return tally._replace(
        best=take(best, -1),
        evaluations=tally.evaluations + sums[0],
        feasible_count=tally.feasible_count + sums[1],
        feasible_error=tally.feasible_error + sums[2],
        infeasible_count=tally.infeasible_count + sums[3],
        infeasible_error=tally.infeasible_error + sums[4],
        first_feasible_error=jnp.maximum(tally.first_feasible_error, maxima[0]),  # the later ones are less
        largest_error=jnp.maximum(tally.largest_error, maxima[1]),
    )


def _worst_f(members: _Points, points: _Points) -> jax.Array:
    """Of the member of the largest finite violation. If none has one, that of the generation's points, or else ∞."""
    both = join(members, points)
    is_member = jnp.arange(len(both.f)) < len(members.f)
    # For the points, −1/ψ keeps the order of ψ, and is below the ψ of any member. It is −∞ for a feasible one.
    rank = jnp.where(jnp.isfinite(both.violation), jnp.where(is_member, both.violation, -1 / both.violation), -jnp.inf)
    worst = take(both, lax.argmax(rank, 0, jnp.int32))
    return jnp.where(jnp.isfinite(worst.violation), worst.f, jnp.inf)


def _after_generation(tally: _Tally, worst_f: jax.Array) -> _Tally:
    feasible = tally.best.violation == 0
    first_f = jnp.where(feasible & jnp.isinf(tally.first_f), tally.best.f, tally.first_f)
    return tally._replace(
        generations=tally.generations + 1,
        modified_error=tally.modified_error + jnp.abs(jnp.where(feasible, tally.best.f, worst_f) - tally.optimum),
        first_f=first_f,
        recovered=tally.recovered + jnp.where(feasible, first_f - tally.best.f, 0),
    )


def _measures(tally: _Tally) -> Measures:
    # Each evaluation before the first feasible one is charged the same error.
    found_feasible = tally.best.violation == 0
    least_charge = jnp.where(found_feasible, tally.first_feasible_error, tally.largest_error)
    least_charge = jnp.where(jnp.isfinite(tally.best.violation), least_charge, jnp.inf)
    charge = jnp.fmax(tally.infeasible_error / tally.infeasible_count, least_charge)  # `fmax` ignores 0 / 0
    before_feasible = tally.evaluations - tally.feasible_count

    first_error = jnp.abs(tally.first_f - tally.optimum)
    rate = jnp.where(first_error <= _RECOVERED_WITHIN, 1, tally.recovered / (tally.generations * first_error))
    mean_error = (tally.feasible_error + tally.infeasible_error) / (tally.feasible_count + tally.infeasible_count)
    measures = Measures(
        per_evaluation_error=(tally.feasible_error + before_feasible * charge) / tally.evaluations,
        modified_offline_error=tally.modified_error / tally.generations,
        recovery_rate=jnp.where(found_feasible, rate, 0),
        mean_best=tally.optimum + mean_error,
    )
    return jax.tree.map(lambda each: jnp.where(jnp.isnan(tally.optimum), jnp.nan, each), measures)
