"""The samplers, fed chosen bits, and the moments that they claim."""

import math
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxbandit as jb
from jaxbandit import environments as envs

FAR = np.array([1e-2, 1e-6, 1e-10, 1e-15])
ONES = 0xFFFFFFFF


class Bits(NamedTuple):
    """Stands in for `RandomBits`."""

    first: tuple
    second: tuple

    def words(self, stream=0):
        return self[stream]


def words_of(uniform, sign_bit):
    """The 64 bits that read as this number in (0, 1), with this last bit."""
    high, fraction = np.divmod(uniform * 2.0**32, 1)
    low = (fraction * 2.0**31).astype(np.uint32) << 1 | np.asarray(sign_bit, np.uint32)
    return high.astype(np.uint32), low


@jax.jit
def _sample(noise, bits):
    return noise._standard(bits)


# A grid on the samplers' inputs, with the probability of each cell. Stream 0 runs over 62 octaves
# and both signs; stream 1 is even. Each column is offset, so that errors at cell borders cancel.
_COLUMNS, _ROWS = 200, 1000
_EDGES = 2.0 ** (-62 / _ROWS * (np.arange(-1, _ROWS)[:, None] + np.arange(_COLUMNS) * 0.618034 % 1))
_EDGES = np.minimum(_EDGES, 1)
_FIRST = np.minimum((_EDGES[1:] + _EDGES[:-1]) / 2, 1 - 1e-12)
_SECOND = np.broadcast_to((np.arange(_COLUMNS) + 0.5) / _COLUMNS, (2, _ROWS, _COLUMNS))
GRID = Bits(
    words_of(np.stack([_FIRST, _FIRST]), np.arange(2)[:, None, None]), words_of(_SECOND.copy(), 0)
)
WEIGHTS = np.broadcast_to(-np.diff(_EDGES, axis=0) / (2 * _COLUMNS), _SECOND.shape)


def on_grid(noise):
    return np.asarray(_sample(noise, GRID), float)


def shares_above(values, limits):
    return np.array([WEIGHTS[values > limit].sum() for limit in limits])


# Every choice of all-zero and all-one words.
_END_WORDS = (ONES * (np.arange(16) >> np.arange(4)[:, None] & 1)).astype(np.uint32)
ENDS = Bits(tuple(_END_WORDS[:2]), tuple(_END_WORDS[2:]))


