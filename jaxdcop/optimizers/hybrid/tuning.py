"""The tuning constants of `hybrid`. They are one set for all problems.

A constant marked [literature] has the value that is usual in the source named. One marked [rounding] is there because
of floating-point error: its form comes from error analysis, and any factor in it is a safety factor of our choice.

**All others are empirical.** The set was chosen as a whole, at 500 evaluations, on the check schedule and nine others,
on ten landscapes of moving peaks, and on half of the CUTEst problems (see docs/methods/solvers.md).

Lengths are in scaled variables (see `sqp`) and in the maximum norm, unless stated. eps is the machine epsilon.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from jaxdcop._support.trees import tree_where
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.problem.space import Space

# The batch of a step (`optimizer`)

MIN_TRIALS = 2  # of differential evolution in each step
VARIABLES_PER_TRIAL = 8  # larger problems get one trial for this many variables
MIN_STEPS = 10  # with fewer steps than this, and than D + MIN_STEPS_BEYOND_DIMENSION, a first local search seldom ends
MIN_STEPS_BEYOND_DIMENSION = 3
MAX_SCALE_OVER_X = 100  # [rounding] a forward difference takes |x| to be at least scale / this, so it is never 0

# Variable scaling. These lengths are not scaled.

SCALE_OVER_X = 4.0  # a variable may change by this many times its magnitude in one step
SCALE_EVIDENCE_FACTOR = 100.0  # magnitudes are taken to be about 1, unless the gradients contradict that by this factor
VANISHING_GRADIENT_FACTOR = 1e9  # [rounding] a larger factor comes from a gradient that is zero but for rounding
SCALE_OVER_CHANGE_LENGTH = 30.0  # the most, over the distance in which the Lagrangian's terms change by their own size
MIN_SCALE_RATIO = 0.5  # of a new scale to the last one

# The quasi-Newton model

POWELL_DAMPING = 0.2  # [literature] Powell (1978)
MIN_CURVATURE_RATIO = 0.1  # a step with a smaller sᵀy / sᵀBs counts as flat
FLAT_STEP_GROWTH = 6.0  # of B⁻¹, after a flat step
# The limits of the self-scaling factor of B⁻¹. They are widest for the initial model, whose magnitude is a guess.
MIN_SELF_SCALING_INITIAL = 0.01
MIN_SELF_SCALING_ACCEPTED = 0.5
MIN_SELF_SCALING_REJECTED = 0.1
MAX_SELF_SCALING_INITIAL = 3
MAX_SELF_SCALING = 2
INITIAL_STEP = 3.0  # that the initial model takes, before the trust radius shortens it
MIN_UNTRUSTED_STEP = 0.01  # of an old model that led to no KKT point: at a kink, B ends up far too large
MIN_SECANT_STEP_IN_EPS = 100  # [rounding] along a shorter step, the change of the gradient is rounding error


def max_model_step(dtype: DTypeLike) -> float:
    """[rounding] The longest step that B⁻¹ may grow to. The QP errs by that many eps, about a third of the digits."""
    return 0.05 * float(jnp.finfo(dtype).eps) ** (-1 / 3)


# The acceptance test

ARMIJO_FRACTION = 1e-4  # [literature] of the predicted decrease, which a step must achieve; Nocedal and Wright (2006)
MERIT_ROUNDING_IN_EPS = 8  # [rounding] the relative difference within which two values of the merit function are equal
MERIT_NOISE_FACTOR = 2  # the same in standard deviations, for values whose noise has been measured
NEARLY_FEASIBLE_RATIO = 0.1  # a distance to feasibility below this share of the step's length is small
VIOLATION_DECREASE_FRACTION = (
    0.1  # of the predicted decrease in violation, which a step toward feasibility must achieve
)
MAX_INFEASIBILITY_GROWTH = 2.0  # a step may multiply the distance to feasibility by this, and add 1

# The trust radius

INITIAL_RADIUS = 1  # a trusted model starts with MAX_RADIUS
MAX_RADIUS = 100.0
RADIUS_GROWTH = 3  # the radius after a good step, in lengths of that step
RESTORATION_RADIUS_GROWTH = 2  # the same in restoration, unless the step achieved
GOOD_RESTORATION_FRACTION = 0.9  # this share of the predicted decrease
POOR_RESTORATION_DIVISOR = 4  # a restoration step is poor if it achieves less than the prediction divided by this
POOR_FEASIBILITY_RATIO = 0.3  # any other is poor if it ends this share of its length from feasible, and no nearer
MIN_POOR_STEP = 0.1  # after a shorter step, such a distance comes from a constraint that the step did not see
POOR_STEP_DIVISOR = 2  # the radius after a poor step is its length divided by this
MIN_BACKTRACKING = 0.2  # share of a rejected step's length that is kept; less after each further rejection
MAX_BACKTRACKING = 0.5
NOT_FINITE_BACKTRACKING = 0.3  # the share after values that are not finite, from the second time on
QP_RADIUS_FACTOR = 10  # outside restoration, the QP's step may be this many trust radii long

# The back-off from the constraints

BACKOFF_ERROR_FRACTION = 0.2  # of the last error of the constraint's linearisation
MAX_RELATIVE_BACKOFF = 1e-6  # limits that part for an inequality, relative to its scaled gradient
BACKOFF_DOUBLINGS = 2  # [rounding] in each increase, which comes when rounding keeps a converged point infeasible
MAX_BACKOFF_INCREASES = 8
EMPTY_INTERIOR_FACTOR = 4  # a conflict of constraints within this many back-offs is blamed on the back-off
FRACTION_TO_BOUNDARY = 0.95  # once a value was not finite, as often happens on a bound


def rounding_backoff(dtype: DTypeLike) -> float:
    """[rounding] The least back-off, relative to a constraint's terms. float64 can afford what a long formula loses."""
    return max(2 * float(jnp.finfo(dtype).eps), 5e-14)


