"""Awkward features, optional arguments and bad input."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbandit as jb
from tests.policies.test_contract import PARTS, general
from tests.policies.test_traces import replay

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(6, 3))
LOG = RANDOM.integers(6, size=300), RANDOM.standard_t(2, 300)
UNIFORM = np.full(6, 1 / 6)
LINEAR = {
    "BonusExp2": lambda features, **more: jb.BonusExp2(features, 1.5, 1.0, 300, **more),
    "LinearHTSPM": lambda features, **more: jb.LinearHTSPM(features, 1.5, 1.0, **more),
}
jitted_replay = jax.jit(replay)


def distributions(policy):
    return jitted_replay(policy, *LOG)[0]


def widened(features):
    """All of one shape, which spares compilations."""
    return np.pad(features, [(0, 0), (0, 6 - features.shape[1])])


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(
    "features",
    [
        FEATURES * [1e-12, 1, 1e15],
        FEATURES @ RANDOM.normal(size=(3, 3)),
        np.column_stack([FEATURES, FEATURES[:, 0], 1e9 * FEATURES.sum(1)]),
    ],
    ids=["badly scaled", "mixed", "dependent"],
)
def test_a_linear_map_of_the_features_changes_nothing(name, features, float64):
    plain, mapped = LINEAR[name](widened(FEATURES)), LINEAR[name](widened(features))
    np.testing.assert_allclose(distributions(mapped), distributions(plain), rtol=1e-6)


def test_an_intercept_or_an_offset_changes_nothing_for_centred_features(float64):
    shifted = np.column_stack([FEATURES + np.array([1e6, 0, -3]), np.full(6, 0.1)])
    plain, moved = (LINEAR["LinearHTSPM"](widened(each)) for each in (FEATURES, shifted))
    np.testing.assert_allclose(distributions(moved), distributions(plain), rtol=1e-6)


@pytest.mark.parametrize("name", LINEAR)
def test_duplicate_arms_get_equal_probabilities(name, float64):
    p = distributions(LINEAR[name](widened(FEATURES[[0, 1, 2, 3, 4, 0]]), exploration=UNIFORM))
    np.testing.assert_allclose(p[:, 0], p[:, 5], rtol=1e-9)
    assert not np.allclose(p[:, 0], p[:, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_in_mixtures_adds_no_dimension(dtype):
    mixtures = RANDOM.dirichlet(np.ones(4), 30).astype(dtype)
    policy = LINEAR["LinearHTSPM"](mixtures)
    assert policy._geometry.dimension == 3
    assert dataclasses.replace(policy, sigma=2.0)._geometry.dimension == 3


def test_features_can_be_traced(float64):
    built_inside = jax.jit(jax.vmap(LINEAR["LinearHTSPM"]))(np.stack([widened(FEATURES)] * 2))
    inside = jax.tree.map(lambda leaf: leaf[1], built_inside)
    outside = LINEAR["LinearHTSPM"](widened(FEATURES))
    np.testing.assert_allclose(distributions(inside), distributions(outside), rtol=1e-12)


def test_a_schedule_sets_beta(float64):
    policy = jb.BonusINF(6, 2.0, 4.0, beta_schedule=optax.linear_schedule(50.0, 349.0, 299))
    np.testing.assert_allclose(jitted_replay(policy, *LOG)[1].beta, 2 * np.arange(50, 350), 1e-6)


def test_beta_bar_can_be_scaled_or_given(float64):
    build = LINEAR["LinearHTSPM"]
    beta_1 = (512 * 3) ** 0.5 * 2**-0.5 / 0.5
    given = build(widened(FEATURES), beta_bar=0.01 * 64 * 8 * 3**1.5 / beta_1**0.5)
    scaled = build(widened(FEATURES), beta_bar_scale=0.01)
    np.testing.assert_allclose(distributions(given), distributions(scaled), rtol=1e-10)


def test_the_general_form_with_the_linear_parts_is_the_linear_algorithm(float64):
    def products(round):
        centred = round.parameters - round.p[None] @ round.parameters
        return centred @ jnp.linalg.solve((centred.T * round.p[None]) @ centred, centred.T)

    constants = {"alpha": 0.6, "alpha_bar": 0.3, "beta_1": 90.0, "beta_bar": 20.0}
    from_parts = jb.HTSPM(
        6,
        1.5,
        1.0,
        **constants,
        parameters=FEATURES,
        threshold=lambda r: 0.4 * r.beta * r.q_star**-0.4 / 8,
        gamma=lambda r: 256 / 0.4**2 * 3 / r.beta**2 * r.q_star**0.8,
        estimator=lambda r, arm, loss: products(r)[arm] * loss,
        bonus=lambda r: abs(products(r)) ** 1.5 @ r.p / r.threshold**0.5,
        z=lambda r: 0.4**-0.5 * r.q_star**0.2 * 3**0.75 * (1 - r.p.max()) ** 0.5,
        w=lambda r: 3 * r.q_star**0.8 / 0.4**2,
    )
    linear = LINEAR["LinearHTSPM"](FEATURES, exploration=UNIFORM, **constants)
    np.testing.assert_allclose(distributions(from_parts), distributions(linear), rtol=1e-9)


def test_each_part_sees_the_fields_that_are_known_by_then():
    known = {}

    def watched(name):
        def part(round, *feedback):
            later = "threshold", "gamma", "p"
            known[name] = [field for field in later if getattr(round, field) is not None]
            return PARTS[name](round, *feedback)

        return part

    policy = dataclasses.replace(general(1.5, 1.0), **{name: watched(name) for name in PARTS})
    jax.eval_shape(lambda: policy.update(policy.init(), 0, 0.5))
    assert known.pop("threshold") == []
    assert known.pop("gamma") == ["threshold"]
    assert list(known.values()) == [["threshold", "gamma", "p"]] * 4


def test_an_adaptive_beta_keeps_growing_by_less_than_float32_resolves():
    policy = jb.LinearHTSPM(np.eye(2), 2.0, 1.0, beta_1=3e4)
    _, info = jitted_replay(policy, np.zeros(20_000, int), np.zeros(20_000))
    # At uniform play z = sqrt(2) and h = 2 (sqrt(2) - 1), and w / beta is negligible.
    step = 2**0.5 / 3e4 / (2 * (2**0.5 - 1))
    assert np.float32(3e4) + np.float32(step) == 3e4
    assert info.beta[-1] - 3e4 == pytest.approx(20_000 * step, rel=0.01)


def test_the_round_counter_goes_past_two_to_the_24():
    policy = jb.BonusINF(2, 2.0, 1.0)
    state, _ = jax.jit(policy.update)(policy.init()._replace(round=jnp.int32(2**30)), 0, 0.0)
    assert state.round == 2**30 + 1
    assert state.plan.beta == pytest.approx(2**15)


def test_a_bad_arm_in_compiled_code_spoils_the_state():
    policy = jb.BonusINF(2, 2.0, 1.0)
    assert not policy.is_sound(jax.jit(policy.update)(policy.init(), 2, 0.0)[0])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jb.BonusINF(3, 1.0, 1.0), r"epsilon must be in \(1, 2\], got 1.0"),
        (lambda: jb.BonusINF(3, 2.1, 1.0), "epsilon"),
        (lambda: jb.LinearHTSPM(FEATURES, np.nan, 1.0), "epsilon"),
        (lambda: jb.BonusINF(3, [1.2, 1.5], 1.0), "jb.stack"),
        (lambda: jb.BonusINF(3, "1.5", 1.0), "real numbers"),
        (lambda: jb.BonusINF(3, 1.5, 0), "sigma"),
        (lambda: jb.BonusExp2(FEATURES, 1.5, np.inf, 10), "sigma"),
        (lambda: jb.BonusINF(1, 1.5, 1.0), "at least 2 arms"),
        (lambda: jb.BonusINF(2.5, 1.5, 1.0), "whole number"),
        (lambda: jb.BonusINF(3, 1.5, 1.0, threshold_scale=0), "threshold_scale"),
        (lambda: jb.BonusINF(3, 1.5, 1.0, beta_schedule=5.0), "beta_schedule"),
        (lambda: jb.BonusINF.practical(3, 0.5, 1.0), "epsilon"),
        (lambda: jb.BonusExp2(FEATURES, 1.5, 1.0, 0), "horizon"),
        (lambda: jb.BonusExp2(FEATURES[:1], 1.5, 1.0, 10), "at least 2 arms"),
        (lambda: jb.BonusExp2(np.ones((3, 2)), 1.5, 1.0, 10), "alike"),
        (lambda: jb.LinearHTSPM([[0, 1], [np.inf, 0]], 1.5, 1.0), r"features\[1, 0\] is inf"),
        (lambda: jb.LinearHTSPM([0.0, 1.0], 1.5, 1.0), "shape"),
        (lambda: jb.LinearHTSPM(FEATURES, 1.5, 1.0, alpha=1.0), "alpha"),
        (lambda: jb.LinearHTSPM(FEATURES, 1.5, 1.0, exploration=np.ones(6)), "sum to 1"),
        (lambda: jb.LinearHTSPM(FEATURES, 1.5, 1.0, exploration=np.eye(6)[0]), "span"),
    ],
)
def test_a_bad_argument_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_a_part_of_the_wrong_shape_is_named():
    parts = PARTS | {"gamma": lambda round: round.q}
    policy = jb.HTSPM(4, 1.5, 1.0, alpha=0.5, alpha_bar=0.25, beta_1=40, beta_bar=0, **parts)
    with pytest.raises(ValueError, match="gamma must have shape"):
        jax.eval_shape(policy.init)
