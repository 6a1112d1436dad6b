"""The one interface between a solver and whatever runs it.

A `Method` is a solver with its budget. It never calls a problem or a loop. It asks for what it needs in a `Query`, and
is told the `Answer`. `step` is one such round, and for each environment of a schedule a loop does only this:

    run = method.enter(state, environment.space(), environment.repeats())
    for each of method.opening_steps, and then until method.finished(run) or for method.most_steps(run) steps:
        run = step(method, environment, run, is_last)
    outcome, state = method.leave(run)

`solving/compiled_loop.py` is just that. `solving/python_loop.py` makes the same calls in the same order, but not
through `step`, since it compiles the method's functions apart from the answer.

An *environment* is one value of the problem's parameters. `state` lasts from one environment to the next, and `run` is
the method's state within one. Elsewhere, `runs` are independent repetitions of a solve.

What differs between `solve`, a study and `Tracker` is who answers: a traced problem, a black box that Python calls,
several problems in one program, or the user. A `Tracker` has no schedule, and so nothing to enter or leave. It calls
`ask` and `tell` of `unannounced.py`, which are the step of a solve whose changes are not announced.
"""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
from jax.typing import ArrayLike

from jaxdcop._support.trees import PyTree, as_batch
from jaxdcop.derivatives.dense import Derivatives, Request
from jaxdcop.methods.plan import Plan
from jaxdcop.methods.solver import Solver
from jaxdcop.problem.points import Evaluated, Population, Values, violation, with_finite_slacks
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report, Result

State = TypeVar("State")
Run = TypeVar("Run")


class Cut(NamedTuple):
    """The points that the budget covers in an environment's last step: the first `head`, and the last `tail`."""

    head: int
    tail: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Query:
    """What a step wants to know."""

    x: jax.Array | None  # points as rows; or None for the problem's `Functions`
    request: Request | None = None  # asks for exact derivatives, which replace the finite-difference points in x
    is_idle: jax.Array | None = None  # the run has finished, and waits for others. A black box is then not called
    cut: Cut | None = dataclasses.field(default=None, metadata={"static": True})
    is_opening: bool = dataclasses.field(default=False, metadata={"static": True})  # x is not the optimizer's batch

    @property
    def points(self) -> jax.Array:
        assert self.x is not None
        return self.x


class Answer(NamedTuple):
    """The values at a query's points. One that was not evaluated has an infinite f and violation."""

    f: jax.Array
    violation: jax.Array
    inequalities: jax.Array
    equalities: jax.Array
    derivatives: Derivatives = Derivatives()

    def at(self, query: Query) -> Evaluated:
        return Evaluated(query.points, self.f, self.violation, self.inequalities, self.equalities)


def answer_of(points: Evaluated, derivatives: Derivatives | None = None) -> Answer:
    return Answer(points.f, points.violation, points.inequalities, points.equalities, derivatives or Derivatives())


def answer_from_values(values: Values, equality_tolerance: jax.Array) -> Answer:
    """For values that were computed outside of JAX."""
    values = with_finite_slacks(values)
    return Answer(values.f, violation(values, equality_tolerance), values.inequalities, values.equalities)


class Functions(NamedTuple):
    """The answer for a solver that evaluates and differentiates the problem by itself, as a line search has to."""

    problem: PreparedProblem
    params: PyTree


class Environment(Protocol):
    """Whoever answers queries, in one environment."""

    def space(self) -> Space: ...

    def repeats(self) -> ArrayLike:
        """Whether the parameters are those of the environment before."""

    def answer(self, query: Query, is_last: ArrayLike) -> Answer | Functions:
        """`is_last` says whether this is the last step, to which the query's `cut` applies."""


class Measures(NamedTuple):
    """What `measured.py` accumulates over an environment. A study stores them under these names."""

    per_evaluation_error: jax.Array
    modified_offline_error: jax.Array
    recovery_rate: jax.Array
    mean_best: jax.Array  # the mean over every evaluation of the best f so far, feasible or not


class Outcome(NamedTuple):
    """Of one environment, or of a schedule with an axis of environments."""

    result: Result  # x and each field of the multipliers are vectors, and there is no state
    checked_multipliers: jax.Array | None = None  # of g, h and the bounds, if they name the active set of the check
    measures: Measures | None = None


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC, Generic[State, Run]):
    """A solver with its budget, as a pytree. Each function is pure, and is of one run."""

    solver: Solver
    plan: Plan

    # The steps with which an environment starts. Each may change the shapes of `run`, so a loop unrolls them.
    opening_steps: ClassVar[int] = 0

    @abc.abstractmethod
    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> State:
        """The state before the first environment. It has a `space` and a `population_size`."""

    @abc.abstractmethod
    def enter(self, state: State, space: Space, repeats: jax.Array) -> PyTree:
        """Start an environment. What this gives is a `Run` once the opening steps have been taken."""

    @abc.abstractmethod
    def ask(self, run: PyTree) -> tuple[PyTree, Query]: ...

    @abc.abstractmethod
    def tell(self, run: PyTree, query: Query, answer: PyTree) -> PyTree:
        """Take the `Answer` to the query, or the `Functions` if it had no points."""

    @abc.abstractmethod
    def most_steps(self, run: Run) -> jax.Array:
        """That the budget covers, after the opening steps."""

    def finished(self, run: Run) -> jax.Array | None:
        """Whether it wants no more steps; None if it always takes them all."""
        return None

    @abc.abstractmethod
    def report(self, run: Run) -> Report:
        """Where the search stands, for the log and the callback."""

    def members(self, run: PyTree) -> Population | None:
        """The population, or None until the opening steps are over. A value that is out of date is infinite."""
        return as_batch(self.report(run).best)

    def in_single_iterations(self) -> Self:
        """The same method, if each of its steps is one iteration or generation. Otherwise one of which that holds."""
        return self

    @abc.abstractmethod
    def leave(self, run: Run) -> tuple[Outcome, State]:
        """What to report of the environment, and the state for the next."""


def step(method: Method[State, Run], environment: Environment, run: Run, is_last: ArrayLike = False) -> Run:
    run, query = method.ask(run)
    return method.tell(run, query, environment.answer(query, is_last))
