"""The command line, as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import jaxdcop as jd
from jaxdcop.cli.commands import STUDY_KEYS, main
from jaxdcop.studies import runner
from jaxdcop.studies.description import make_solvers, read_study

pytestmark = pytest.mark.xdist_group("command")
MODEL = """
import jax.numpy as jnp, jaxdcop as jd
bounds = ([-5, -5], [5, 5])
boxed = jd.Problem(objective=lambda x, p: jnp.sum((x - 2) ** 2), inequalities=lambda x, p: x - p, bounds=bounds)
indexed = jd.Problem(objective=lambda x, p: x[0] * p[2], bounds=bounds)
faulty = jd.Problem(objective=lambda x, p: int("one"), bounds=bounds)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "plan.csv").write_text("a;b\n1;3\n0,5;1,5\n")
    (tmp_path / "wide.csv").write_text("a,b,c\n1,3,4\n")
    (tmp_path / "typo.toml").write_text("run = 3")
    (tmp_path / "broken.toml").write_text("runs = ")
    (tmp_path / "empty.toml").write_text("")
    (tmp_path / "legacy.toml").write_bytes('title = "Шаг"'.encode("cp1251"))
    return tmp_path


def test_a_problem_of_ones_own_from_run_to_report(folder, capsys):
    assert (
        main(["run", "--problems", "model.py:boxed", "--schedule", "plan.csv", "--runs", "2", "--evaluations", "6000"])
        == 0
    )
    printed = capsys.readouterr().out
    assert all(
        text in printed
        for text in ("Devices: 2 × cpu", "mean f", "feasibility rate", "boxed", "Compile time", "run time")
    )
    np.testing.assert_allclose(pd.read_csv("results/results.csv").f, [1, 2.5] * 2, atol=0.01)
    assert main(["report", "results"]) == 0
    assert (
        "best run" in (folder / "results/report.html").read_text() and (folder / "results/tables/summary.tex").exists()
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_file_from_windows_with_paths_beside_it(folder, monkeypatch, encoding):
    text = 'title = "Δ"\r\nproblems = "model.py:boxed"\r\nschedule = "plan.csv"\r\n'
    text += 'runs = 9\r\nout = "here"\r\n[sweep]\r\nstep = [0, 1]\r\n'
    (folder / "study.toml").write_bytes(text.encode(encoding))
    monkeypatch.chdir(folder.parent)
    assert main(["run", str(folder / "study.toml"), "--runs", "2"]) == 0
    results = jd.load(folder / "here")
    assert (
        results.solvers == ["mode[step=0]", "mode[step=1]"]
        and results.manifest["runs"] == 2
        and results.manifest["title"] == "Δ"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --rnus 3", "--runs"),
        ("run --runs three", "--runs"),
        ("run --runs 0", "runs must be from 1"),
        ("run --runs 999999 --evaluations 500,1000", "over the limit of 100,000,000"),
        ("run --environments 999999999", "environments must be from 1 to 100,000"),
        ("run --evaluations 50", "at least 100"),
        ("run --evaluations 500,x", "'x'"),
        ("run --seed -1", "seed must be"),
        ("run --problems g6x", "unknown problem 'g6x'"),
        ("run --problems g06,g06", "name of its own"),
        ("run --solvers hybird", "Did you mean 'hybrid'"),
        ("run --device gpu", "finds none"),
        ("run --precision half", "float32"),
        ("run --problems model.py:boxd", "Did you mean 'boxed'"),
        ("run --problems model.py", "FILE.py:NAME"),
        ("run --problems model.py:boxed", "needs a schedule"),
        ("run --problems model.py:boxed --schedule wide.csv", "wide.csv: row 1, column 3"),
        ("run --problems model.py:indexed --schedule plan.csv", "takes 3 columns, but the schedule has 2"),
        ("run --problems g06 --schedule wide.csv", "wide.csv: row 2, column 3"),
        ("run --problems g06 --schedule plan.csv --environments 7", "has 2"),
        ("run --schedule nowhere.csv", "no such file"),
        ("run --out plan.csv --problems g06", "is a file"),
        ("run typo.toml", "Did you mean 'runs'"),
        ("run broken.toml", "not valid TOML"),
        ("run empty.toml", "no settings"),
        ("run legacy.toml", "Save it as UTF-8"),
        ("run --distributed", "--coordinator"),
        ("report nowhere", "no such folder"),
        ("rnu", "rnu"),
    ],
)
def test_wrong_input_gets_one_line(folder, capsys, arguments, message):
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (folder / "results").exists()


def test_a_fault_in_the_users_code_keeps_its_traceback():
    with pytest.raises(ValueError, match="invalid literal") as raised:
        main(["run", "--problems", "model.py:faulty", "--schedule", "plan.csv"])
    assert any(str(entry.path).endswith("model.py") for entry in raised.traceback)


def test_version(capsys):
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"jaxdcop {jd.__version__}\n"


STUDIES = sorted(ROOT.glob("experiments/*.toml"))


@pytest.mark.parametrize("path", [path for path in STUDIES if "g24" in path.stem], ids=lambda path: path.stem)
def test_the_g24_studies_have_the_fields_protocol(path, monkeypatch):
    if "evosax" in path.read_text():
        pytest.importorskip("evosax")
    studies = []
    monkeypatch.setattr(runner._Job, "execute", lambda job, *_: studies.append(job.study))
    jd.run(**read_study(path, STUDY_KEYS))
    (study,) = studies
    assert (len(study.cases), study.runs, study.evaluations, study.announced) == (18, 31, [1000], False)


@pytest.mark.parametrize("path", [path for path in STUDIES if "g24" not in path.stem], ids=lambda path: path.stem)
def test_the_papers_studies_have_the_solvers_of_its_tables(path):
    import paper
    import paper_figures

    settings = read_study(path, STUDY_KEYS)
    labels = make_solvers(settings["solvers"], settings.get("sweep")).keys()
    pairs = [*paper_figures.COMPARISONS.get(path.stem, ()), *paper.OUR_PAIRS.get(path.stem, ())]
    assert path.stem in paper.STUDIES and labels >= {label for pair in pairs for label in pair}
    assert labels >= paper_figures.FEASIBILITY.get(path.stem, {}).keys()
