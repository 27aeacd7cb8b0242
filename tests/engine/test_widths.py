"""Block widths: their limits on memory and padding, and that they change no run."""

import math

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import widths
from jaxbandit.engine.widths import Lane


@pytest.mark.parametrize(("is_cpu", "is_ours"), [(True, True), (True, False), (False, True)])
def test_blocks_are_bounded_in_memory_and_padding(is_cpu, is_ours):
    random = np.random.default_rng(0)
    for working, arms, lanes in (2 ** random.uniform(0, [30, 14, 20], (5000, 3))).astype(int):
        lane = Lane(int(working), int(arms), is_cpu)
        lane = lane._replace(single_kernel=is_ours and lane.suits_single_kernel(int(lanes)))
        width = lane.width_for(int(lanes))
        assert 1 <= width <= 2 * lane.best_width()
        assert width == 1 or width * working <= (2**25 if is_cpu else 2**29)
        assert math.ceil(lanes / width) * width <= max(1.6 * lanes, 64)


def test_a_lone_heavy_run_gets_a_block_of_its_own_and_no_slow_path():
    x = np.random.default_rng(0).normal(size=(50, 20))
    request = jb.baselines.LinUCB(10, shared_dimension=20), jb.Bootstrap(x[:, :10], contexts=x), 60
    record = jb.Record(pulls=True)
    explained = jb.explain(*request, record=record)
    assert str(explained).splitlines()[1].endswith("none")
    assert explained.groups[0].width == 1
    alone, together = (jb.simulate(*request, runs, record=record) for runs in (1, 4))
    np.testing.assert_array_equal(alone.recorded["pulls"][0], together.recorded["pulls"][0])


def test_a_run_with_many_arms_plays_alone_as_it_does_in_a_block(monkeypatch):
    features = np.random.default_rng(0).normal(size=(530, 12))
    policy = jb.LinearHTSPM(features, 1.5, 1.0)
    env = jb.Stochastic(features[:, 0] / 10, jb.SymmetricPareto(1.8, 0.1))
    seen = []
    width_for = Lane.width_for
    monkeypatch.setattr(Lane, "width_for", lambda *both: seen.append(width_for(*both)) or seen[-1])
    alone = jb.simulate(policy, env, 20, 3, record=jb.Record(pulls=True))
    monkeypatch.setattr(widths, "_LONG_VECTORS", 1000)
    together = jb.simulate(policy, env, 20, 3, record=jb.Record(pulls=True))
    assert (seen[0], seen[-1]) == (1, 8)
    np.testing.assert_array_equal(alone.recorded["pulls"], together.recorded["pulls"])
    np.testing.assert_allclose(alone.regret, together.regret, rtol=1e-5)