# Penalties and multipliers

ELASTIC_PENALTY = 1e3  # how much more the violation weighs than f, when the linearised constraints conflict
STEERING_FACTOR = 10.0  # that penalty is at least this many times the multiplier that satisfies any one constraint
PENALTY_OVER_MULTIPLIER = 1.2  # any factor above 1 makes the ℓ1 merit function exact
MIN_RELATIVE_PENALTY = 0.01  # of a constraint without a multiplier, relative to |∇f| / |∇cᵢ|
MAX_MODEL_TERM_RATIO = 2.0  # the multipliers are scaled down once |B p| is this many times |∇f|

# Convergence of SQP

MIN_RESTORATION_DECREASE = 1e-7  # restoration ends when a step predicts only this share of the violation
STEP_TOLERANCE_DIVISOR = 100  # before an optimality check, the step must be this much below the check's tolerance
DECREASE_TOLERANCE_DIVISOR = 10  # the same for the decrease, where the check by finite differences sets the accuracy


def negligible(dtype: DTypeLike) -> float:
    """[rounding] A step this short, or a relative decrease this small: 12 digits, or as many as float32 has."""
    return max(4 * float(jnp.finfo(dtype).eps), 2e-12)


# Second-order checks (`second_order`, `local_search`, `multistart`). A share is of an environment's steps.

MIN_SECOND_OVER_FIRST_DIFFERENCE = 8  # [rounding] the Hessian's diagonal divides by the difference of the two steps
IMMEDIATE_CHECK_SHARE = 1 / 12  # a Hessian that costs more is postponed, for the minimum that is best in the end
IMMEDIATE_CHECK_STEPS = 1  # one of this many steps is never postponed
RESET_SHARE = 1 / 10  # the most that a Hessian may cost if it only replaces the BFGS model,
RESET_STEPS = 2  # or this many steps
UNCONVERGED_CHECK_SHARE = 1 / 4  # the most that it may cost at a point that has not converged, as none does at a kink
SPARE_STEPS = 4  # reserved beside the Hessian's, to return to a minimum, converge and probe
POSTPONED_CHECK_WINDOW = 2  # a postponed check may start once only this many times its steps are left
REJECTIONS_BEFORE_RESET = 3  # in a row, before the Hessian replaces the BFGS model
# The Hessian also replaces it after FACTOR * (the Hessian's cost in steps) + ITERATIONS iterations.
FIRST_RESET_FACTOR = 2
FIRST_RESET_ITERATIONS = 8
LATER_RESET_FACTOR = 1
LATER_RESET_ITERATIONS = 2

# The end of a local search

ACCURACY_SHARE = 0.5  # of the user's accuracy, for the local search; the rest is for ties between points
FAILED_CHECKS_IF_DEGENERATE = 2  # a stationary point that fails this many checks is degenerate
MAX_FAILED_CHECKS = 3
MAX_ITERATIONS = 40  # and in addition
MAX_ITERATIONS_PER_VARIABLE = 10  # this many times D + 1
NEAR_CONVERGENCE_STEP = 0.05  # a step this short tells how much further f can fall,
REMAINING_DECREASE_FACTOR = 5  # which is at most this many times the decrease that the step predicts
SLOW_RESTORATION_FRACTION = 0.01  # restoration is slow if a step predicts less than this share of the violation,
SLOW_RESTORATION_RATIO = 0.9  # and is then abandoned if a known minimum has less than this share of it
SHORT_STEP_RADIUS = 1e-3  # steps this short mean that the search is at its end, or at a kink

# Pauses of the local search, in which the population has whole steps

