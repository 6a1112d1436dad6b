"""What releases 0.1 (commit ce12893), 0.2 (1960abd) and 0.3 (62b9a99) promised in docs/api.md.

Each `interface-*.json` is the output of `surface.py` at that commit. Never regenerate them.
"""

import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import surface
from support import BELOW, FAMILY, KEY, ROOT, schedule, solve

import jaxdcop as jd
from jaxdcop.cli import main

RELEASED = {
    name: json.loads((ROOT / f"tests/data/interface-{name}.json").read_text()) for name in ("0.1", "0.2", "0.3")
}
STUDY = ["run", "--problems", "g06,g24", "--runs", "5", "--evaluations", "200", "--chunk", "2", "--out"]


def breaks(old, new):
    """The ways in which a call that fits the `old` arguments could fail, or mean something else, with the `new`."""
    now = {name: rest for name, *rest in new}
    faults = [f"{name} is now required" for name, *rest in new if len(rest) == 1 and "VAR" not in rest[0]]
    faults = [fault for fault in faults if fault.split()[0] not in {name for name, *rest in old if len(rest) == 1}]
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif default and now[name][1:] != default:
            faults.append(f"{name} has another default")
        elif kind != "KEYWORD_ONLY" and [entry[:2] for entry in new[place : place + 1]] != [[name, kind]]:
            faults.append(f"{name} has moved")
    return faults


def test_the_comparison_finds_each_kind_of_break():
    def old(a, b=1, *, c=2): ...
    def wider(a=0, b=1, d=3, *, c=2, e=4): ...
    def broken(b, a, *, e): ...

    assert not breaks(surface.arguments(old), surface.arguments(wider))
    assert breaks(surface.arguments(old), surface.arguments(broken)) == [
        "b is now required",
        "e is now required",
        "a has moved",
        "b has another default",
        "c is gone",
    ]


@pytest.mark.parametrize("release", RELEASED)
def test_every_name_takes_the_arguments_that_it_took(release):
    then, now = RELEASED[release]["signatures"], surface.signatures()
    assert not then.keys() - now.keys()
    # `Solver.detector` defaults to a `Detector`, which may gain settings; the next test holds the old ones.
    now["jaxdcop.Solver"][2][2] = then["jaxdcop.Solver"][2][2]
    # A budget that is left out is still 1,000 for every solver of 0.1, as the test of results shows.
    for name in ("jaxdcop.solve", "jaxdcop.run") if release == "0.1" else ():
        next(entry for entry in now[name] if entry == ["evaluations", "KEYWORD_ONLY", "None"])[2] = "1000"
    # The signature of an enum is Python's own, and differs between its versions. The test of statuses calls it.
    now["jaxdcop.Status"] = then.get("jaxdcop.Status")
    faults = {name: breaks(old, now[name]) for name, old in then.items()}
    assert not {name: found for name, found in faults.items() if found}


@pytest.mark.parametrize("release", RELEASED)
@pytest.mark.parametrize("part", ["flags", "settings"])
def test_every_flag_and_setting_keeps_its_default(part, release):
    now = getattr(surface, part)()
    for owner, old in RELEASED[release][part].items():
        assert {name: now[owner].get(name, "gone") for name in old} == old, owner


def test_every_status_keeps_its_number():
    names = "CONVERGED DEGENERATE OUT_OF_BUDGET STALLED INFEASIBLE UNBOUNDED NOT_FINITE STOPPED ACCEPTABLE"
    assert [jd.Status[name] for name in names.split()] == list(range(9))
    assert [jd.Status(number).name for number in range(9)] == names.split()


def test_every_form_of_import_works_in_a_new_process():
    names = [name.rsplit(".", 1) for release in RELEASED.values() for name in release["signatures"]]
    lines = [f"from {module} import {name}" for module, name in names if module in surface.MODULES]
    lines += [f"import {module}" for module in surface.MODULES]
    lines += ["from jaxdcop import analysis, responses; responses.Carry", "from jaxdcop.cli import main"]
    assert "from jaxdcop.tracking import init" in lines
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_every_public_name_is_there_after_a_plain_import():
    """In a new process, since importing a module anywhere makes it an attribute of its package."""
    program = "import jaxdcop as jd; [getattr(jd, name) for name in jd.__all__]; jd.responses.Carry; jd.analysis"
    subprocess.run([sys.executable, "-c", program], check=True)


