"""The scripts and the harness, at tiny sizes."""

import json
import re
import runpy
import sys

import pytest

import jaxbandit as jb
from benchmarks import __main__ as harness
from benchmarks import neighbours
from tests.test_docs import PAGES, ROOT


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "scripts")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")

    return run


def test_the_sweep_scripts(run_script, tmp_path):
    run_script("sweep_gaps.py", "20")
    assert (
        len((tmp_path / "results/gaps-20/regret.csv").read_text().splitlines()) == 1 + 9 * 64 * 20
    )
    run_script("sweep_gpu.py", "20", "2")
    assert jb.load("results/gpu-20-2/result.npz").regret.shape == (256, 2, 20)


@pytest.mark.thorough
def test_the_quick_evidence_makes_all_that_the_docs_show_and_resumes(run_script, tmp_path):
    run_script("evidence.py", "--quick")
    folder, text = tmp_path / "results/evidence/quick", "".join(p.read_text("utf-8") for p in PAGES)
    assert {path.stem for path in folder.glob("*.md")} == set(
        re.findall(r"<!-- table: (\S+)", text)
    )
    assert {path.name for path in folder.glob("*.png")} == set(
        re.findall(r"figures/(\S+\.png)", text)
    )
    written = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    run_script("evidence.py", "--quick", "--only", "bonus", "league")
    assert written == {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}


@pytest.mark.thorough
def test_the_yardsticks_agree_with_jaxbandit(tmp_path):
    assert harness.main(["--quick", "--only", "headline", "--json", str(tmp_path / "it.json")]) == 0
    rows = json.loads((tmp_path / "it.json").read_text())["headline"]
    assert sum(row["agrees"] is True for row in rows) >= 3


def test_a_cliff_is_a_step_up_or_down_that_the_job_does_not_explain(capsys):
    def steepest(sizes, growths, power=1):
        rows = [{"size": size, "growth": each} for size, each in zip(sizes, growths, strict=True)]
        return neighbours.steepest(rows, power)

    assert steepest([1, 8, 9], [None, 1 / 8, 2.5]) == (2.5, 8, 9)
    assert steepest([10, 20, 40], [None, 1 / 12, 1], power=2) == pytest.approx((3, 10, 20))
    neighbours.main(["--quick", "--only", "BonusINF by runs"])
    assert re.match(r"BonusINF by runs: steepest \S+, from 1 to 2", capsys.readouterr().out)
