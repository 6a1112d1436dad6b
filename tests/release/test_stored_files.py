"""Files that releases 0.1 (commit ce12893, in `format-1`), 0.2 (1960abd) and 0.3 (62b9a99) wrote.

Never regenerate them. Each tracker followed `simulate` through one change. `trackers.json` has what the release
said of it.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import jaxdcop as jd
from jaxdcop.studies.manifest import warn_if_algorithm_changed

FOLDER, FOLDER_02, FOLDER_03 = (ROOT / "tests/data" / name for name in ("format-1", "release-0.2", "release-0.3"))
SAID = {
    folder / f"tracker-{name}.npz": said
    for folder in (FOLDER, FOLDER_02, FOLDER_03)
    for name, said in json.loads((folder / "trackers.json").read_text()).items()
}
STUDIES = [FOLDER / "study", FOLDER / "own-study", *sorted([*FOLDER_02.glob("*study"), *FOLDER_03.glob("*study")])]
MIXING = np.array([[1e3, 1e3, 1e3], [0.3, -0.7, 0.1]])


def short(path):
    return f"{path.parent.name}/{path.stem}"


def flat(x):
    return np.concatenate([x["a"], x["b"][..., None]], axis=-1) if isinstance(x, dict) else x


def simulate(x):
    """The optimum is 4, at (1, 1, 1)."""
    return np.sum((flat(x) - 2) ** 2, axis=1) + 1, flat(x) @ MIXING.T - [3e3, 9]


def go_on(tracker, function, evaluations):
    end = tracker.evaluations + evaluations
    while tracker.evaluations < end:
        tracker.tell(*function(tracker.ask() if tracker.pending is None else tracker.pending))


@pytest.mark.parametrize("path", SAID, ids=short)
def test_a_tracker_opens_whole(path):
    tracker, said = jd.Tracker.load(path), SAID[path]
    assert (tracker.changes, tracker.evaluations) == (said["changes"], said["evaluations"])
    assert (flat(tracker.best.x).tolist(), tracker.best.f, tracker.best.violation) == tuple(said["best"])
    assert (tracker.pending is not None) == said["pending"]
    np.testing.assert_array_equal(flat(tracker.pending if said["pending"] else tracker.ask()), said["next"])


@pytest.mark.xdist_group("tracker")
@pytest.mark.parametrize("path", [path for path in SAID if "two-basins" not in path.name], ids=short)
@pytest.mark.slow
def test_a_tracker_goes_on(path):
    def with_equality(x):
        return *simulate(x), x[:, 0] - x[:, 1]

    tracker = jd.Tracker.load(path)
    if "integers" in path.name:
        go_on(tracker, with_equality, 2000)
    else:
        go_on(tracker, simulate, 400 if "hybrid" in path.name else 12_000)
    assert tracker.changes == 1 and tracker.best.feasible and tracker.best.f == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("path", sorted([*FOLDER_02.glob("*.npz"), *FOLDER_03.glob("*.npz")]), ids=short)
def test_a_tracker_is_saved_under_the_names_that_it_had(path, tmp_path):
    jd.Tracker.load(path).save(tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        for name in old.keys() - {"header"}:
            np.testing.assert_array_equal(new[name], old[name], err_msg=name)


def wells(x, depths):
    """Two narrow wells, which a search from a random point rarely finds."""
    distances = np.sum((x[:, None] - np.array([[-3.0, -3, -3], [3, 3, 3]])) ** 2, axis=2)
    return -np.exp(-8 * distances) @ depths, x @ MIXING.T - [3e4, 9]


@pytest.mark.xdist_group("tracker")
def test_hybrid_still_knows_the_optimum_that_was_second_best():
    """An old minimum is revisited at random, so one change may pass it over. No search finds its digits by chance."""
    revisited = 0
    for depths in ([1, 2], [0.5, 2], [1.5, 2], [0, 2], [1, 3], [0.1, 4]):
        tracker = jd.Tracker.load(FOLDER / "tracker-hybrid-two-basins.npz")
        np.testing.assert_allclose(tracker.best.x, -3, atol=1e-3)
        asked = []
        go_on(tracker, lambda x, asked=asked, depths=depths: asked.append(x) or wells(x, depths), 2000)
        revisited += np.abs(np.vstack(asked) - [2.90650106, 2.99999979, 3.00319253]).max(axis=1).min() < 1e-7
        assert tracker.best.f < -1.5
    assert revisited


@pytest.mark.parametrize("path", STUDIES, ids=short)
def test_a_study_opens_whole(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "study")
    results, table = jd.load(folder), pd.read_csv(folder / "results.csv")
    keys = ["solver", "problem", "run", "environment"]
    pd.testing.assert_frame_equal(
        *(t.sort_values(keys, ignore_index=True) for t in (results.to_frame()[list(table)], table)), check_dtype=False
    )
    if path.name == "study":
        assert results.arrays("g06", "hybrid")["history_f"].shape == (2, 7, 10)
        assert results.references["g24"]["status"][0] == "feasible"
    if path in (FOLDER_02 / "own-study", FOLDER_03 / "own-study"):
        assert results.arrays("own")["x"]["flow"].shape == (2, 2, 2)
    if path.name == "peaks-study":
        assert results.arrays(*results.problems)["mean_best"].shape == (2, 2)


@pytest.mark.xdist_group("command")
@pytest.mark.slow
@pytest.mark.parametrize("release", [FOLDER_02, FOLDER_03], ids=["0.2", "0.3"])
def test_a_study_of_a_later_release_is_extended(release, tmp_path):
    folder = shutil.copytree(release / "study", tmp_path / "study")
    stored = jd.load(folder).arrays("g06", "mode")["f"]
    extended = jd.run("g06,g24", runs=3, evaluations=200, chunk=2, out=folder).arrays("g06")["f"]
    assert len(extended) == 3 and np.array_equal(extended[:2], stored) and jd.load(folder).solvers == ["mode", "hybrid"]


@pytest.mark.xdist_group("command")
@pytest.mark.slow
def test_a_study_is_extended_and_says_which_release_made_which_runs(tmp_path):
    folder = shutil.copytree(FOLDER / "study", tmp_path / "study")
    study = {"problems": "g06,g24", "runs": 3, "evaluations": 200, "chunk": 2, "out": folder}
    assert jd.run(**study).to_frame().run.max() == 2  # with no warning, since mode is as it was
    assert jd.load(folder).solvers == ["mode", "hybrid"]
    with pytest.warns(UserWarning, match=r"search of hybrid has changed since release 0\.1\.0"):
        jd.run(**study, solvers="hybrid")
    results = jd.load(folder)
    made = {(each["solver"], *each["runs"]): each["release"] for each in results.manifest["chunks"].values()}
    assert made["hybrid", 0, 1] == "0.1.0" and made["hybrid", 2, 2] == jd.__version__
    page = jd.analysis.report(results, tmp_path / "report").read_text()
    assert "Release 0.1.0 made runs 0 to 1 at 200 evaluations of hybrid" in page
    assert f"Release {jd.__version__} made runs 2 to 2 at 200 evaluations of hybrid" in page


@pytest.mark.filterwarnings("ignore:JAX's version differs")
@pytest.mark.slow
@pytest.mark.parametrize("release", [FOLDER, FOLDER_02, FOLDER_03], ids=["0.1", "0.2", "0.3"])
def test_a_study_of_a_users_own_problem_is_extended(release, tmp_path):
    folder = shutil.copytree(release / "own-study", tmp_path / "study")
    stored = jd.load(folder).arrays("own")["f"]
    extended = jd.run(f"{release}/own_model.py:own", runs=3, evaluations=200, out=folder).arrays("own")["f"]
    assert len(extended) == 3 and np.array_equal(extended[:2], stored)


@pytest.mark.filterwarnings("ignore:problem black_box calls plain Python")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem", "options"),
    [
        ("rule-study", f"{FOLDER_03}/own_model.py:with_rule", {"evaluations": 200}),
        ("black-box-study", f"{FOLDER_03}/own_model.py:black_box", {"evaluations": 200}),
        ("peaks-study", "peaks2", {"evaluations": 200, "environments": 2}),
        ("unannounced-study", "g24", {"evaluations": 400, "announced": False, "precision": "float32"}),
    ],
    ids=["rule", "black box", "peaks", "unannounced"],
)
def test_every_kind_of_study_of_release_0_3_is_extended(name, problem, options, tmp_path):
    folder = shutil.copytree(FOLDER_03 / name, tmp_path / "study")
    stored = jd.load(folder)
    extended = jd.run(problem, runs=3, out=folder, **options).arrays(*stored.problems)["f"]
    assert len(extended) == 3 and np.array_equal(extended[:2], stored.arrays(*stored.problems)["f"])


@pytest.mark.parametrize("solver", ["newton", "niching"])
def test_stored_runs_of_a_solver_that_has_changed_since_0_2_get_a_warning(solver):
    stored = jd.load(FOLDER.parent / "release-0.2/newton-study").manifest
    label = next(label for label in stored["solvers"] if label.startswith(solver))
    with pytest.warns(UserWarning, match=r"has changed since release 0\.2"):
        warn_if_algorithm_changed(stored, label)


def test_stored_runs_of_hybrid_from_0_3_get_a_warning():
    with pytest.warns(UserWarning, match=r"has changed since release 0\.3"):
        warn_if_algorithm_changed(jd.load(FOLDER_03 / "study").manifest, "hybrid")
