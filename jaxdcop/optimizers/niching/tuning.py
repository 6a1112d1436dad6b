"""The constants of `Niching`. D is the number of variables, and lengths are shares of the box's width.

Unless a source or an error analysis is named, a value was chosen by measurement. There is one set for all problems,
which was checked on landscapes other than those that docs/methods/quality.md reports on.
"""

# Selection and step-size adaptation. These three are from Hansen, "The CMA Evolution Strategy: A Tutorial", 2016.
PARENT_SHARE = 0.5  # μ / λ: the share of the trials that the mean follows
C_SIGMA_NUMERATOR = 2  # c_σ = (μ_eff + 2) / (D + μ_eff + 5)
C_SIGMA_DENOMINATOR = 5

# One niche.
TRIALS_PER_ROOT_DIMENSION = 5.5  # λ is at least this times √D
FIRST_STEP_SIZE = 0.12
MAX_LOG_GROWTH = 0.5  # of the step size in one generation
EQUALITY_DAMPING = 4.0  # slows the step size's fall, or it reaches the equality tolerance before the niche has moved
SCALE_LEARNING_RATE = 0.1  # over D
MAX_NORMALISED_STEP = 4.0  # in standard deviations; rounding or projection may make a step seem longer
MAX_STEP_LENGTH = 0.7  # of z, over Hansen's limit for injected points (2011), which is √D + 2D / (D + 2)
MAX_VARIANCE_ESTIMATE = 4.0  # limits what one generation does to a variable's scale
SPREAD_LEARNING_RATE = 0.4  # of the moving average of the trials' spread
INTEGER_DEVIATION = 0.5  # over √D: an integer variable's least standard deviation, so that it still moves
MIN_INTEGER_DEVIATION = 0.2  # the same, for large D

# Correlations.
MAX_CORRELATED_VARIABLES = 100  # beyond this, a matrix for each niche is too large, and too slow to learn
MAX_SHAPE_LEARNING_RATE = 0.4
MAX_KEPT_RATIO = 2.0  # of the root mean square of A's axes to the shortest one, after a change

# The surrogate. Its lengths are in the niche's coordinates u, where a trial has a length of about 1.
MAX_SURROGATE_VARIABLES = 30  # a fit takes time in proportion to D³
MAX_SURROGATE_CONSTRAINTS = 50  # the same for the steps
SURROGATE_POINTS_PER_VARIABLE = 8  # times D + 1
SURROGATE_RADIUS = 5.0  # points that are farther from the mean are left out
RESCALING_WEIGHT = 10.0  # κ
FIRST_RIDGE = 1e-3  # ρ at the start of an environment
MIN_RIDGE = 1e-6
MAX_RIDGE = 100.0
RIDGE_ROUNDINGS = 4  # error analysis: a ridge must exceed the rounding errors of its matrix, or Cholesky's method fails
TRUST_RADII = (3.0, 0.6)  # an even number of them, so that the other trials stay in mirrored pairs
DAMPINGS = 12
DAMPING_RATIO = 0.4  # of each damping to the one before
ACTIVE_SET_ITERATIONS = 2
BACK_OFF_PER_ERROR = 0.5  # how far inside an inequality a step aims, over the error of its linear model
LEAST_BACK_OFF = 1e-3  # a distance that is added to this

# Inequalities.
PENALTY_RATIO = 0.15  # ω times the variance of g, over the standard deviation of the Lagrangian
MULTIPLIER_LEARNING_RATE = 0.5
# With r = max(1, FEW_VARIABLES / D), ω grows by r² and the margin by √r, and the learning rate falls by r.
FEW_VARIABLES = 10
MAX_STIFFENING = 4.0  # the largest r
MAX_MULTIPLIER_STEP = 2.0  # in standard deviations of g
MARGIN = 0.4  # how far inside an active inequality the mean stays, in the same unit

# Telling peaks apart.
ON_PEAK_STEP_SIZE = 0.02  # below this a niche is taken to be on a peak
EXCLUSION_RADIUS = 2.0  # times the larger step size, up to FIRST_STEP_SIZE: closer niches are on one peak
MAX_EXCLUDING_RATIO = 2.0  # a niche removes a worse one only if its own step size is at most this many times as large
MIN_EXCLUSION_STEP_SIZE = ON_PEAK_STEP_SIZE / 2  # so that the radius does not vanish as both converge

# The shift, which is the estimated distance that a peak moves at a change.
FIRST_SHIFT = 0.005
MIN_MEASURED_SHIFT = 1e-4  # keeps the logarithm finite for a peak that has not moved
SHIFT_LEARNING_RATE = 0.3  # of the moving average of its logarithm
SHIFT_GENERATIONS = 3  # a niche's mean measures the shift only after more generations than this
STEP_SIZE_PER_SHIFT = 0.7  # after a change, this many shifts are added to each step size, in quadrature

# Which niche evolves next.
GAIN_PER_SPREAD = 1.5  # times √D: a niche may still gain this many spreads of its trials
GAIN_PER_HEIGHT_CHANGE = 2.0  # but at most this many typical changes of height beyond its f of the last environment
UNLIKELY_GAIN_RATIO = 3.0  # spare steps allow for this many times the gain, and for any change of height
# A niche has priority until its step size is this many shifts, divided by the number of steps in an environment.
# Further gains would not repay their cost over the rest of the environment.
TARGET_STEP_SIZE = 15.0
MAX_TARGET_STEP_SIZE = 0.5  # in shifts, for a short environment
MAX_GENERATIONS = 24  # times √D: in one environment; after that, a niche evolves only to refine the best
REFINE_EVERY = 6  # of the steps that no niche has priority for, one in this many refines the best niche
REFINE_AT_BOUNDARY_EVERY = 2  # more often at a constraint or a region that fails, where a niche converges more slowly
TRACK_EVERY = 2  # one in this many follows the other peaks
TRACKING_STEP_SIZE = 1.0  # in shifts: how closely those are followed

# Error analysis: a step size below this many machine epsilons no longer changes x.
RESOLUTION_ROUNDINGS = 4
# Not tuned: stands for infinity where the truly infinite must rank behind it. It is finite in float32.
HUGE = 1e30
