"""Search for the reference optima of the default schedules, and write the file that the package ships.

python experiments/make_references.py
"""

import json
from pathlib import Path

import jax

import jaxdcop as jd
from jaxdcop._support.progress import progress_bar
from jaxdcop.benchmarks import optima
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS
from jaxdcop.problem.prepared import prepare


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    entries = {}
    with progress_bar(len(ALL_PROBLEMS), "problem", show=True) as bar:
        for problem in map(jd.benchmarks.cec2006, ALL_PROBLEMS):
            for b in jd.benchmarks.random_schedule(problem):
                prepared = prepare(problem, b)
                key = optima.environment_key(prepared, b)
                entries[key] = entries.get(key) or optima.searched_optimum(prepared, b, cache=False)
            bar.update()
    lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
    Path(optima.__file__).with_name(optima.SHIPPED).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
