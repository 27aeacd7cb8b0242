"""AutoLinear against a plain transcription, in other units, and on awkward losses and features."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.regression import Regression, inverse_root

ARMS, DIMENSION, ROUNDS = 3, 4, 1500
FORMS = "shared", "features"


def build(form):
    return jb.AutoLinear(ARMS, **{f"{form.rstrip('s')}_dimension": DIMENSION})


def problem(form):
    """Features, each round's means, and heavy-tailed noise."""
    generator = np.random.default_rng(1)
    x = generator.normal(size=(ROUNDS, *[ARMS] * (form == "features"), DIMENSION))
    x[..., -1] = generator.random(x.shape[:-1]) < 0.1
    theta = generator.normal(size=(2, *[ARMS] * (form == "shared")))
    return x, x[..., :2] @ theta, 0.3 * generator.standard_t(1.8, (ROUNDS, 1))


@functools.partial(jax.jit, static_argnums=0)
def play(form, x, losses, forced):
    """The last state, and each round's p and arm. The policy chooses where `forced` is -1."""
    policy = build(form)

    def step(state, row):
        x, losses, arm, key = row
        context = jb.Context(**{form: x})
        arm = jnp.where(arm < 0, policy.select(state, key, context), arm)
        after, _ = policy.update(state, arm, losses[arm], context)
        return after, (policy.probabilities(state, context), arm)

    keys = jax.random.split(jax.random.key(0), ROUNDS)
    return jax.lax.scan(step, policy.init(), (x, losses, forced, keys))


