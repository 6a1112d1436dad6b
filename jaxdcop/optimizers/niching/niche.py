"""A niche: an evolution strategy with cumulative step-size adaptation, a scale for each variable, and correlations.

With the mean m, the step size σ, the scales d and the matrix A of the correlations, a generation draws λ trials
xᵢ = m + σ d ∘ A zᵢ, where zᵢ ~ N(0, I).
The better half, by rank i, gets weights wᵢ ∝ ln((λ + 1) / 2) − ln i that sum to 1. For n free variables:

    μ_eff = 1 / Σ wᵢ²
    c_σ   = (μ_eff + 2) / (n + μ_eff + 5)
    m     ← Σ wᵢ xᵢ
    p_σ   ← (1 − c_σ) p_σ + √(c_σ (2 − c_σ) μ_eff) Σ wᵢ zᵢ          the evolution path
    σ     ← σ exp(c_σ / (1 + c_σ) (‖p_σ‖ / √(n − ½) − 1))
    d     ← d ∘ exp(c_d (v − mean(v)) / n),  where v = Σ wᵢ zᵢ² + p_σ² / 2

The mean follows the better trials, and not the best one. So it averages over noise and ruggedness, where an elitist
search stops at the first lucky point.

The step-size rule is that of Hansen and Ostermeier, "Completely derandomized self-adaptation in evolution strategies",
Evolutionary Computation, 2001, in the notation of Hansen's CMA-ES tutorial (2016). Our departures:

- With too many variables for A, the scales d are learnt in its place. Their update keeps their geometric mean.
  c_d is `tuning.SCALE_LEARNING_RATE`, and each entry of v is capped.
- Every second zᵢ is the negative of the one before (Brockhoff et al. 2010), which follows a moved peak sooner.
- The damping is d_σ = 1 + c_σ, without Hansen's term for a large μ_eff.
- Trials are ranked with their constraints, by an augmented Lagrangian.
- zᵢ is recovered from the point that was evaluated, which may have been projected, rounded or proposed by the
  surrogate. So it is clipped.
- The growth of σ is limited, and with equalities its fall is damped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.draws import Draws
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.linalg.matrices import matmul
from jaxdcop.optimizers.niching import tuning
from jaxdcop.problem.points import Evaluated, Population, best_of, better
from jaxdcop.problem.space import Space, free_count

# ----------------------------------------------------------------------------------------------------------------------
# The correlations that a niche learns, by the active covariance matrix adaptation of CMA-ES.
#
# A trial's step is σ d ∘ A z with z ~ N(0, I), and a lower triangular A of determinant 1. With the weights w of the
# trials, of which those of the worse half are negative, and with the evolution path p, a generation makes
#
#     M = I + c₁ (p pᵀ − I) + c_μ Σ wᵢ (zᵢ zᵢᵀ − I),        A ← A chol(M), scaled to determinant 1.
#
# See Hansen, "The CMA Evolution Strategy: A Tutorial", 2016. Here the update is written for the factor, so no
# eigendecomposition is needed, and p is the path of the step-size rule. The negative weights shorten the steps that
# cross a constraint, or enter a region where the function fails.


def first_shape(space: Space) -> jax.Array:
    """The identity. It is empty for so many variables that a niche learns only their scales."""
    return jnp.eye(space.dimension if space.dimension <= tuning.MAX_CORRELATED_VARIABLES else 0)


def correlated(shape: jax.Array, z: jax.Array) -> jax.Array:
    """A z for each row z."""
    return matmul(z, shape.T) if shape.size else z


def decorrelated(shape: jax.Array, steps: jax.Array) -> jax.Array:
    """The inverse of `correlated`."""
    return lax.linalg.triangular_solve(shape, steps, lower=True, transpose_a=True) if shape.size else steps


def adapted(shape: jax.Array, z: jax.Array, weights: jax.Array, path: jax.Array, space: Space) -> jax.Array:
    """The next A. The positive `weights` sum to 1, and the others to −1."""
    if not shape.size:
        return shape
    free = space.width > 0
    n = free_count(space)
    mu_eff = 1 / jnp.sum(jnp.maximum(weights, 0) ** 2)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
    c_mu = jnp.minimum(c_mu, tuning.MAX_SHAPE_LEARNING_RATE)
    # With each such step of length √n, and with this sum of their weights, M stays positive definite.
    negative_sum = jnp.minimum(1, (1 - c_1 - c_mu) / (n * c_mu))
    negative_weights = jnp.minimum(weights, 0) * negative_sum
    lengths = jnp.maximum(jnp.sum(z**2, axis=1), jnp.finfo(z.dtype).tiny ** 0.5)
    of_products = jnp.maximum(weights, 0) + negative_weights * n / lengths

    identity = jnp.diag(free.astype(z.dtype))
    rank_one = path[:, None] * path[None] - identity
    rank_mu = matmul(z.T * of_products[None], z) - (1 + jnp.sum(negative_weights)) * identity
    factor = lax.linalg.cholesky(jnp.eye(len(free)) + c_1 * rank_one + c_mu * rank_mu, symmetrize_input=False)
    growth = jnp.exp(jnp.sum(jnp.log(jnp.diagonal(factor))) / n)
    new = matmul(shape, factor / jnp.where(free, growth, 1)[None])

    # Beyond this ratio of its axes, the short ones are lost in rounding.
    is_usable = jnp.max(jnp.abs(new)) * jnp.finfo(z.dtype).eps ** 0.5 < jnp.min(jnp.diagonal(new))  # false for NaN
    return jnp.where(is_usable, new, shape)


def after_change(shape: jax.Array) -> jax.Array:
    """A with its shortest axes lengthened. The peak may have moved in any direction, also along those."""
    if not shape.size:
        return shape
    covariance = matmul(shape, shape.T)
    least_variance = jnp.trace(covariance) / len(shape) / tuning.MAX_KEPT_RATIO**2
    factor = lax.linalg.cholesky(covariance + least_variance * jnp.eye(len(shape)))
    return factor / jnp.exp(jnp.mean(jnp.log(jnp.diagonal(factor))))


# ----------------------------------------------------------------------------------------------------------------------
# The order of a niche's trials, from which its mean and its shape learn.
#
# In the feasibility order, an evolution strategy shrinks its steps at an active inequality before it has moved along
# it. So near the feasible set, trials are ranked by a smooth augmented Lagrangian (after Atamna, Auger and Hansen
# 2016):
#
#     f + Σₖ max(0, γₖ + ωₖ gₖ)² / (2 ωₖ).
#
# Each generation chooses ωₖ so that the penalty varies over the trials about as much as the Lagrangian does. The
# multiplier γₖ rises or falls until the mean lies a little inside the constraint. That also averages over noise in gₖ.


def ranked(trials: Evaluated, multipliers: jax.Array, space: Space) -> tuple[jax.Array, jax.Array]:
    """The indices of the trials from best to worst, and the next multipliers γ."""
    if space.equalities:
        return _order_near_equalities(trials.population), multipliers
    if not space.inequalities:
        return trials.population.order(), multipliers
    usable = jnp.isfinite(trials.violation)
    g = trials.inequalities
    g_means = jnp.mean(g, axis=0, where=usable[:, None])
    g_spreads = jnp.std(g, axis=0, where=usable[:, None])
    lagrangian = trials.f + jnp.sum(jnp.where(multipliers[None] > 0, multipliers[None] * g, 0), axis=1)
    # With few variables the step size grows quickly, and a weak penalty lets the mean swing across the constraint.
    stiffening = jnp.clip(tuning.FEW_VARIABLES / free_count(space), 1, tuning.MAX_STIFFENING)
    penalties = safe_divide(stiffening**2 * tuning.PENALTY_RATIO * jnp.std(lagrangian, where=usable), g_spreads**2)

    shifted = jnp.maximum(multipliers[None] + penalties[None] * g, 0)
    merits = trials.f + jnp.sum(safe_divide(shifted**2, 2 * penalties[None]), axis=1)
    # If all trials violate one constraint, the violation is the better guide. A plateau has no scale for ω.
    is_near = jnp.all(jnp.any(usable[:, None] & (g <= 0), axis=0)) & jnp.any(penalties > 0)
    by_merit = Population(trials.x, merits, jnp.where(usable, 0, trials.violation))
    keys = jax.tree.map(lambda near, far: jnp.where(is_near, near, far), by_merit, trials.population)

    limit = tuning.MAX_MULTIPLIER_STEP * g_spreads
    excess = jnp.clip(g_means + jnp.sqrt(stiffening) * tuning.MARGIN * g_spreads, -limit, limit)
    updated = jnp.maximum(multipliers + tuning.MULTIPLIER_LEARNING_RATE / stiffening * penalties * excess, 0)
    return keys.order(), jnp.where(is_near & jnp.isfinite(updated), updated, multipliers)


def _order_near_equalities(trials: Population) -> jax.Array:
    """Few trials meet an equality. So the violation selects the parents, and f sets their weights."""
    is_near = (ranks(trials.violation) < tuning.PARENT_SHARE * len(trials.f)) & jnp.isfinite(trials.violation)
    return trials._replace(violation=jnp.where(is_near, 0, trials.violation)).order()


def ranks(values: jax.Array) -> jax.Array:
    """For each value, how many are smaller."""
    return jnp.sum(values[None] < values[:, None], axis=1)


class Niche(NamedTuple):
    """One niche in D variables. An array without a stated shape is a scalar. Many niches add a leading axis."""

    mean: jax.Array  # (D,) m
    step_size: jax.Array  # σ
    scales: jax.Array  # (D,) d; at first, the box's widths
    shape: jax.Array  # (D, D) A, or empty
    evolution_path: jax.Array  # (D,) p_σ
    multipliers: jax.Array  # (K,) γ of `ranked`
    f: jax.Array  # of its best point in this environment
    violation: jax.Array  # of the same point
    relative_spreads: jax.Array  # (2,) the spreads of its trials' f and violation, over the step size
    previous_f: jax.Array  # its best f in the last environment, or −∞ if that was not near its peak's
    previous_mean: jax.Array  # (D,) the mean at the last change
    previous_mean_accurate: jax.Array  # whether that was accurate enough to measure a shift from
    in_use: jax.Array  # false for an empty slot
    on_peak: jax.Array  # its step size has once been below `tuning.ON_PEAK_STEP_SIZE`
    at_boundary: jax.Array  # one of its trials has failed or been infeasible in this environment
    stale: jax.Array  # its values are of an earlier environment
    generations: jax.Array  # in this environment


def new_niche(point: Population, space: Space) -> Niche:
    false = jnp.bool(False)
    return Niche(
        mean=point.x,
        step_size=jnp.asarray(tuning.FIRST_STEP_SIZE, float),
        scales=space.width,
        shape=first_shape(space),
        evolution_path=0 * point.x,
        multipliers=jnp.zeros(space.inequalities),
        f=point.f,
        violation=point.violation,
        relative_spreads=jnp.zeros(2),
        previous_f=jnp.full_like(point.f, -jnp.inf),
        previous_mean=point.x,
        previous_mean_accurate=false,
        in_use=~false,
        on_peak=false,
        at_boundary=false,
        stale=false,
        generations=jnp.int32(0),
    )


def sample_trials(draws: Draws, niche: Niche, count: int, space: Space, mirrored: bool = True) -> jax.Array:
    z = draws.normal(count, space.dimension) * (space.width > 0)[None]
    is_mirror_image = (jnp.arange(count) % 2 == 1) & mirrored
    z = tree_where(is_mirror_image, -jnp.roll(z, 1, axis=0), z)
    z = fusion_barrier(z)  # or the product with A would draw each number D times
    return niche.mean[None] + standard_deviations(niche, space)[None] * correlated(niche.shape, z)


def widened(niche: Niche, shift: jax.Array) -> Niche:
    """The niche with a distribution that covers a peak which has moved by about `shift`."""
    step_size = jnp.hypot(niche.step_size, tuning.STEP_SIZE_PER_SHIFT * shift)
    return niche._replace(step_size=step_size, shape=after_change(niche.shape))


def evolve(niche: Niche, evaluated: Evaluated, space: Space) -> Niche:
    """The niche after a generation with these trials."""
    trials = evaluated.population
    free = space.width > 0
    n = free_count(space)
    order, multipliers = ranked(evaluated, niche.multipliers, space)
    signed_weights = _weights(trials, order)
    weights = jnp.maximum(signed_weights, 0)[:, None]
    mu_eff = safe_divide(1, jnp.sum(weights**2), 1.0)
    c_sigma = (mu_eff + tuning.C_SIGMA_NUMERATOR) / (n + mu_eff + tuning.C_SIGMA_DENOMINATOR)
    d_sigma = 1 + c_sigma

    steps = trials.x - niche.mean[None]
    z = decorrelated(niche.shape, safe_divide(steps, standard_deviations(niche, space)[None]))
    z = jnp.clip(z, -tuning.MAX_NORMALISED_STEP, tuning.MAX_NORMALISED_STEP)
    longest = tuning.MAX_STEP_LENGTH * (jnp.sqrt(n) + 2 * n / (n + 2))
    z *= jnp.minimum(1, safe_divide(longest, jnp.linalg.norm(z, axis=1, keepdims=True), 1.0))
    normalisation = jnp.sqrt(c_sigma * (2 - c_sigma) * mu_eff)
    evolution_path = (1 - c_sigma) * niche.evolution_path + normalisation * jnp.sum(weights * z, axis=0)

    # Under random selection, the path's expected length is about √(n − ½).
    excess_length = jnp.sqrt(jnp.sum(evolution_path**2) / (n - 0.5)) - 1
    excess_length /= jnp.where(excess_length < 0, tuning.EQUALITY_DAMPING, 1) if space.equalities else 1
    step_size = niche.step_size * jnp.exp(jnp.minimum(c_sigma / d_sigma * excess_length, tuning.MAX_LOG_GROWTH))
    shape = adapted(niche.shape, z, signed_weights, evolution_path, space)
    least_step_size = jnp.finfo(evolution_path.dtype).eps ** 2  # far below the resolution of x, but never 0

    variances = jnp.sum(weights * z**2, axis=0) + evolution_path**2 / 2
    variances = jnp.minimum(variances, tuning.MAX_VARIANCE_ESTIMATE)
    centred_variances = jnp.where(free & (shape.size == 0), variances - jnp.sum(variances * free) / n, 0)

    best = best_of(trials)
    improved = better(best, niche)
    return niche._replace(
        mean=niche.mean + jnp.sum(weights * steps, axis=0),
        step_size=jnp.clip(step_size, least_step_size, 1),
        scales=niche.scales * jnp.exp(tuning.SCALE_LEARNING_RATE / n * centred_variances),
        shape=shape,
        evolution_path=evolution_path,
        multipliers=multipliers,
        f=tree_where(improved, best.f, niche.f),
        violation=tree_where(improved, best.violation, niche.violation),
        relative_spreads=_averaged_spreads(niche, trials),
        at_boundary=jnp.any(trials.violation > 0) | (niche.at_boundary & (niche.generations > 0)),
        generations=niche.generations + 1,
    )


def standard_deviations(niche: Niche, space: Space) -> jax.Array:
    """σ d, with a lower limit for integer variables."""
    deviations = niche.step_size * jnp.where(niche.scales > 0, niche.scales, space.width)
    if space.integers is not None:
        least = max(tuning.INTEGER_DEVIATION / space.dimension**0.5, tuning.MIN_INTEGER_DEVIATION)
        lengths = jnp.linalg.norm(niche.shape, axis=1) if niche.shape.size else 1
        deviations = jnp.maximum(deviations, space.integers * least / lengths)
    return deviations * (space.width > 0)


def _weights(trials: Population, order: jax.Array) -> jax.Array:
    """w for each trial. The positive ones sum to 1, and the others to −1. A failed trial gets no positive weight."""
    count = len(trials.f)
    by_rank = np.log(tuning.PARENT_SHARE * count + 0.5) - np.log(np.arange(1, count + 1))
    weights = jnp.zeros(count).at[order].set(jnp.asarray(by_rank, float))
    positive = jnp.maximum(weights, 0) * jnp.isfinite(trials.violation)
    negative = jnp.maximum(-weights, 0)
    return safe_divide(positive, jnp.sum(positive)) - negative / jnp.sum(negative)


def _averaged_spreads(niche: Niche, trials: Population) -> jax.Array:
    """The moving average `Niche.relative_spreads`, which starts at the first positive measurement."""
    usable = jnp.isfinite(trials.violation)
    spreads = jnp.stack([_spread(trials.f, usable), _spread(trials.violation, usable)])
    new = safe_divide(spreads, niche.step_size)
    old = niche.relative_spreads
    return jnp.where(old > 0, old + tuning.SPREAD_LEARNING_RATE * (new - old), new)


def _spread(values: jax.Array, usable: jax.Array) -> jax.Array:
    """How far the lower half of the values lies above the least, on average. Large outliers cannot move it."""
    values = jnp.where(usable, values, jnp.inf)
    in_lower_half = usable & (2 * ranks(values) <= jnp.sum(usable))
    return jnp.nan_to_num(jnp.mean(values, where=in_lower_half) - jnp.min(values), posinf=0)
