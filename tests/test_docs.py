"""The code in the README, the docs and the examples runs, and the docs list what is public."""

import re
import shlex

import jax
import numpy as np
import pytest
from scipy import optimize
from support import ROOT

import jaxdcop as jd
from jaxdcop import cli

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
@pytest.mark.slow
def test_python_blocks_run_in_jaxs_default_precision(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
def test_commands_have_real_flags_and_the_study_file_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(found[1], comments=True)
        for line in lines
        if (found := re.search(r"jaxdcop ((run|report).*)", line))
    ]
    assert len(commands) > 5 and all(cli.main([*command, "--help"]) == 0 for command in commands)
    (tmp_path / "study.toml").write_text(*blocks(ROOT / "docs/studies.md", "toml"))
    assert cli.main(["run", "study.toml", "--runs", "4"]) == 0 and len(jd.load("results").solvers) == 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
        ]


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"`(?:jd\.)?(\w+)`", (ROOT / "docs/api.md").read_text()))
    for module in (jd, jd.optimizers, jd.responses, jd.benchmarks, jd.tracking, jd.analysis):
        assert listed >= set(module.__all__)


@pytest.mark.slow
def test_optax_learns_the_capacities_that_scipy_finds_in_one_large_problem():
    import learn_capacities as example

    demands = example.DEMANDS.ravel()
    hours = len(demands)
    slope = np.concatenate([example.RENT, np.tile([*example.FUEL, example.SHORTAGE], hours) / hours])
    bend = np.concatenate([np.zeros(3), np.full(4 * hours, 0.1 / hours)])
    within = np.hstack([np.tile(np.eye(3), (hours, 1)), -np.kron(np.eye(hours), np.eye(3, 4))])
    served = np.hstack([np.zeros((hours, 3)), np.kron(np.eye(hours), np.ones(4))])
    joint = optimize.minimize(
        lambda z: (slope @ z + bend @ z**2, slope + 2 * bend * z),
        np.full(len(slope), 5.0),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, 25),
        constraints=[optimize.LinearConstraint(within, 0), optimize.LinearConstraint(served, demands)],
        options={"maxiter": 500, "ftol": 1e-9},
    )
    capacities, cost = example.learn()
    assert float(cost) == pytest.approx(joint.fun, rel=1e-4)
    np.testing.assert_allclose(capacities, joint.x[:3], atol=0.1)
