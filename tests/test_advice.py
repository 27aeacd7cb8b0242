"""The advice in docs/choosing.md follows from its leagues, and they from today's code."""

import importlib
import re

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.analysis.catalogue import policy_names
from jaxbandit.policies.practical import KNOBS
from tests.test_docs import ROOT


def tables(page, first_heading):
    """Each table whose first column has this heading, as a list of dicts."""
    text = (ROOT / "docs" / page).read_text("utf-8")
    for table in re.findall(rf"^\| {first_heading} \|.*\n(?:\|.*\n)+", text, re.M):
        header, _, *rows = (
            [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()
        )
        yield [dict(zip(header, row, strict=True)) for row in rows]


def number(cell):
    return np.inf if cell.startswith("fails") else float(cell.split()[0].rstrip("~"))


LEAGUES = [{row["Policy"]: row for row in rows[:-1]} for rows in tables("choosing.md", "Policy")]
ADVICE = [
    pytest.param(line, league, id=line["Use"])
    for lines, league in zip(tables("choosing.md", "Your problem"), LEAGUES, strict=True)
    for line in lines
]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


@pytest.mark.parametrize(("line", "league"), ADVICE)
def test_the_advice_follows_from_its_row(line, league):
    own = league[line["Use"]]
    rivals = [row for name, row in league.items() if "T =" not in name]
    leads, loses = (re.findall(r"\w[^;]*", line[key]) for key in ("Best on", "Poor on"))
    places = 3 if len(rivals) > 10 else 1
    for column in leads:
        assert sum(number(row[column]) < number(own[column]) for row in rivals) < places, column
    for column in loses:
        assert min(number(row[column]) for row in rivals) < number(own[column]) / 2, column
    assert loses
    # Its worst regime is disclosed, unless no policy does much better there.
    worst = own["Worst regime"].split(maxsplit=1)[1]
    assert worst in leads + loses or min(number(row[worst]) for row in rivals) > 0.9 * number(
        own[worst]
    )


def test_every_policy_has_a_row():
    listed = {name.partition(",")[0] for league in LEAGUES for name in league}
    assert set(policy_names()) - listed == {"Uniform"}


def test_the_first_recommendation_still_plays_as_its_row_says(script):
    league = script("studies.league")
    problems = dict(list(league.regimes(league.HORIZON).items())[:4])
    result = jb.sweep(
        league.builder("AutoINF"),
        lambda problem: problem.env,
        {"problem": problems},
        horizon=league.HORIZON,
        runs=league.RUNS,
        seed=league.SEED,
    )
    means, highs = result.mean()[:, -1], result.interval()[1][:, -1]
    for (regime, problem), mean, high in zip(problems.items(), means, highs, strict=True):
        uniform = league.HORIZON * (problem.env.means.mean() - problem.env.means.min())
        stated = number(LEAGUES[0]["AutoINF"][regime]) / 100 * uniform
        # Other hardware rounds differently and flips some arms, and a cell has two digits.
        assert mean == pytest.approx(stated, abs=high - mean, rel=0.05), regime


def test_the_leagues_noise_has_the_moments_of_the_built_in_laws(script):
    regimes, envs = script("studies.league").regimes(100), jb.environments
    for name, same in {
        "Rare gains": envs.NegativeTail(),
        "Skewed losses": jb.Stochastic([-1 / 8, 1 / 8], envs.Pareto(1.5, 0.2)),
        "False start": jb.Bernoulli([0.9, 0.95]),
    }.items():
        assert regimes[name].env.moment_bound(1.4) == pytest.approx(same.moment_bound(1.4))


def test_each_practical_constant_on_a_limit_of_its_search_is_disclosed(script):
    limits = script("tune_practical").LIMITS
    on_a_limit = [
        any(value == pytest.approx(end, rel=0.02) for end in (limits[name][knob][0], high))
        for name, knobs in KNOBS.items()
        for knob, values in knobs.items()
        for value, high in zip(values, limits[name][knob][1:], strict=True)
    ]
    rows = next(tables("tuning.md", "Algorithm"))
    bold = [row[f"epsilon = {epsilon}"].startswith("**") for row in rows for epsilon in (1.2, 2)]
    assert bold == on_a_limit