def late_regret(form, x, losses, means):
    """In the last third of the rounds, as a share of uniform play's."""
    state, (p, _) = play(form, x, losses, np.full(ROUNDS, -1))
    assert state.sound
    assert (p > 0).all()
    gaps = (means - means.min(1, keepdims=True))[-ROUNDS // 3 :]
    return (p[-ROUNDS // 3 :] * gaps).sum() / gaps.mean(1).sum()


def transcription(form, x, losses, arms):
    """The rule of docs/auto-linear.md, solved from the whole history in each round."""
    count = ARMS if form == "shared" else 1
    rows, targets, errors = ([[] for _ in range(count)] for _ in range(3))
    seen, origin = [], 0.0

    def fit(model, at, leader=None):
        """The prediction, and the leverage of it or of its difference from the leader's."""
        n = len(rows[model])
        if not n:
            return origin, 1e6
        centre, level = np.mean(rows[model], 0), np.mean(targets[model])
        z = np.array(rows[model]) - centre
        gram = z.T @ z
        scale = np.maximum(np.diag(gram), 1e-35) ** -0.5
        inverse = np.linalg.inv(gram * np.outer(scale, scale) + (1 / n + 1e-5) * np.eye(DIMENSION))
        slopes = scale * (inverse @ (scale * (z.T @ (np.array(targets[model]) - level))))
        apart = scale * (at - (centre if leader is None else leader))
        leverage = apart @ inverse @ apart + (leader is None) / n
        return level + slopes @ (at - centre), min(leverage, 1e6)

    for t, (shown, row, arm) in enumerate(zip(x, losses, arms, strict=True), 1):
        pooled = sum(map(sum, errors)) / max(sum(map(len, errors)), 1)
        noise = np.array([(sum(own) + 16 * pooled) / (len(own) + 16) for own in errors])
        places = [(a, shown) if form == "shared" else (0, shown[a]) for a in range(ARMS)]
        predicted, leverage = np.array([fit(*place) for place in places]).T
        best = predicted.argmin()
        if form == "shared":
            variance = noise * leverage + noise[best] * leverage[best]
        else:
            variance = noise * [fit(0, each, shown[best])[1] for each in shown]
        z_squared = (predicted - predicted[best]) ** 2 / np.maximum(variance, 1e-35)
        weights = np.maximum((1 / (1 + z_squared)) ** 6, 1 / (4 * ARMS * t**0.5))
        yield weights / weights.sum()

        seen = sorted([*seen, row[arm]])
        if t >= 3:
            (model, at), origin = places[arm], seen[1] if t == 3 else origin
            guess, loss = np.clip([fit(model, at)[0], row[arm]], seen[1], seen[-2])
            if noise[model] > 0:
                reach = (noise[model] * (1 + leverage[arm])) ** 0.5
                reach *= (len(rows[model]) + 16) ** (1 / 3)
                loss = np.clip(loss, guess - reach, guess + reach)
            rows[model].append(at)
            targets[model].append(loss)
            errors[model].append((loss - guess) ** 2)


@pytest.mark.parametrize("form", FORMS)
def test_it_follows_its_rule(form):
    x, means, noise = problem(form)
    _, (p, arms) = play(form, x, means + noise, np.full(ROUNDS, -1))
    expected = list(transcription(form, x[:400], (means + noise)[:400], np.array(arms[:400])))
    np.testing.assert_allclose(p[:400], expected, atol=2e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("unit", "level", "units", "levels"),
    [(1e9, 0, 1, 0), (1e-9, 0, 1, 0), (3, -200, 1, 0), (1, 0, [1e-9, 7, 1e9, 1e4], [0, 300, 0, 0])],
)
def test_no_unit_or_level_matters(form, unit, level, units, levels):
    x, means, noise = problem(form)
    _, (p, arms) = play(form, x, means + noise, np.full(ROUNDS, -1))
    _, (other, _) = play(form, x * units + levels, (means + noise) * unit + level, np.int64(arms))
    np.testing.assert_allclose(other, p, atol=5e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wild", [1e9, -1e9])
@pytest.mark.parametrize("round", [0, 1, 2, 3, 6, 200])
def test_one_wild_loss_does_no_harm(form, wild, round):
    x, means, noise = problem(form)
    noise[round] = wild
    assert late_regret(form, x, means + noise, means) < 0.05


@pytest.mark.parametrize("form", FORMS)
def test_constant_losses_are_played_uniformly_and_it_learns_when_they_end(form):
    x, means, noise = problem(form)
    state, (p, _) = play(form, x, np.full_like(means, 7.3), np.full(ROUNDS, -1))
    assert state.sound
    np.testing.assert_allclose(p, 1 / ARMS, rtol=1e-6)
    losses = np.where(np.arange(ROUNDS)[:, None] < 50, 0, means + noise)
    assert late_regret(form, x, losses, means) < 0.1


def test_it_finds_the_best_of_arms_that_never_vary():
    x, means, _ = problem("shared")
    means = np.ones_like(means) * [2, 3, 1]
    assert late_regret("shared", x, means, means) < 0.02


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("extra", [lambda x: (x[..., 0], x[..., :2].sum(-1)), lambda x: (0, 5)])
def test_features_may_be_dependent_or_constant(form, extra):
    x, means, noise = problem(form)
    x[..., 2], x[..., 3] = extra(x)
    assert late_regret(form, x, means + noise, means) < 0.05


def test_the_regression_still_learns_in_float32_after_a_hundred_million_samples():
    old, new, mixing = 10**8, 200_000, np.array([[1.0, 0, 1], [0, 1, 1]])
    gram = mixing.T @ mixing
    products = CompensatedSum.of(old * np.vstack([gram, np.zeros(3)]))
    start = Regression.empty(3)._replace(samples=np.int32(old), products=products)
    x = np.random.default_rng(0).normal(size=(new, 2)) @ mixing

    def step(fit, x):
        return fit.added(x, 5 + x[0], 1.0, 1e-5), None

    fit, _ = jax.lax.scan(step, start, x)
    assert fit.predict(mixing[0]) == pytest.approx(6 * new / (old + new), rel=0.01)
    assert fit.leverage(mixing[0]) == pytest.approx(2 / old, rel=0.02)


def test_the_inverse_root_is_that_of_cholesky():
    matrix = np.cov(np.random.default_rng(0).normal(size=(5, 20)))
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(inverse_root(jnp.asarray(matrix)), expected, atol=1e-5)


def test_it_beats_lin_ucb_under_heavy_tails_with_late_losses_and_sleeping_arms():
    noises = [jb.environments.SkewedPareto(1.5, 0.5, skew=skew) for skew in (-1.0, 0.0, 1.0)]
    arms = [jb.environments.ChangingArms(8, np.full(DIMENSION, 0.25), noise) for noise in noises]
    env = jb.stack([jb.environments.Sleeping(each, 0.8) for each in arms])
    ours, theirs = (
        jb.simulate(cls(8, feature_dimension=DIMENSION), env, 4000, runs=64, delay=3).mean()[:, -1]
        for cls in (jb.AutoLinear, jb.baselines.LinUCB)
    )
    assert (ours < 0.75 * theirs).all(), ours / theirs


def test_the_contract_holds_among_sleeping_arms():
    context = jb.Context(shared=np.zeros(DIMENSION), available=np.ones(ARMS, bool))
    jb.testing.check_policy(build("shared"), context=context)


@pytest.mark.parametrize("round", [0, 700])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_loss_or_feature_marks_the_run(round, bad):
    for part in range(2):
        given = problem("shared")[:2]
        given[part][round] = bad
        assert not play("shared", *given, np.zeros(ROUNDS, int))[0].sound


def test_bad_sizes_are_refused_in_words():
    for sizes in ({}, {"shared_dimension": 2, "feature_dimension": 2}):
        with pytest.raises(ValueError, match="exactly one of shared_dimension"):
            jb.AutoLinear(3, **sizes)
    policy = build("shared")
    for state, context, words in [
        (policy.init(), jb.Context(shared=[1.0]), "with 4 features, but it has 1"),
        (policy.init(), jb.Context(features=np.eye(3)), "build it with feature_dimension=3"),
        (build("features").init(), jb.Context(shared=np.ones(4)), "its own init"),
    ]:
        with pytest.raises(ValueError, match=words):
            policy.probabilities(state, context)
