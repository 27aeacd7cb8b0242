"""Gradients in the losses, through rounds in which a variance or a gap is still 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb

pytestmark = pytest.mark.optimised

ROUNDS = 400  # enough for AutoINF's floors to fall below uniform play
RANDOM = np.random.default_rng(0)
ARMS, NOISE = RANDOM.integers(3, size=ROUNDS), RANDOM.normal(size=ROUNDS)
LOSSES = {
    "noisy": 0.3 * NOISE,
    "zero": 0 * NOISE,
    "constant": 0.5 * ARMS,
    "coin flips": 1.0 * (NOISE > 0),
    "constant at first": 0.5 * ARMS + NOISE * (np.arange(ROUNDS) > 200),
    "one arm constant": NOISE * (ARMS > 0),
    "a switch in faint noise": 1e-3 * NOISE + np.where(np.arange(ROUNDS) < 300, ARMS, -ARMS),
    "heavy tails": NOISE**9,
    "a small unit": 1e-6 * NOISE,
    "a large unit": 1e6 * NOISE,
}
POLICIES = {
    "AutoINF": lambda: jb.AutoINF(3),
    "AutoINF with a bound": lambda: jb.AutoINF(3, 1.5, 0.1),
    "standardised": lambda: jb.standardise(jb.BonusINF(3, 2.0, 1.0)),
    "BonusExp2": lambda: jb.BonusExp2(np.eye(3), 1.5, 1.0, ROUNDS),
    "LinearHTSPM": lambda: jb.LinearHTSPM(np.eye(3), 1.5, 1.0),
}


def outcome_and_gradient(policy):
    def outcome(losses):
        def step(state, feedback):
            state, _ = policy.update(state, *feedback)
            return state, jnp.log(policy.probabilities(state)[0])

        return jax.lax.scan(step, policy.init(), (ARMS, losses))[1].sum()

    return jax.jit(jax.value_and_grad(outcome))


@pytest.mark.parametrize("name", POLICIES)
def test_the_gradient_in_the_losses_is_finite(name):
    both = outcome_and_gradient(POLICIES[name]())
    assert not [kind for kind, losses in LOSSES.items() if not np.isfinite(both(losses)[1]).all()]


@pytest.mark.parametrize("name", ["AutoINF", "AutoINF with a bound", "standardised"])
def test_the_gradient_in_the_losses_agrees_with_finite_differences(name, float64):
    both, at = outcome_and_gradient(POLICIES[name]()), 0.3 * NOISE + 0.2 * ARMS
    # One loss at a time at the start, where the guards act, and then all of them at once.
    directions = np.vstack([np.eye(30, ROUNDS), np.random.default_rng(1).normal(size=(5, ROUNDS))])
    slopes = [(both(at + step)[0] - both(at - step)[0]) / 2e-7 for step in 1e-7 * directions]
    assert np.median(np.abs(slopes)) > 1e-3
    np.testing.assert_allclose(directions @ both(at)[1], slopes, rtol=1e-5, atol=1e-5)
