import dataclasses
import errno
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import optax
import pytest

import jaxbandit as jb
from jaxbandit.numerics.design import never_giving_up
from jaxbandit.simulation import blocks, driver
from tests.results.test_storage import assert_same
from tests.simulation.toys import ENV, POLICY, Cycle, Poisoned

HORIZON = 40_000
# Slow, short calls and frequent saves, so that a signal finds it under way on any machine.
PROGRAM = f"""
import signal, sys, time
import jaxbandit as jb
from jaxbandit.simulation import driver
from tests.simulation.toys import ENV, POLICY
signal.signal(signal.SIGINT, signal.default_int_handler)
driver._SECONDS_PER_SAVE = 0
stops = driver._Playing._stops
driver._Playing._stops = lambda self, most: time.sleep(0.01) or stops(self, min(most, 37))
jb.simulate(POLICY, ENV, {HORIZON}, 16, checkpoint=sys.argv[1])
"""


def rounds_saved(folder):
    return sum(int(np.load(path)["done"]) for path in folder.glob("block-*.npz"))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_killed_run_ends_bit_for_bit_as_an_unbroken_one(tmp_path):
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before = rounds_saved(tmp_path)
        with subprocess.Popen(
            [sys.executable, "-c", PROGRAM, tmp_path], stderr=subprocess.PIPE
        ) as child:
            deadline = time.monotonic() + 300
            while rounds_saved(tmp_path) < before + 500 and time.monotonic() < deadline:
                assert child.poll() is None, child.stderr.read()
                time.sleep(0.02)
            child.send_signal(stop)
            assert child.wait(60) == -stop
        assert before < rounds_saved(tmp_path) < HORIZON
    resumed = jb.simulate(POLICY, ENV, HORIZON, 16, checkpoint=tmp_path)
    assert_same(resumed, jb.simulate(POLICY, ENV, HORIZON, 16))
    assert not list(tmp_path.glob(".*.unfinished"))


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    """The policy and the environment are a user's, and the state holds a key."""
    record = jb.Record(range(1, 1001), info=["loss"])
    arguments = {"policy": Cycle(), "env": Poisoned(0.01, 7.0), "horizon": 1000, "record": record}
    savez, room = np.savez, iter(range(4))

    def filling(file, **arrays):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        patch.setattr(driver, "_SECONDS_PER_SAVE", 0)
        patch.setattr(driver, "_SAVING_SHARE", np.inf)
        with pytest.raises(OSError, match="No space"):
            jb.simulate(**arguments, checkpoint=tmp_path)
    saved = rounds_saved(tmp_path)
    assert 0 < saved < 1000

    starts, stops = [], driver._Playing._stops
    monkeypatch.setattr(
        driver._Playing, "_stops", lambda s, n: starts.append(s.done) or stops(s, n)
    )
    resumed = jb.simulate(**arguments, checkpoint=tmp_path)
    assert starts[0] == saved
    assert_same(resumed, jb.simulate(**arguments))


@pytest.fixture
def finished(tmp_path):
    arguments = {"policy": POLICY, "env": ENV, "horizon": 50, "runs": 16, "checkpoint": tmp_path}
    return arguments, jb.simulate(**arguments)


def test_it_goes_on_with_another_number_of_cores(finished, monkeypatch):
    arguments, result = finished
    machine = blocks.Machine.of()
    monkeypatch.setattr(blocks.Machine, "of", lambda _: machine._replace(threads=1))
    assert_same(jb.simulate(**arguments), result)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"horizon": 51}, "horizon was 50"),
        ({"runs": 8}, "runs was 16"),
        ({"policy": dataclasses.replace(POLICY, epsilon=1.4)}, r"policy.epsilon was 1.5"),
        ({"policy": dataclasses.replace(POLICY, bonus_scale=0)}, "bonus_scale was the default"),
        ({"env": dataclasses.replace(ENV, means=[0, 0.3, 0.4])}, r"means\[2\] was 0.5"),
        ({"record": jb.Record(pulls=True)}, "record.pulls"),
    ],
)
def test_a_changed_configuration_is_refused_by_name(finished, changes, cause):
    with pytest.raises(ValueError, match=cause):
        jb.simulate(**finished[0] | changes)


def test_a_changed_precision_is_refused(finished):
    with jax.enable_x64(True), pytest.raises(ValueError, match="precision was 'float32'"):
        jb.simulate(**finished[0])


def test_a_schedule_is_known_by_its_trace_and_a_table_by_its_digest(tmp_path):
    def play(end, table):
        policy = dataclasses.replace(POLICY, beta_schedule=optax.linear_schedule(50, end, 9))
        return jb.simulate(
            policy, jb.Bootstrap(table), 20, checkpoint=tmp_path, check_moments=False
        )

    table = np.random.default_rng(0).random((5000, 3))
    assert_same(play(60, table), play(60, table))
    with pytest.raises(ValueError, match=r"the code of instances\[0\].policy"):
        play(70, table)
    with pytest.raises(ValueError, match="sha256"):
        play(60, table + (np.arange(5000) == 77)[:, None])


@pytest.mark.parametrize("name", ["manifest.npz", "block-0-0.npz"])
@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_damage_is_refused_by_name(finished, tmp_path, name, damage):
    content = bytearray((tmp_path / name).read_bytes())
    content[content.rindex(b"NUMPY") + 130] ^= 1
    (tmp_path / name).write_bytes({"cut": content[:300], "flipped": content, "empty": b""}[damage])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        jb.simulate(**finished[0])


def test_a_lost_block_is_redone_and_a_foreign_one_refused(finished, tmp_path):
    arguments, result = finished
    jb.simulate(**arguments | {"seed": 1, "checkpoint": tmp_path / "other"})
    (tmp_path / "other" / "block-0-0.npz").replace(tmp_path / "block-0-0.npz")
    with pytest.raises(ValueError, match="another block or checkpoint"):
        jb.simulate(**arguments)
    (tmp_path / "block-0-0.npz").unlink()
    assert_same(jb.simulate(**arguments), result)
    (tmp_path / "manifest.npz").unlink()
    with pytest.raises(ValueError, match="manifest.npz is missing"):
        jb.simulate(**arguments)


def test_a_checkpoint_keeps_the_design_of_an_earlier_releases_longer_search(tmp_path):
    features = jb.environments.random_sphere(50, 2, seed=0).features.astype(np.float32)
    env = jb.Stochastic(features[:, 0])
    with never_giving_up():
        earlier = jb.BonusExp2(features, 2.0, 1.0, horizon=20)
    policy = jb.BonusExp2(features, 2.0, 1.0, horizon=20)
    assert not np.allclose(policy.exploration, earlier.exploration, 1e-9, 0)
    begun = jb.simulate(earlier, env, 20, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="optimal design"):
        assert jb.simulate(policy, env, 20, checkpoint=tmp_path).config == begun.config