def has(value, names):
    return not [name for name in names.split() if not hasattr(value, name)]


@pytest.mark.xdist_group("mode")
def test_results_have_their_fields():
    result = solve("mode", BELOW)
    assert has(result, "x f violation feasible converged evaluations changed sensitive alarms delay history state")
    assert has(result, "status to_frame plot success multipliers explain")
    assert has(result.multipliers, "inequalities equalities lower upper")
    columns = "environment f violation feasible converged status evaluations changed x[0] x[1]"
    assert set(result.to_frame()) >= set(columns.split())
    assert has(result.history, "f violation evaluations") and isinstance(result, jd.Result)
    assert jd.solve(FAMILY, schedule(BELOW), key=KEY, solver="mode").evaluations.tolist() == [1000] * 3
    params = {name: leaf[0] for name, leaf in schedule(BELOW).items()}
    assert has(FAMILY.evaluate([1.0, 1.0], params), "f inequalities equalities")
    assert has(FAMILY, "objective inequalities equalities bounds integers equality_tolerance name")
    assert has(FAMILY, "x0 parameters black_box timeout")
    point = jd.sensitivity(FAMILY, params, [1.0, 1.0])
    assert has(point, "active multipliers residual converged")
    assert all(has(part, "inequalities equalities lower upper") for part in (point.active, point.multipliers))
    assert has(jd.Solver("mode"), "optimizer response detector name settings")


def test_trackers_and_benchmarks_have_their_fields():
    tracker = jd.Tracker(([0.0], [1.0]), "mode")
    state = jd.tracking.init("mode", KEY, bounds=([0.0], [1.0]))
    assert has(tracker, "best changes evaluations pending") and has(state, "best changes")
    assert has(tracker.best, "x f violation feasible") and has(state.best, "x f violation feasible")
    assert has(jd.benchmarks.gmpb(2, 2), "problem schedule f evaluations")
    g06 = jd.benchmarks.cec2006("g06")
    assert has(jd.benchmarks.reference_optima(g06, jd.benchmarks.random_schedule(g06)), "x f violation status")
    assert has(jd.benchmarks.moving_peaks(2), "problem schedule x f")
    np.testing.assert_array_equal(g06.bounds, [[13, 0], [100, 100]])


@pytest.mark.xdist_group("command")
def test_a_study_has_the_default_budget():
    assert jd.run("g06,g24", runs=5, chunk=2).evaluations == [1000]


def test_a_loaded_study_has_its_fields():
    results = jd.load(ROOT / "tests/data/format-1/study")
    assert has(results, "solvers problems evaluations manifest references seconds") and isinstance(results, jd.Results)
    columns = "solver problem evaluations run environment f violation feasible converged spent changed alarms delay"
    assert list(results.to_frame())[:13] == columns.split()
    assert list(results.summary())[:3] == ["mean f", "mean violation", "feasibility rate"]
    assert results.arrays("g06", "mode").keys() >= {"x", "sensitive", "history_f", "history_violation", "f", "spent"}


@pytest.mark.xdist_group("command")
@pytest.mark.parametrize(
    ("fault", "status"), [(None, 0), (OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_exit_statuses_of_a_run(tmp_path, monkeypatch, fault, status):
    def fsync(descriptor):
        if fault:
            raise fault

    monkeypatch.setattr(os, "fsync", fsync)
    assert main([*STUDY, str(tmp_path)]) == status


def test_exit_statuses_of_wrong_input_and_of_the_version(tmp_path):
    assert [main(["run", "--runs", "0"]), main(["report", str(tmp_path)]), main(["--version"])] == [2, 2, 0]