def at_ends(noise):
    # In the grid's shape, to share its compilation.
    tiled = jax.tree.map(
        lambda word: np.tile(word, WEIGHTS.size // 16).reshape(WEIGHTS.shape), ENDS
    )
    return np.asarray(_sample(noise, tiled)).ravel()[:16]


def paretos(index):
    return [
        (jb.SymmetricPareto(index), 0.0),
        (envs.Pareto(index), 1.0),
        *((envs.SkewedPareto(index, skew=skew), skew) for skew in (-1.0, 0.4)),
    ]


@pytest.mark.usefixtures("precision")
class TestSamplers:
    @pytest.mark.parametrize("index", [1.1, 1.8, 4.0])
    def test_pareto_tails(self, index):
        size = stats.lomax(index)
        for noise, skew in paretos(index):
            values = on_grid(noise) + skew * size.mean()
            for side in (1, -1):
                shares = shares_above(side * values, size.isf(FAR))
                np.testing.assert_allclose(shares, (1 + side * skew) / 2 * FAR, rtol=2e-3)

    def test_pareto_quantiles_one_by_one(self, precision):
        # These are exactly the midpoints of steps of the 63-bit uniform.
        tails = (np.array([0, 7, 2.0**20, 2.0**45]) + 0.5) * 2.0**-63
        drawn = _sample(jb.SymmetricPareto(1.1), Bits(words_of(tails, 1), None))
        rtol = 1e-5 if precision == "float32" else 1e-13
        np.testing.assert_allclose(drawn, stats.lomax(1.1).isf(tails), rtol=rtol)

    @pytest.mark.parametrize(
        ("noise", "law"),
        [
            *((jb.StudentT(df), stats.t(df)) for df in (1.1, 1.8, 30.0)),
            (jb.Gaussian(), stats.norm()),
            (envs.Stable(2.0, skew=0.5), stats.norm(scale=2**0.5)),
            *(
                (envs.LogNormal(s), stats.lognorm(s, loc=-math.exp(s * s / 2)))
                for s in (0.01, 0.5, 1.0)
            ),
        ],
        ids=lambda value: repr(value) if hasattr(value, "_standard") else "",
    )
    def test_both_tails(self, noise, law):
        # A stable law's light tails come from stream 1, where the grid is coarse.
        tails = np.array([0.3, 0.1] if isinstance(noise, envs.Stable) else [0.3, *FAR])
        values = on_grid(noise)
        np.testing.assert_allclose(shares_above(values, law.isf(tails)), tails, rtol=0.01)
        np.testing.assert_allclose(shares_above(-values, -law.ppf(tails)), tails, rtol=0.01)

    @pytest.mark.parametrize(("index", "skew"), [(1.1, 0.0), (1.1, 1.0), (1.5, -0.6), (1.8, 0.3)])
    def test_stable_body_and_tails(self, index, skew):
        values = on_grid(envs.Stable(index, skew=skew))
        body = np.array([-6.0, -2.0, -0.5, 1.0, 4.0, 30.0])
        expected = stats.levy_stable(index, skew).sf(body)
        np.testing.assert_allclose(shares_above(values, body), expected, rtol=0.01)
        # SciPy gives 0 further out, where the first term of the tail's series is all that counts.
        limits = (special.gamma(index) * math.sin(math.pi * index / 2) / math.pi / FAR[1:]) ** (
            1 / index
        )
        for side in (1, -1):
            shares = shares_above(side * values, limits)
            np.testing.assert_allclose(shares, (1 + side * skew) * FAR[1:], rtol=0.01)

    def test_all_zero_and_all_one_bits_give_finite_draws(self):
        laws = [jb.Gaussian(), envs.LogNormal(5.0), envs.RareDrop(0.05)]
        for index in (1.01, 1.1, 2.0):
            laws += [noise for noise, _ in paretos(index)] + [jb.StudentT(index)]
            laws += [envs.Stable(index, skew=skew) for skew in (-1.0, 0.0, 1.0)]
        for noise in laws:
            assert np.abs(at_ends(noise)).max() < 1e22, noise
        assert at_ends(jb.SymmetricPareto(1.1))[[0, 15]] == pytest.approx(
            [-(2 ** (64 / 1.1)), 0], 1e-5
        )

    def test_a_certain_bernoulli_loss_is_certain_on_any_bits(self):
        noise = envs.BernoulliNoise()
        for mean in (0.0, 1.0):
            assert (noise._draw_loss(ENDS, mean, 0) == mean).all()

    def test_two_point_laws_keep_rare_probabilities(self):
        loss = jax.jit(envs.SpikeNoise._draw_loss)
        for rare in FAR:
            spikes = envs.SpikeNoise(1 / rare)
            losses = np.asarray(loss(spikes, GRID, -1.0, 0))
            assert losses.min() == pytest.approx(-1 / rare)
            assert WEIGHTS[losses != 0].sum() == pytest.approx(rare, rel=2e-3, abs=0)
            drops = on_grid(envs.RareDrop(rare))
            assert [drops.min(), drops.max()] == pytest.approx([rare - 1, rare], abs=0, rel=1e-6)
            assert WEIGHTS[drops < 0].sum() == pytest.approx(rare, rel=2e-3, abs=0)


def moment(noise, mean, epsilon):
    return jb.Stochastic([mean, mean], noise).moment_bound(epsilon)


LIGHT_ENOUGH = [
    jb.SymmetricPareto(2.5, 0.7),
    envs.Pareto(2.5, 0.7),
    envs.SkewedPareto(2.5, 0.7, skew=-0.5),
    jb.StudentT(2.5, 0.7),
    jb.Gaussian(0.7),
    envs.Stable(1.7, 0.7, skew=0.8),
    envs.Stable(2.0, 0.7),
    envs.LogNormal(1.0, 0.7),
    envs.RareDrop(0.1, 0.7),
]


@pytest.mark.parametrize("noise", LIGHT_ENOUGH, ids=repr)
def test_draws_have_mean_zero_and_the_claimed_moment(noise):
    values = 0.7 * on_grid(noise)
    assert (WEIGHTS * values).sum() == pytest.approx(0, abs=2e-3)
    for mean in (-1.3, 0.0, 0.4):
        drawn = (WEIGHTS * np.abs(mean + values) ** 1.2).sum()
        assert moment(noise, mean, 1.2) == pytest.approx(drawn, rel=4e-3)


@pytest.mark.parametrize("noise", LIGHT_ENOUGH, ids=repr)
def test_faint_noise_adds_nothing_to_the_moment(noise):
    for mean in (-1e9, 1e15, 1e35, -1e150):
        assert moment(noise, mean, 1.5) == pytest.approx(abs(mean) ** 1.5, rel=1e-8)


@pytest.mark.parametrize(
    ("index", "order"), [(1.1, 1.05), (1.1, 1.0999), (1.5, 1.5 - 1e-9), (1.99, 1.2), (1.8, 1.5)]
)
def test_centred_moments_have_their_closed_forms(index, order):
    gamma = special.gamma
    lomax = gamma(order + 1) * gamma(index - order) / gamma(index)
    assert moment(jb.SymmetricPareto(index), 0, order) == pytest.approx(lomax, rel=1e-8)
    # Shifted to start at 1, the one-sided law is Pareto's own.
    plain = index / (index - order)
    assert moment(envs.Pareto(index), index / (index - 1), order) == pytest.approx(plain, rel=1e-8)
    student = gamma((order + 1) / 2) * gamma((index - order) / 2) / gamma(index / 2)
    student *= index ** (order / 2) / math.sqrt(math.pi)
    assert moment(jb.StudentT(index), 0, order) == pytest.approx(student, rel=1e-8)
    for skew in (-1.0, 0.0, 0.5, 1.0):
        slope = skew * math.tan(math.pi * index / 2)
        stable = gamma((index - order) / index) / gamma(1 - order) / math.cos(math.pi * order / 2)
        stable *= (1 + slope**2) ** (order / index / 2) * math.cos(order / index * math.atan(slope))
        assert moment(envs.Stable(index, skew=skew), 0, order) == pytest.approx(stable, rel=1e-8)


def test_second_moments_are_the_squared_mean_plus_the_variance():
    generator = np.random.default_rng(0)
    for _ in range(20):
        index, scale = 2 + 10 ** generator.uniform(-6, 4), 10 ** generator.uniform(-4, 4)
        mean, skew, spread = generator.normal(), generator.uniform(-1, 1), generator.uniform(0, 5)
        lomax = stats.lomax(index)
        variances = [
            (envs.Pareto(index, scale), lomax.var()),
            (
                envs.SkewedPareto(index, scale, skew=skew),
                lomax.var() + (1 - skew**2) * lomax.mean() ** 2,
            ),
            (jb.StudentT(index, scale), stats.t(index).var()),
            (jb.Gaussian(scale), 1),
            (envs.Stable(2, scale), 2),
            (envs.LogNormal(spread, scale), stats.lognorm(spread).var()),
        ]
        for noise, variance in variances:
            expected = mean**2 + scale**2 * variance
            assert moment(noise, mean, 2.0) == pytest.approx(expected, rel=1e-7), noise


@pytest.mark.parametrize("mean", [-30.0, -0.7, 2.0])
def test_shifted_moments_match_scipy(mean):
    laws = [
        (jb.Gaussian(), stats.norm()),
        (jb.StudentT(3.0), stats.t(3.0)),
        (envs.Pareto(3.0), stats.pareto(3.0, loc=-1.5)),
        (envs.LogNormal(0.8), stats.lognorm(0.8, loc=-math.exp(0.32))),
    ]
    for noise, law in laws:
        low, high = law.support()
        ends = np.unique(np.clip([low, -mean, 0, high], low, high))
        parts = integrate.tanhsinh(
            lambda x, law=law: np.abs(mean + x) ** 1.4 * law.pdf(x), ends[:-1], ends[1:]
        )
        assert moment(noise, mean, 1.4) == pytest.approx(parts.integral.sum(), rel=1e-7), noise


@pytest.mark.parametrize(("skew", "mean"), [(1.0, 3.0), (1.0, -3.0), (-0.3, 0.5)])
def test_a_shifted_stable_moment_matches_the_integral_on_the_real_line(skew, mean):
    index, order = 1.1, 1.09
    slope = skew * math.tan(math.pi * index / 2)

    def shortfall(t):
        """1 less the real part of the characteristic function, over t^index."""
        t = max(t, 1e-200)
        decay, half_angle = math.exp(-(t**index)), (mean * t + slope * t**index) / 2
        return (2 * decay * math.sin(half_angle) ** 2 - math.expm1(-(t**index))) / t**index

    near = integrate.quad(shortfall, 0, 1, weight="alg", wvar=(index - order - 1, 0), limit=200)[0]
    far = integrate.quad(lambda t: shortfall(t) * t ** (index - order - 1), 1, 30, limit=400)[0]
    constant = 2 / math.pi * special.gamma(order + 1) * math.sin(math.pi * order / 2)
    expected = constant * (near + far + 30**-order / order)
    assert moment(envs.Stable(index, skew=skew), mean, order) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "noise",
    [jb.SymmetricPareto(1.5), envs.Pareto(1.5), jb.StudentT(1.5), envs.Stable(1.5)],
    ids=repr,
)
def test_an_infinite_moment_is_an_error(noise):
    for epsilon in (1.5, 2.0):
        with pytest.raises(ValueError, match=r"too heavy .* below the tail index, 1\.5"):
            moment(noise, 0.0, epsilon)


