"""A seed gives the draws that it gave in 0.2.0, and that release's checkpoints and agents go on."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxbandit as jb
from tests.released import samples

# A trace of a user's code can be compared only with one that the same versions made.
pytestmark = pytest.mark.filterwarnings("ignore:your code cannot be compared")

# Each simulation is replayed with each of these further arguments of `jb.simulate`.
OPTIONS = [
    pytest.param({"engine": "plain"}, id="plain", marks=pytest.mark.thorough),
    pytest.param({}, id="default"),
]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    with zipfile.ZipFile(Path(__file__).with_name("recorded-0.2.0.zip")) as archive:
        archive.extractall(folder)
    return folder


def assert_same_result(found, expected):
    assert found.comparator == expected.comparator
    assert found.labels == expected.labels
    assert found.recorded.keys() == expected.recorded.keys()
    np.testing.assert_array_equal(found.rounds, expected.rounds)
    assert not found.failed_at.any()
    tolerance = 1e-8 if expected.config["precision"] == "float64" else 2e-4
    arrays = {"regret": found.regret, **found.recorded}
    for name, values in {"regret": expected.regret, **expected.recorded}.items():
        assert (arrays[name].shape, arrays[name].dtype) == (values.shape, values.dtype), name
        if name.startswith("worst_"):
            # Before the first late loss came, 0.2.0 gave a 0 that the policy had never reported.
            has_come = expected.rounds > expected.config["instances"][0].get("delay", 0)
            points = expected.regret.ndim - 1
            arrays[name], values = (x.compress(has_come, points) for x in (arrays[name], values))
        if values.dtype.kind == "f":
            # AutoINF's floors are small probabilities, which an absolute tolerance would hide.
            absolute = 0 if name == "probabilities" else tolerance
            np.testing.assert_allclose(arrays[name], values, tolerance, absolute, err_msg=name)
        else:
            np.testing.assert_array_equal(arrays[name], values, err_msg=name)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", samples.SIMULATIONS)
def test_checkpoints_go_on_and_a_seed_gives_the_same_draws(name, options, recorded, tmp_path):
    folder = recorded / "simulations"
    expected = jb.load(folder / name / "result.npz")
    assert expected.provenance["versions"]["jaxbandit"] == "0.2.0"
    for stop in samples.SIMULATIONS[name].stops:
        checkpoint = shutil.copytree(folder / name / f"checkpoint-{stop}", tmp_path / str(stop))
        assert {int(np.load(block)["done"]) for block in checkpoint.glob("block-*")} == {stop}
        assert_same_result(samples.play(name, folder, checkpoint=checkpoint, **options), expected)
    # From round 1, in the checkpoint's layout, which is compiled already.
    for block in checkpoint.glob("block-*"):
        block.unlink()
    assert_same_result(samples.play(name, folder, checkpoint=checkpoint, **options), expected)


def assert_same_choices(found, expected):
    # A probability of None becomes NaN, which matches only NaN.
    found, expected = np.array(found, float), np.array(expected, float)
    np.testing.assert_array_equal(found[:, 0], expected[:, 0], err_msg="arms")
    np.testing.assert_allclose(found[:, 1], expected[:, 1], 2e-4, err_msg="probabilities")


@pytest.mark.parametrize("name", samples.AGENTS)
def test_a_saved_agent_goes_on(name, recorded):
    folder, use = recorded / "agents" / name, samples.AGENTS[name]
    choices = json.loads((folder / "choices.json").read_text())
    agent = jb.Agent.load(folder / "agent.npz", None if use.is_rebuilt else use.policy)
    assert len(agent.open_choices) == 3
    assert [[each.arm, each.probability, each.id] for each in agent.open_choices] == choices["open"]
    assert_same_choices(samples.serve(agent, samples.AFTER_SAVE), choices["after"])


@pytest.mark.parametrize("name", samples.AGENTS)
def test_a_new_agent_makes_the_same_choices(name, recorded):
    choices = json.loads((recorded / "agents" / name / "choices.json").read_text())
    agent = samples.new_agent(name)
    assert_same_choices(samples.serve(agent, samples.BEFORE_SAVE), choices["before"])
    assert_same_choices(samples.serve(agent, samples.AFTER_SAVE), choices["after"])
