"""The constants of `Newton`. The symbols are those of the package's docstring.

Each group says where its values come from:

- Literature: Wächter and Biegler (2006), unless another source is named.
- Error analysis: a multiple of the machine epsilon ε, or of a tolerance of the optimality check. The order of
  magnitude follows from the reason given, and the factor is a safety margin.
- Heuristic: our own choice, with no derivation and no record of how each value was found.
  docs/methods/quality.md measures the method with these values, on problems that were held out from tuning.

The "objective scale" and the "variable scales" are those of `optimality.linearisation.Scaling`.
"""

# The starting point. `COLD_PUSH` is from the literature, though here it applies to scaled
# quantities. The others are heuristic.
COLD_BARRIER = 0.3  # the first duality gap sᵀz, over the objective scale
WARM_BARRIER = 1e-7  # the same for a warm start; small, so that the last solution is hardly disturbed
RESTART_BARRIER = 0.01  # the same for a restart. A stronger barrier would undo its perturbation
COLD_PUSH = 1e-2  # the relative distance of a cold start from its bounds
COLD_SLACK = 0.2  # its least slack, as a share of the constraint's change over one variable scale
FAR_SLACK = 1e3  # a warm start drops the dual of a slack that is this many times what x can change it by
PUSH_WIDTH_DIVISOR = 4  # a start moves at most the box's width over this, so that it stays clear of the other bound

# The barrier parameter μ. The exponent is from Mehrotra (1992). The others are heuristic.
CENTRING_EXPONENT = 3
CORRECTOR_WEIGHT = 0.85  # below 1, so that a slack and a dual that both approach 0 stop short of the boundary
MIN_CENTRING = 1e-4  # μ is at least this share of the mean sᵢzᵢ, so that the iterate stays near the central path
REGULARISED_BARRIER_DIVISOR = 2  # after a regularised step, μ is at least the mean sᵢzᵢ over this
FINAL_GAP_SHARE = 0.01  # the duality gap at the least μ, as a share of the gain in f that the optimality check allows
FINAL_GAP_DIVISOR = 100  # that share is divided by this after each failed check
GAP_TOLERANCE_FACTOR = 10  # a duality gap within this factor of the final one counts as converged

# The regularisation δ, relative to M = objective scale / variable scale². The first value and the growth are from the
# literature. The others are heuristic.
FIRST_REGULARISATION = 1e-4
REGULARISATION_GROWTH = 8.0  # after each failed factorisation
REGULARISATION_DECAY = 4.0  # from one iteration's δ to the first nonzero δ that the next one tries
MAX_REGULARISATION = 1e20  # ends the attempts if no δ helps
RESTORATION_REGULARISATION = 1e-6  # the least δ in restoration: the violation has no curvature along the constraints

# The penalty parameter P in float32, where its usual value is only about 1,000. Heuristic.
MISSED_SHARE = 1e-3  # of the optimality check's step tolerance: a smaller residual of the equalities is rounding
PENALTY_GROWTH = 10.0
PENALTY_DECAY = 2.0
MAX_PENALTY_FACTOR = 1000.0  # rounding then perturbs the curvature by about a tenth of M

# The line search. The first is from the literature, and the second is the usual value (Nocedal and Wright, "Numerical
# Optimization", 2006). The others are heuristic.
MIN_FRACTION_TO_BOUNDARY = 0.99  # the fraction nears 1 as μ falls
ARMIJO = 1e-4
PREDICTED_RISE_FACTOR = 2  # at a feasible iterate, φ may rise by this multiple of what its slope predicts
MAX_TRIALS = 24  # each at half the step length of the last
SLACK_RESET = 0.5  # an inequality takes its true slack if that exceeds this share of the predicted one
STEP_LIMIT = 10.0  # in variable scales, beyond which the quadratic model is not trusted at first
STEP_LIMIT_GROWTH = 10  # after a first trial that reached the limit and was accepted
NEARLY_FULL_STEP = 0.9  # this share of the Newton step, or of the step limit, counts as all of it
FIRST_FUNNEL_FACTOR = 10  # the funnel starts at this multiple of the first infeasibility, plus 1
FUNNEL_NARROWING = 0.9  # for each feasibility step. A narrow funnel allows only tiny steps along curved constraints

