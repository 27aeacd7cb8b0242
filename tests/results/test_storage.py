import dataclasses
import errno
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.simulation.toys import ENV, POLICY

SAMPLES = Path(__file__).parent / "samples"


def sample_run(**options):
    """The call behind the samples of format 1."""
    table = np.sin(np.arange(6000.0)).reshape(2000, 3) + np.array([0.0, 0.2, 0.4])
    policies = {
        "BonusINF": jb.BonusINF(3, 1.5, 2.0),
        "BonusExp2": jb.BonusExp2(np.eye(3), 1.5, 2.0, 2000),
        "LinearHTSPM": jb.LinearHTSPM(np.eye(3), 1.5, 2.0),
    }
    record = jb.Record([10, 100, 2000], pulls=True)
    env = jb.Bootstrap(table.round(3))
    return jb.sweep(policies, env, horizon=2000, runs=3, seed=5, record=record, **options)


def assert_same(one, other):
    for name in ("rounds", "regret", "failed_at", "run_numbers"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), strict=True)
    np.testing.assert_equal(one.recorded, other.recorded)
    assert (one.labels, one.config) == (other.labels, other.config)


@pytest.fixture(scope="module")
def result():
    return jb.simulate(POLICY, ENV, 50, 5, seed=4)


def test_a_result_comes_back_whole_and_opens_with_numpy_alone(result, tmp_path):
    result.save(tmp_path / "out.npz")
    assert_same(jb.load(tmp_path / "out.npz"), result)
    with np.load(tmp_path / "out.npz", allow_pickle=False) as file:
        np.testing.assert_array_equal(file["regret"], result.regret)
        metadata = json.loads(file["metadata"].item())
    config, provenance = metadata["config"], metadata["provenance"]
    assert (config["seed"], config["precision"], provenance["device"]) == (4, "float32", "cpu")
    assert config["instances"][0]["policy"]["threshold_scale"] == 8
    assert config["instances"][0]["environment"]["noise"]["tail_index"] == 1.8
    assert provenance["versions"]["jaxbandit"] == jb.__version__


@pytest.mark.optimised
def test_the_samples_of_format_1_open_and_the_checkpoint_goes_on(tmp_path):
    stored = jb.load(SAMPLES / "result-1.npz")
    assert stored.select(policy="LinearHTSPM").recorded["pulls"][:, -1].sum() == 6000
    shutil.copytree(SAMPLES / "checkpoint-1", tmp_path, dirs_exist_ok=True)
    assert {int(np.load(path)["done"]) for path in tmp_path.glob("block-*")} == {100}
    resumed = sample_run(checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.regret[..., :2], stored.regret[..., :2])
    # Another processor or JAX may round differently from the one that made the sample.
    np.testing.assert_allclose(resumed.regret, stored.regret, rtol=1e-3)


def test_a_full_disk_leaves_the_earlier_file(result, tmp_path, monkeypatch):
    result.save(tmp_path / "out.npz")

    def fill(file, **arrays):
        file.write(b"PK half of a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", fill)
    with pytest.raises(OSError, match="out.npz.*No space"):
        result.save(tmp_path / "out.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["out.npz"]
    assert_same(jb.load(tmp_path / "out.npz"), result)


def test_files_that_are_not_results_are_refused(result, tmp_path):
    path = tmp_path / "out.npz"
    result.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            jb.load(path)
    for changed, cause in [
        (arrays | {"format_version": 99}, "upgrade"),
        ({"x": 1}, "not a jaxbandit result"),
        (arrays | {"regret": np.array([{}])}, "pickle"),
    ]:
        np.savez(path, **changed)
        with pytest.raises(ValueError, match=cause):
            jb.load(path)


def test_parts_merge_only_if_they_are_all_there_and_alike(result):
    first, second = (jb.simulate(POLICY, ENV, 50, 5, seed=4, part=(i, 2)) for i in range(2))
    assert "part of 5 runs" in repr(first)
    assert_same(jb.merge([second, first]), result)
    with pytest.raises(ValueError, match="run 2 is missing"):
        jb.merge([first])
    with pytest.raises(ValueError, match="more than one"):
        jb.merge([first, first, second])
    with pytest.raises(ValueError, match="seed was 4 and is now 0"):
        jb.merge([first, jb.simulate(POLICY, ENV, 50, 5, part=(1, 2))])


def test_a_narrow_state_and_narrow_recorded_fields_are_stored_and_exported(result, tmp_path):
    halves = np.full(result.regret.shape, 1.5, jnp.bfloat16)
    state = {"state.level": np.full(5, -3, jnp.int4)}
    dataclasses.replace(result, recorded={"half": halves}, state=state).save(tmp_path / "out.npz")
    loaded = jb.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(loaded.recorded["half"], halves, strict=True)
    np.testing.assert_array_equal(loaded.state["state.level"], state["state.level"], strict=True)
    pytest.importorskip("pandas")
    assert loaded.to_pandas()["half"].sum() == 1.5 * halves.size
