"""Search for the reference optima of the default schedules, and write the file that the package ships.

python experiments/make_references.py
"""

import json
from pathlib import Path

import jaxdcop as jd
from jaxdcop.benchmarks import reference
from jaxdcop.benchmarks.cec import ALL_PROBLEMS
from jaxdcop.progress import progress_bar


def main() -> None:
    entries = {}
    with progress_bar(len(ALL_PROBLEMS), "problem", show=True) as bar:
        for problem in map(jd.benchmarks.cec2006, ALL_PROBLEMS):
            for b in jd.benchmarks.random_schedule(problem):
                key = reference.environment_key(problem, b)
                entries[key] = entries.get(key) or reference.searched_optimum(problem, b, cache=False)
            bar.update()
    lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
    Path(reference.__file__).with_name(reference.SHIPPED).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
