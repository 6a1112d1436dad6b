"""Every example of the README and the manual runs, and the manual covers what is public."""

import re
import shlex
import sys

import jax
import numpy as np
import pytest
from scipy import optimize
from support import ROOT

import jaxdcop as jd
from jaxdcop import cli

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NEEDS_OTHER_HARDWARE = {"--device", "--distributed", "--coordinator"}  # tests/cli and tests/studies cover these


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    """Each code block's language and text, and the prose before it."""
    found = re.findall(r"(.*?)^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, text, prose) for prose, language, text in found]


def run_command(line):
    words = shlex.split(line.removeprefix("srun "), comments=True)
    if words[0] == "jaxdcop":
        only_parsed = NEEDS_OTHER_HARDWARE & set(words)
        assert cli.main(words[1:] + ["--help"] * bool(only_parsed)) == 0
    else:
        assert words in (["pip", "install", "."], ["make", "run"], ["make", "test"])  # .ci/run does what these do


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
@pytest.mark.slow
def test_examples_run_in_jaxs_default_precision(page, tmp_path, monkeypatch, capsys):
    """A `text` block has lines that the block before it prints. A file's block follows its name."""
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "__main__"}, ""
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        for language, text, prose in blocks(page):
            if language == "text":
                assert text in printed
            elif language == "sh":
                for line in text.splitlines():
                    run_command(line)
            elif language in ("csv", "toml"):
                (tmp_path / re.findall(rf"`(\w+\.{language})`", prose)[-1]).write_text(text)
            elif file := re.match(r"# (\w+\.py)\n", text):
                (tmp_path / file[1]).write_text(text)
            else:
                assert language == "python"
                exec(compile(text, page.name, "exec"), namespace)
            printed = capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_in_the_repository(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_api_page_and_the_reference_have_every_public_name(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT / "tools")])
    import site_reference

    listed = set(re.findall(r"`(?:\w+\.)?(\w+)[`(]", (ROOT / "docs/api.md").read_text()))
    described = [each for _, objects in site_reference.PAGES.values() for each in objects.values()]
    for module in (jd, jd.optimizers, jd.responses, jd.benchmarks, jd.tracking, jd.analysis):
        assert listed >= set(module.__all__)
        assert all(each in described for each in map(vars(module).get, module.__all__) if callable(each))
    assert listed >= set(" ".join(site_reference.PUBLIC_MEMBERS.values()).split())


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\n## {jd.__version__.partition('.dev')[0]}\n" in (ROOT / "docs/changelog.md").read_text()
    assert f"\nversion: {jd.__version__}\n" in (ROOT / "CITATION.cff").read_text()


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
