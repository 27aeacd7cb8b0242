"""LinUCB, LinTS and SquareCB against their rules, written plainly in NumPy."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxbandit as jb
from jaxbandit.baselines import LinTS, LinUCB, SquareCB

ARMS, DIMENSION, ROUNDS, RIDGE = 4, 3, 150, 0.7
FORMS = "shared_dimension", "feature_dimension"


def history(form):
    generator = np.random.default_rng(0)
    is_shared = form == "shared_dimension"
    x = generator.normal(size=(ROUNDS, DIMENSION) if is_shared else (ROUNDS, ARMS, DIMENSION))
    arms, losses = generator.integers(ARMS, size=ROUNDS), generator.normal(size=ROUNDS)
    available = (generator.random((ROUNDS, ARMS)) < 0.7) | (np.arange(ARMS) == arms[:, None])
    contexts = jb.Context(**{"shared" if is_shared else "features": x}, available=available)
    return contexts, arms, losses


def posteriors(contexts, arms, losses, intercept):
    """Each round's mean and covariance of the arms' losses. A model an arm is one on blocks."""
    x = contexts.features if contexts.shared is None else contexts.shared
    if intercept:
        x = np.concatenate([x, np.ones_like(x[..., :1])], -1)
    if contexts.shared is not None:
        x = np.array([np.kron(np.eye(ARMS), row) for row in x])
    a, b = RIDGE * np.eye(x.shape[-1]), np.zeros(x.shape[-1])
    for rows, arm, loss in zip(x, arms, losses, strict=True):
        yield rows @ np.linalg.solve(a, b), rows @ np.linalg.solve(a, rows.T)
        a, b = a + np.outer(rows[arm], rows[arm]), b + loss * rows[arm]


def replay(policy, look, contexts, arms, losses):
    def step(state, row):
        context, arm, loss = row
        return policy.update(state, arm, loss, context)[0], look(state, context)

    return jax.jit(lambda *rows: jax.lax.scan(step, policy.init(), rows))(contexts, arms, losses)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_lin_ucb_plays_the_least_lower_bound(form, intercept):
    policy = LinUCB(ARMS, **{form: DIMENSION}, alpha=1.3, ridge=RIDGE, intercept=intercept)
    played = history(form)
    _, found = replay(policy, policy.probabilities, *played)
    expected = [
        np.where(available, mean - 1.3 * np.diag(covariance) ** 0.5, np.inf).argmin()
        for available, (mean, covariance) in zip(
            played[0].available, posteriors(*played, intercept), strict=True
        )
    ]
    np.testing.assert_array_equal(found, np.eye(ARMS)[expected])


@pytest.mark.parametrize("form", FORMS)
def test_square_cb_weights_by_inverse_gaps(form):
    policy, played = SquareCB(ARMS, **{form: DIMENSION}, ridge=RIDGE), history(form)
    _, found = replay(policy, policy.probabilities, *played)
    for seen, (mean, _) in enumerate(posteriors(*played, False)):
        available = played[0].available[seen]
        mean = np.where(available, mean, np.inf)
        p = available / (
            available.sum() + np.nan_to_num(10 * seen**0.5 * np.minimum(mean - mean.min(), 1e9))
        )
        p[mean.argmin()] += 1 - p.sum()
        np.testing.assert_allclose(found[seen], p, atol=1e-4)


def test_square_cb_gives_a_worked_example():
    policy = SquareCB(3, feature_dimension=1)
    state = policy.init()._replace(theta=np.ones((1, 1)), seen=np.int32(1))
    p = policy.probabilities(state, jb.Context(features=[[0.1], [0.3], [0.6]]))
    np.testing.assert_allclose(p, [0.675, 0.2, 0.125], rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_lin_ts_draws_from_the_posterior(form):
    policy, draws = LinTS(ARMS, **{form: DIMENSION}, ridge=RIDGE, posterior_scale=2.0), 20_000
    contexts, arms, losses = history(form)
    before = jax.tree.map(lambda rows: rows[:-1], (contexts, arms, losses))
    state, _ = replay(policy, lambda *_: None, *before)
    last = jax.tree.map(lambda rows: rows[-1], contexts)._replace(available=np.arange(ARMS) > 0)
    keys = jax.random.split(jax.random.key(0), draws)
    found = jax.jit(jax.vmap(lambda key: policy.select(state, key, last)))(keys)
    *_, (mean, covariance) = posteriors(contexts, arms, losses, False)
    law = scipy.stats.multivariate_normal(mean, 4 * covariance, allow_singular=True)
    expected = 1 + law.rvs(draws, random_state=0)[:, 1:].argmin(1)
    shares = [np.bincount(each, minlength=ARMS) / draws for each in (found, expected)]
    assert shares[0][0] == 0
    np.testing.assert_allclose(*shares, atol=0.02)


@pytest.mark.parametrize("cls", [LinUCB, LinTS, SquareCB])
def test_the_contract_holds_among_sleeping_arms(cls):
    context = jb.Context(shared=np.zeros(DIMENSION), available=np.ones(ARMS, bool))
    jb.testing.check_policy(cls(ARMS, shared_dimension=DIMENSION), context=context)


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (LinUCB, "alpha", -1),
        (LinUCB, "ridge", 0),
        (LinUCB, "intercept", "no"),
        (LinTS, "posterior_scale", 0),
        (SquareCB, "gamma_scale", np.nan),
    ],
)
def test_a_bad_argument_is_refused_by_name(cls, name, value):
    with pytest.raises(ValueError, match=name):
        cls(ARMS, shared_dimension=DIMENSION, **{name: value})