# The first iterations after a change. Heuristic. After a small change they clip the step, and after a large one they
# raise μ: a long clipped step lands far from the linearised constraints, which costs more than it saves.
EARLY_ITERATIONS = 8  # later iterations are the standard ones, so that their convergence theory holds
LARGE_CHANGE = 0.25  # the length of Newton's step, in the measure of the optimality check's step tolerance
BLOCKED_STEP = 0.1  # μ rises if the predictor reaches the boundary before this length
RAISED_BARRIER = 3e-3  # the duality gap that it then aims at, over the objective scale

# When the main iteration has stalled. Heuristic.
SHORT_STEP = 1e-2  # a step length below this makes too little progress
MAX_SHORT_STEPS = 5  # in a row
FEASIBLE_SHORT_STEPS_FACTOR = 4  # times as many are allowed at a feasible point, where restoration cannot help
INCONSISTENT_SHARE = 0.2  # linearised equalities are inconsistent if the full step leaves this share of their residual

# Feasibility restoration. Heuristic.
RESTORED_SHARE = 0.1  # restoration ends at this share of the least violation so far, which may be 0
FIRST_SMOOTHING_DIVISOR = 10  # the smoothing starts at the mean violation of a constraint over this
SMOOTHING_DIVISOR = 10  # it is divided by this whenever the smoothed violation has been minimised
LOWER_VIOLATION_SHARE = 0.99  # restoration starts again if an earlier point had less than this share of its violation
FINAL_SMOOTHING = 1e-7  # the least violation is taken as found once the smoothing is this share of it

# Stopping at the user's `accuracy`. Heuristic.
ACCURACY_SHARE = 0.2  # the estimated error must be this share of the allowed one, since it is only an estimate
LONG_STEP = 0.5  # after a shorter step, the dual residual is too large for the duality gap to bound the error

# The optimality check. Heuristic: each failed check lowers μ, which helps only a few times.
MAX_CHECKS = 6
BEYOND_INFLECTION = 0.05  # how far along Newton's step a restart begins, in the measure of the step tolerance
MAX_CHECKS_IF_STATIONARY = 3  # a stationary point that fails this often is reported as degenerate

# When x has converged. The next step is estimated from the last two, and must be within a share of the optimality
# check's step tolerance. Heuristic: a check that fails costs about three iterations.
NEGLIGIBLE_STEP = 0.05  # in float64, that leaves an error below 1e-6 in an x of order 1
NEGLIGIBLE_STEP_AFTER_FAILED_CHECK = 0.01
FASTEST_CONTRACTION = 0.05  # the estimate is at least this share of the last step
SLOW_CONTRACTION = 0.6  # steps shrink by at least 1/2 at a weakly active constraint, and by 2/3 at the minimum of x⁴

# Multiples of ε. Error analysis.
INTERIOR_ROUNDINGS = 4  # of |x| or of a constraint's terms: a point this far inside is still inside after rounding
MIN_BACK_OFF = 1e-14  # not a multiple of ε: the least such distance for a constraint, relative to its terms
BACK_OFF_GROWTH = 10  # of that distance, for each settled iterate that is still outside
MAX_BACK_OFF_FACTOR = 1e5  # in float64: a tenth of the optimality check's tolerance on f. Float32 has no such room
DIAGONAL_ROUNDINGS = 10  # always added to δ, so that a direction without curvature gives no NaN
BOUNDARY_ROUNDINGS = 100  # the fraction to the boundary stays this far below 1, so that no slack rounds to 0
COMPARISON_ROUNDINGS = 30  # two values of the barrier function, or of the infeasibility, are equal within this
RESOLUTION_ROUNDINGS = 10  # a relative step or a relative smoothing below this has no effect

# The start of an environment is compared with the solution by the ℓ1 penalty function f + this × Σ |yᵢ hᵢ|. The theory
# of exact penalty functions asks for a factor above 1.
EQUALITY_PENALTY_FACTOR = 2
