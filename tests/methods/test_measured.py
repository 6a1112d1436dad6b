"""The measures that need every evaluation, against plain NumPy on a log of every evaluation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdcop as jd
from jaxdcop.methods import measured

close = np.testing.assert_allclose
NAMES = ("per_evaluation_error", "modified_offline_error", "recovery_rate")


def by_definition(generations, optimum, worst_members):
    """From each generation's rows of (f, violation), and the f of the worst member after it."""
    best, so_far, ends = (np.inf, np.inf), [], []
    for generation in generations:
        for f, violation in generation:
            if violation < best[1] or (violation == 0 and f < best[0]):
                best = f, violation
            so_far.append(best)
        ends.append(best)
    (f, violation), (end_f, end_violation) = np.transpose(so_far), np.transpose(ends)

    errors, feasible = f - optimum, violation == 0
    seen = np.concatenate(generations)
    seen = np.abs(seen[np.isfinite(seen[:, 1]), 0] - optimum)
    least = errors[feasible][0] if feasible.any() else seen.max() if len(seen) else np.inf
    stand_ins = errors[~feasible & np.isfinite(violation)]
    errors[~feasible] = max(least, stand_ins.mean()) if len(stand_ins) else least

    modified = np.abs(np.where(end_violation == 0, end_f, worst_members) - optimum).mean()
    values, rate = end_f[end_violation == 0], 0
    if len(values):
        gap = abs(values[0] - optimum)
        rate = 1 if gap <= 1e-4 else np.abs(values - values[0]).sum() / (len(ends) * gap)
    return errors.mean(), modified, rate


def worst_of(rows):
    rows = rows[np.isfinite(rows[:, 1])]
    return rows[np.argmax(rows[:, 1]), 0] if len(rows) else np.inf


@jax.jit
def accumulated(generations, optimum):
    def take_generation(tally, rows):
        points = measured._Points(*rows.T)
        tally = measured._after_evaluations(tally, points, jnp.ones(len(rows)))
        return measured._after_generation(tally, measured._worst_f(points, points)), None

    return measured._measures(jax.lax.scan(take_generation, measured._first_tally(optimum), generations)[0])[:3]


def random_generations(seed):
    """With any share of feasible and of failed points. An infeasible f is often below the optimum, which is -1."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, (5, 7), p=rng.dirichlet([0.3, 1, 0.3]))
    f = np.choose(kind, [rng.exponential(size=(5, 7)) - 1, rng.normal(-1, 2, (5, 7)), np.nan])
    return np.stack([f, np.choose(kind, [0, rng.exponential(size=(5, 7)), np.inf])], axis=-1)


def test_the_accumulated_measures_are_their_definitions():
    kinds = set()
    for seed in range(200):
        generations = random_generations(seed)
        expected = by_definition(generations, -1, list(map(worst_of, generations)))
        close(accumulated(generations, -1.0), expected, rtol=1e-12)
        kinds.add((generations[0, 0, 1] == 0, generations[..., 1].min() == 0))
    assert len(kinds) == 3  # feasible at once, later, and never


def test_an_infeasible_point_at_the_optimum_is_no_better_than_the_first_feasible_one():
    honest = np.tile([3.0, 0.0], (5, 7, 1))
    for f in (-1, -100):
        late = honest.copy()
        late[:3] = [f, 0.1]
        (error, _, rate), (honest_error, _, honest_rate) = accumulated(late, -1.0), accumulated(honest, -1.0)
        assert error >= honest_error == 4 and rate <= honest_rate


def test_a_gpus_best_so_far_is_a_cpus(monkeypatch):
    rng = np.random.default_rng(0)
    falling = np.linspace(3, -3, 35)
    points = measured._Points(falling + rng.normal(size=35), np.maximum(falling + rng.normal(size=35), 0))
    start = measured._first_tally(jnp.zeros(())).best
    on_cpu = measured._best_so_far(start, points)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    np.testing.assert_array_equal(jax.jit(measured._best_so_far)(start, points), on_cpu)
    assert len(set(on_cpu.f.tolist())) > 2


class RandomPoints(jd.Optimizer):
    """Its population is its last batch, so that the log shows the worst member."""

    def ask(self, key, population, memory, space):
        return space.sample(key, self.population_size), memory

    def tell(self, key, population, memory, trials, space):
        return trials, memory


def model(x, limit):
    return (x[0] - 1) ** 2 + x[1] ** 2, x[0] - limit, None


def problem_of(function, **options):
    return jd.Problem.from_function(
        function, bounds=([-5, -5], [5, 5]), optimum=lambda p: min(p - 1, 0) ** 2, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(("announced", "evaluations", "batch"), [(True, 44, 8), (False, 46, 10)])
def test_a_study_measures_what_a_log_of_its_evaluations_shows(announced, evaluations, batch):
    log = []

    def logged(x, limit):
        f, g, _ = model(x, limit)
        log.append((f, max(g, 0)))
        return f, g, None

    def limits(run):
        return np.array([2.0, -4.5, -4.99, 0.0]) + run / 1000

    solver = jd.Solver(RandomPoints(population_size=8), "restart")
    options = {"runs": 3, "evaluations": evaluations, "announced": announced, "progress": False}
    results = jd.run({"p": (problem_of(logged, black_box=True), limits)}, solver, **options)
    found = results.arrays("p")
    rows = np.reshape(log[-3 * 4 * evaluations :], (3, 4, evaluations, 2))
    assert found["feasible"][:, 1].any() and not found["feasible"][:, 2].all()
    for run, t in np.ndindex(3, 4):
        generations = np.split(rows[run, t], range(batch, evaluations, batch))
        # Probes are not members. But until a change has been answered, there are no members with new values.
        is_whole = [not announced and t > 0 and number == 0 for number in range(len(generations))]
        members = [each[1:] if announced and not number else each for number, each in enumerate(generations)]
        if not announced:
            members = [each if whole else each[1:-1] for each, whole in zip(generations, is_whole, strict=True)]
        expected = by_definition(generations, min(limits(run)[t] - 1, 0) ** 2, list(map(worst_of, members)))
        close([found[name][run, t] for name in NAMES], expected, rtol=1e-10)

    compiled = jd.run({"p": (problem_of(model), limits)}, solver, **options).arrays("p")
    for name in NAMES:
        close(compiled[name][:, 1:], found[name][:, 1:], rtol=1e-10)  # a black box starts with one point twice
    by_run = jd.analysis.measures(results, per_run=True)
    close(by_run["modified offline error"], found["modified_offline_error"].mean(axis=1))


@pytest.mark.slow
def test_newton_is_measured_by_its_iterations():
    problem = problem_of(model, x0=[-3.0, 3.0])  # where f is 25
    found = jd.run((problem, lambda run: [2.0 + run, 4.0]), "newton", runs=2, history=30, progress=False)
    found = found.arrays("problem0")
    # The history has each iteration's best point, and then repeats the last.
    for spent, f, error in zip(
        *(found[name][:, 0] for name in ("history_evaluations", "history_f", NAMES[0])), strict=True
    ):
        counts = np.diff(spent, prepend=1)
        errors = np.where(counts > 0, (counts - 1) * np.append(25, f[:-1]) + f, 0)
        close(error, (25 + errors.sum()) / spent[-1], rtol=1e-9)
    assert (found["recovery_rate"][:, 1] == 1).all()
