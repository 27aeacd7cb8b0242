import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxbandit as jb
from jaxbandit.analysis.pareto_fit import fit_excesses


@pytest.mark.parametrize(
    ("index", "level", "draw"),
    [
        (1.2, 0.95, lambda rng, index, shape: 1 + rng.pareto(index, shape)),
        (
            1.8,
            0.95,
            lambda rng, index, shape: rng.pareto(index, shape) * rng.choice([-1, 1], shape),
        ),
        (3.0, 0.8, lambda rng, index, shape: 100 + rng.pareto(index, shape)),
    ],
    ids=["Pareto", "symmetric", "shifted"],
)
def test_intervals_cover_the_index_at_the_stated_rate(index, level, draw):
    arms = 400
    tails = jb.estimate_tails(draw(np.random.default_rng(0), index, (3000, arms)), level=level)
    covered = np.mean((tails.low < index) & (index < tails.high))
    assert abs(covered - level) < 3 * np.sqrt(level * (1 - level) / arms)
    assert np.median(tails.index) == pytest.approx(index, rel=0.1)


def test_the_fit_is_scipys_and_its_ends_lose_the_right_likelihood():
    excesses = 7 * np.random.default_rng(1).pareto(1.5, 300)
    fit = fit_excesses(excesses, np.full(len(excesses), 3.0), 0.95)
    law = scipy.stats.genpareto
    shape, _, scale = best = law.fit(excesses, floc=0)
    assert (fit.tail_index, fit.theta) == pytest.approx((1 / shape, shape / scale), rel=1e-3)
    for end in (fit.low, fit.high):
        loss = law.nnlf(law.fit(excesses, f0=1 / end, floc=0), excesses) - law.nnlf(best, excesses)
        assert 2 * loss == pytest.approx(3.8415, abs=1e-3)


def test_the_suggestion_suits_the_heaviest_arm():
    losses = np.random.default_rng(2).pareto([1.6, 4.0], (100_000, 2))
    tails = jb.estimate_tails(losses)
    assert 1.3 < tails.epsilon < 1.6
    assert tails.sigma == pytest.approx(np.mean(losses[:, 0] ** tails.epsilon))
    assert "cannot prove a moment infinite" in tails.summary()
    np.testing.assert_allclose(jb.estimate_tails(5 - 1000 * losses).index, tails.index, rtol=1e-4)


def test_the_fit_moves_past_a_cluster_to_the_tail_beyond():
    rng = np.random.default_rng(5)
    slow = rng.random((60_000, 2)) < 0.01
    losses = np.where(slow, 20 * (1 + rng.pareto(3.0, slow.shape)), rng.exponential(1, slow.shape))
    tails = jb.estimate_tails(losses)
    assert ((tails.low < 3) & (tails.high > 3)).all()
    assert "For 2 arm(s) the index changes" in tails.summary()
    assert (jb.estimate_tails(losses, tail_size=1500).high < 1.5).all()


def test_light_flat_and_very_heavy_tails():
    rng = np.random.default_rng(3)
    columns = {"even": rng.random(5000), "coin": rng.integers(2, size=5000), "flat": np.ones(5000)}
    tails = jb.estimate_tails(columns, columns=list(columns))
    np.testing.assert_array_equal(tails.index, [np.inf, np.nan, np.nan])
    assert tails.epsilon == 2
    assert "2 arm(s) have too few" in tails.summary()
    tails = jb.estimate_tails(rng.pareto(0.5, (5000, 2)))
    assert tails.epsilon == 1.1
    assert "may be too high" in tails.summary()


@pytest.mark.parametrize("rows", [1, 2, 2000])
def test_the_plot_keeps_names_as_text(rows):
    table = jb.Table(("$\\nonsense$", "_b"), np.random.default_rng(4).pareto(1.5, (rows, 2)))
    figure = Figure()
    legend = jb.estimate_tails(table).plot(figure.subplots()).get_legend()
    figure.draw_without_rendering()
    assert {text.get_text().split()[0] for text in legend.get_texts()} == {"\\$\\nonsense\\$", "_b"}


@pytest.mark.parametrize("options", [{"level": 95}, {"tail_size": 5}, {"tail_size": 100}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jb.estimate_tails(np.ones((100, 2)), **options)


def test_a_logs_propensities_undo_its_bias_in_the_tail():
    rng = np.random.default_rng(5)
    losses = 1 + rng.pareto(1.5, 400_000)
    propensities = losses**-0.75
    log = {"arm": rng.integers(2, size=len(losses)), "loss": losses, "propensity": propensities}
    seen = rng.random(len(losses)) < propensities
    log = {name: column[seen] for name, column in log.items()}
    table = jb.read_table(log, quiet=True)
    tails = jb.estimate_tails(table, level=0.99)
    assert ((tails.low < 1.5) & (tails.high > 1.5)).all()
    environment = jb.environments.Empirical(table.samples, table.weights)
    assert tails.sigma == pytest.approx(environment.moment_bound(tails.epsilon))
    assert (jb.estimate_tails(jb.read_table(log, exclude="propensity", quiet=True)).low > 1.8).all()


def test_a_pile_at_a_timeout_is_pointed_out():
    rng = np.random.default_rng(6)
    runtimes = rng.pareto(1.0, (1000, 2))
    capped = np.minimum(runtimes, [30, np.inf])
    share = np.mean(runtimes[:, 0] > 29.7)
    assert f"timeout: {share:.1%} of column 1 at 30." in jb.estimate_tails(capped).summary()
    assert "timeout" in jb.estimate_tails(capped + rng.uniform(0, 0.05, (1000, 2))).summary()
    draws = rng.random((1000, 2)), rng.integers(30, size=(1000, 2)), rng.integers(2, size=(1000, 2))
    for losses in (runtimes, -runtimes, 1000 + draws[0], *draws):
        assert "timeout" not in jb.estimate_tails(losses).summary()
