import base64
import csv
import html
import re
import shlex

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.analysis import report
from jaxbandit.cli.main import main

NAMES = ["=1+1", "<script>alert(1)</script>", "$\\bad$ [red]東京\x1b[2J"]
QUICK = "--horizon 200 --runs 4 --algorithm Uniform"


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    losses = np.random.default_rng(0).pareto(2.5, (400, 3)) + np.array([0.0, 1.0, 2.0])
    with open("t.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["round", *NAMES], *([i, *r] for i, r in enumerate(losses))])


def run(arguments):
    return main(["compare", *shlex.split(arguments)])


def test_from_a_table_to_a_report_with_names_kept_as_text(tmp_path, capsys):
    assert run(f"t.csv {QUICK},BonusINF.practical") == 0
    printed, folder = capsys.readouterr().out, tmp_path / "comparison"
    assert {path.name for path in folder.iterdir()} == set(report.FILES)
    page = (folder / "report.html").read_text("utf-8")
    for text in (printed, html.unescape(page)):
        for fact in ("Best arm: =1+1 ", "left out 'round'", "threshold_scale=", "cannot prove"):
            assert fact in text
        assert "[red]東京\\x1b[2J" in text
    assert "<script" not in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert [source[:5] for source in sources] == ["data:"] * 3
    for source in sources[::2]:
        assert "$\\bad$" in base64.b64decode(source.split(",")[1]).decode()
    assert printed.startswith("Best algorithm: ")

    with open(folder / "arms.csv", encoding="utf-8-sig") as file:
        assert [row["arm"] for row in csv.DictReader(file)] == ["'=1+1", *NAMES[1:]]
    result = jb.load(folder / "results.npz")
    with open(folder / "ranking.csv") as file:
        ranking = [float(row["regret"]) for row in csv.DictReader(file)]
    assert ranking == pytest.approx(sorted(result.mean()[:, -1]))

    assert run(f"t.csv {QUICK} --out comparison") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_log_from_the_home_folder(tmp_path, capsys, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "log.csv").write_text("who,ms,q\nx,1,1\ny,5,.5\nx,10,.25\ny,7,.5\ny,6,.5\n")
    assert run(f"~/log.csv --log who ms --propensity q {QUICK} --out o") == 0
    assert "5 rows, 2 arms" in capsys.readouterr().out
    with open("o/arms.csv") as file:
        means = {row["arm"]: float(row["mean_loss"]) for row in csv.DictReader(file)}
    assert means == pytest.approx({"y": 6, "x": 8.2})


def test_clicks_are_shown_as_rewards(tmp_path, capsys):
    rows = ["a,1"] * 3 + ["a,0"] * 7 + ["b,1"] * 5 + ["b,0"] * 5
    (tmp_path / "log.csv").write_text("\n".join(["ad,click", *rows]))
    assert run(f"log.csv --log ad click --values rewards {QUICK} --out o") == 0
    for text in (capsys.readouterr().out, (tmp_path / "o/report.html").read_text("utf-8")):
        assert "Best arm: b (mean reward 0.5, " in text
        assert "mean loss" not in text
        assert "tail index" not in text
    with open("o/arms.csv") as file:
        last = list(csv.DictReader(file))[-1]
    names = "mean_loss", "mean_reward", "median", "percentile_99", "effective_rows"
    assert [float(last[name]) for name in names] == pytest.approx([-0.3, 0.3, 0, 1, 10])


def test_features_and_replay(tmp_path, capsys):
    rows = [f"{NAMES[arm]};1;{arm},000" for arm in (2, 0, 1)]
    (tmp_path / "f.csv").write_text("\n".join(["arm;one;x", *rows]), "utf-8")
    assert run("t.csv --features f.csv --replay --runs 1 --algorithm BonusExp2 --out o") == 0
    assert "400 rounds, with rows replayed" in capsys.readouterr().out
    policy = jb.load("o/results.npz").config["instances"][0]["policy"]
    assert policy["features"] == [[1, 0], [1, 1], [1, 2]]


@pytest.mark.parametrize(
    ("arguments", "content", "message"),
    [
        ("none.csv", "", "does not exist"),
        ("bad.csv", "", "bad.csv: the table is empty"),
        ("bad.csv", "a,b\n1,2\n3,\n", "row 3, column 'b'.* --drop-bad-rows$"),
        ("bad.csv", "a;b\n1.234;5\n", "--decimal . or --decimal ,"),
        ("bad.csv", "day,a\n1,5\n2,3\n", "--column day --column a$"),
        ("bad.csv", "arm,x,y\na,1,2\nb,3,1\na,2,2\n", r"--log arm x\).* --column NAME"),
        ("bad.csv --replay", "arm,x,y\na,1,2\nb,3,1\na,2,2\n", "decision; if .* --column NAME"),
        ("t.csv --propensity p", "", "needs --log"),
        ("bad.csv", "x,9\n1.5,2\n3,4\n", "--header if .* --no-header"),
        ("bad.csv", "a,b\n1,1\n0,0\n", "nothing to compare"),
        ("bad.csv", "a,b\n1e300,1\n0,0\n", "too large"),
        ("t.csv --features bad.csv", "arm,x\n=1+1,2\n", "no row for the arm"),
        ("t.csv --features bad.csv", "arm;x\nq;1.234\n", "--features-option decimal=,"),
        ("t.csv --features bad.csv --features-option colour=red", "", "cannot be 'colour=red'"),
        ("t.csv --algorithm UBC1", "", "did you mean 'UCB1'"),
        ("t.csv --algorithm BonusExp2", "", "pass --features"),
        ("t.csv --replay --horizon 401", "", "400 rows"),
        ("t.csv --epsilon 3", "", r"epsilon must be in \(1, 2\]"),
        ("t.csv --sigma nan", "", "sigma must be"),
        ("t.csv --out t.csv/folder", "", "t.csv"),
    ],
)
def test_bad_input_gives_one_line(arguments, content, message, tmp_path, capsys):
    (tmp_path / "bad.csv").write_text(content)
    assert run(arguments) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"Error: .*{message}", line)
    assert not (tmp_path / "comparison").exists()