def test_each_arm_has_its_own_scale():
    env = jb.Stochastic([1.0, -2.0, 0.5], jb.Gaussian([2.0, 0.0, 3.0]))
    assert env.moment_bound(2.0) == pytest.approx(0.25 + 9)
    unit = jb.Stochastic([0.0, 0.0, 0.0], jb.Gaussian())
    step = jax.jit(lambda env, arm: env.step((), 1, arm, jax.random.key(0))[1])
    draw = float(step(unit, 0))
    losses = [step(env, arm) for arm in range(3)]
    np.testing.assert_allclose(losses, [1 + 2 * draw, -2, 0.5 + 3 * draw], rtol=1e-6)
    assert jb.Stochastic([1.0, -2.0], jb.StudentT(1.1, 0.0)).moment_bound(2.0) == 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.SymmetricPareto(1.0), "tail_index must be above 1, got 1"),
        (lambda: envs.Pareto(np.inf), "tail_index must be in"),
        (lambda: jb.StudentT(0.5), "df must be above 1"),
        (lambda: jb.StudentT([2, 3]), "df must be one number"),
        (lambda: jb.Gaussian(-1.0), r"scale must be in \[0"),
        (lambda: jb.Gaussian([1.0, np.nan]), r"scale\[1\] is nan"),
        (lambda: jb.Gaussian([[1.0, 2.0]]), r"scale must have shape \[arms\]"),
        (lambda: jb.Gaussian("wide"), "scale must be made of real numbers"),
        (lambda: envs.SkewedPareto(2, skew=1.5), r"skew must be in \[-1, 1\]"),
        (lambda: envs.Stable(2.5), r"tail_index must be in \[1.01, 2\]"),
        (lambda: envs.LogNormal(0), "log_std must be in"),
        (lambda: envs.RareDrop(1.0), "probability must be in"),
        (lambda: envs.SpikeNoise(0.0), r"scale must be in \(0"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
