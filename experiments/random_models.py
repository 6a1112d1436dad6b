"""Sparsity patterns, solutions and gradients of random models, against dense derivatives and SciPy.

python experiments/random_models.py patterns 0 2000
python experiments/random_models.py solutions 0 100
"""

import sys
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import generated
from support import empty_cache

_MODELS_BETWEEN_CLEARING = 50  # thousands of executables would exhaust the process's memory maps
_MODELS_PER_EMPTY_CACHE = 5  # a solve with an empty cache doubles a model's time


def patterns(seeds: range) -> None:
    faulty = 0
    density = 0.0
    for seed in seeds:
        missed, share = generated.missed_entries(seed)
        density += share / len(seeds)
        if missed:
            faulty += 1
            print(f"seed {seed} misses {missed} entries: {generated.Model(seed, 12).names}", flush=True)
        if seed % _MODELS_BETWEEN_CLEARING == 0:
            jax.clear_caches()
    print(f"{len(seeds)} models, {faulty} with a missed entry; mean density of the Jacobian {density:.0%}")


def solutions(seeds: range) -> None:
    """Each model is solved before and after an edit. Three of four are large enough to be sparse."""
    rows = []
    for seed in seeds:
        size, solver = [(64, "newton"), (60, "hybrid[local=true]"), (72, "newton"), (12, "newton")][seed % 4]
        rows += generated.audit(seed, size, solver, empty_cache if seed % _MODELS_PER_EMPTY_CACHE == 0 else None)
        print(*rows[-2:], file=sys.stderr, flush=True)
    converged, wrong = (sum(row[name] for row in rows) for name in ("converged", "wrong"))
    print(f"{len(rows)} solves, half of them after an edit: {converged} converged, {wrong} wrong")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"patterns": patterns, "solutions": solutions}[sys.argv[1]](range(*map(int, sys.argv[2:])))
