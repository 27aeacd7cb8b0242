"""Recorded plays, whose probabilities were computed apart from this package, by bisection."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbandit as jb

pytestmark = pytest.mark.optimised

TRACES = sorted((Path(__file__).parent / "traces").glob("*.json"))


def replay(policy, arms, losses):
    """The distribution and the info of each round of a log."""

    def one_round(state, feedback):
        after, info = policy.update(state, *feedback)
        return after, (policy.probabilities(state), info)

    return jax.lax.scan(one_round, policy.init(), (arms, losses))[1]


def test_all_the_traces_are_here():
    assert len(TRACES) == 8


@pytest.mark.parametrize("path", TRACES, ids=lambda path: path.stem)
def test_trace_replays(path, precision):
    trace = json.loads(path.read_text())
    policy = getattr(jb, trace["policy"])(**trace["arguments"])
    p, info = jax.device_get(
        jax.jit(replay)(policy, np.array(trace["arms"]), np.array(trace["losses"]))
    )
    assert p.dtype == precision
    tolerance = {"float32": 5e-4, "float64": 1e-8}[precision]
    for check in trace["checks"]:
        for name, values in {"probabilities": p, "beta": info.beta, "gamma": info.gamma}.items():
            np.testing.assert_allclose(values[check["round"] - 1], check[name], rtol=tolerance)
    assert info.clipped.sum() == trace["rounds_clipped"]
    assert info.residual.max() < tolerance / 10