MAX_PAUSE = 32  # steps, after searches in which the gradient was of no use
MAX_GRADIENT_FAILURES = 8  # they are counted up to this, so that 2 to that power cannot overflow
PAUSE_PER_UNIMPROVED_SEARCH = 0.25  # steps, for each search in a row that found nothing better
PAUSE_AFTER_BETTER_TRIAL = 3  # steps, after a trial of the population beat the local search
BETTER_TRIAL_DECREASE = 1e-3  # by this share of the search's first scaled gradient,
BETTER_TRIAL_ROUNDING_IN_EPS = 100  # [rounding] and by more than the relative rounding error of f
MIN_ITERATIONS_BEFORE_PAUSE = 3  # that an environment's first search gets in any case

# The archive of local minima

SAME_MINIMUM_DISTANCE = 1e-2  # closer points count as one minimum
TIE_TOLERANCE_DIVISOR = 10  # [rounding] next to a minimum, the check's tolerance in f divided by this is a tie

# Starting points (`multistart`, `local_search`)

EXPLORED_DISTANCE = 0.1  # a member this near to a known minimum would only lead to it again
MAX_REDRAWN_SHARE = 0.8  # of the variables, in a perturbation of the best point
UNIMPROVED_SEARCHES_BEFORE_REFINING = 2
NONLINEARITY_THRESHOLD = 1e-3  # [rounding] a smaller relative change of a gradient may be finite-difference error

# Starts at neighbouring integer values

NEIGHBOUR_START_PROBABILITY = 0.6  # among the starts that would be random or perturbed
JOINT_STEP_PROBABILITY = 0.6  # that further integer variables change,
OTHER_INTEGERS = 2  # about this many,
SAME_DIRECTION_PROBABILITY = 0.7  # each in the direction of the first

# Random points and differential evolution. These lengths are not scaled.

LOOSE_BOX_RATIO = 100.0  # a box this many times as wide as the point is large says little of where to look,
NEAR_SAMPLE_RATIO = 4.0  # so most samples lie within this many times its magnitude,
FAR_SAMPLE_PROBABILITY = 0.2  # and the others at every distance beyond
LOOSE_BOX_CONTRACTIONS = (1e-4, 0)  # of the last two initial points toward the centre, in a loose box
CONTRACTIONS = (1e-3, 1e-6)  # and in any other
NEAR_BOUND_PROBABILITY = 0.3  # that a variable is redrawn near an end of its range, where concave functions have minima
MIN_LOG2_INSET = -8  # how near, as a power of 2 times the range
MAX_LOG2_INSET = -3
MAX_WEIGHT_OF_BEST = 0.3  # in the base vector of a mutation
MIN_DIFFERENTIAL_WEIGHT = 0.4  # F
DIFFERENTIAL_WEIGHT_RANGE = 0.5
SCATTER_PROBABILITY = 0.1  # that a mutant is a random step from the best point
REDRAW_PROBABILITY = 0.4  # that a trial is the best point with one variable redrawn

# Integer variables with equalities

REPAIR_PROBABILITY = 0.8
NEIGHBOUR_PROBABILITY = 0.5  # that a repair starts from a neighbour of the best point, in place of the trial
NEIGHBOUR_DEVIATION = 1.5  # the standard deviation of the step to it, in each integer variable
RIDGE_EXPONENT = 0.6  # [rounding] eps to this power regularises a Gram matrix of unit vectors, which may be dependent


# How `hybrid` shares its steps between finishing a local search and starting others.
#
# At a kink, SQP gains its last digits slowly, and no check can certify the point. If there are few steps as well, more
# is gained by ending each search early and looking for other minima.


class Effort(NamedTuple):
    short_step_radius: ArrayLike  # a search whose trust radius stays below this is abandoned,
    short_step_iterations: ArrayLike  # once it has had more iterations than this
    refinement_share: ArrayLike  # of the steps, reserved for the best minimum if its search was abandoned
    # The probabilities of the kinds of starting point.
    old_minimum_probability: ArrayLike
    member_probability: ArrayLike
    random_start_probability: ArrayLike


# Both are empirical. The second was chosen on twelve landscapes of moving peaks with 30 variables.
THOROUGH = Effort(
    short_step_radius=SHORT_STEP_RADIUS,
    short_step_iterations=8,
    refinement_share=1 / 8,
    old_minimum_probability=0.4,
    member_probability=0.3,
    random_start_probability=0.3,
)
_EXPLORATORY = Effort(
    short_step_radius=0.1,
    short_step_iterations=4,
    refinement_share=0.0,
    old_minimum_probability=0.7,
    member_probability=0.05,
    random_start_probability=0.7,
)
_FEW_STEPS_PER_VARIABLE = 1.6


def effort_for(expected_steps: jax.Array, exact: Derivatives, space: Space) -> Effort:
    """Exploratory if steps are few and the functions have operations with kinks. Of a black box that is not known."""
    if exact.smooth is None:
        return THOROUGH
    has_few_steps = expected_steps < _FEW_STEPS_PER_VARIABLE * space.unpadded_dimension
    return tree_where(has_few_steps & ~exact.smooth, _EXPLORATORY, THOROUGH)
