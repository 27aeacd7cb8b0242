"""Plots, tables and labels, on results that are written down instead of simulated."""

import dataclasses
import html
import itertools
import re
import shutil
import subprocess
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxbandit as jb
from jaxbandit.results import rates
from jaxbandit.results.description import describe

ROUNDS = np.array([1, 10, 100, 1000])
SPREAD = np.array([0.9, 1.0, 1.1])
POLICY, ENV = jb.BonusINF(3, 1.5, 1.0), jb.Stochastic([0.0, 0.5, 0.5])


def made(regret=lambda t, **label: t, /, played=POLICY, **axes):
    """Three runs, at 90%, 100% and 110% of regret(rounds, **label)."""
    labels = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    curves = np.array([np.outer(SPREAD, regret(ROUNDS, **label)) for label in labels])
    instance = {"policy": describe(played), "environment": describe(ENV), "stream": 0}
    config = {"runs": 3, "seed": 0, "precision": "float32", "instances": [instance] * len(labels)}
    failed_at = np.zeros((len(labels), 3), int)
    return jb.Result(ROUNDS, curves, failed_at, np.arange(3), {}, tuple(labels), config, {})


def by_gap(t, policy="a", gap=1.0, **others):
    return {"a": 1, "b": 2}[policy] * t**0.5 / gap


def legend(owner):
    owner.figure.draw_without_rendering()
    shown = owner.get_legend() or owner.figure.legends[0]
    return [text.get_text() for text in shown.get_texts()]


def test_the_final_regret_is_drawn_against_an_axis_in_its_order():
    ax = made(by_gap, gap=[0.4, 0.1, 0.2], policy="ab").plot(Figure(), x="gap", band="interval")
    assert (legend(ax), ax.get_xlabel()) == (["a", "b"], "gap")
    gaps, means = ax.lines[1].get_data()
    np.testing.assert_allclose([gaps, means], [[0.1, 0.2, 0.4], 2 * 1000**0.5 / gaps])
    top = scipy.stats.ttest_1samp(SPREAD * means[0], 0).confidence_interval().high
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)


def test_an_axis_of_names_keeps_its_names():
    ax = made(by_gap, policy="ba", gap=[1.0, 2.0]).plot(Figure(), x="policy")
    assert legend(ax) == ["gap=1", "gap=2"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["b", "a"]


def test_a_large_sweep_gets_panels_unless_it_is_told_otherwise():
    result = made(by_gap, policy="ab", gap=[1.0, 2.0, 4.0], size=[5, 6])
    panels = result.plot(Figure()).figure.axes
    assert [ax.get_title() for ax in panels] == ["gap=1", "gap=2", "gap=4"]
    assert legend(panels[0]) == ["a, size=5", "a, size=6", "b, size=5", "b, size=6"]
    np.testing.assert_allclose(panels[2].lines[2].get_ydata(), 2 * ROUNDS**0.5 / 4)
    assert len(result.plot(Figure(), panels=()).lines) == 12
    assert len(result.plot(Figure(), x="gap", panels="size").figure.axes) == 2


def test_panels_share_a_scale_unless_their_units_seem_to_differ():
    def limits(gaps, **options):
        figure = made(by_gap, gap=gaps).plot(Figure(), panels="gap", **options).figure
        figure.draw_without_rendering()
        return {ax.get_ylim() for ax in figure.axes}, figure.get_supxlabel()

    ((_, top),), note = limits([10.0, 1.0, 5.0])
    assert (top > 1.1 * 1000**0.5, note) == (True, "")
    for apart, note in (limits([1.0, 1000.0]), limits([1.0, 2.0], share_scale=False)):
        assert (len(apart), note) == (2, "Each panel has its own scale of regret.")
    for options in ({"share_scale": True}, {"scale": "loglog"}):
        ((bottom, top),), _ = limits([1.0, 1000.0], **options)
        assert bottom < 1e-3 < 1000**0.5 < top


def test_numbers_and_names_on_one_axes_keep_their_own_ticks():
    named, numbered = made(gap=[10, 20, "widest"]), made(gap=[1, 20])
    ax = numbered.plot(named.plot(Figure(), x="gap"), x="gap")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["10", "20", "widest", "1"]
    assert ax.lines[1].get_xydata()[:, 0].tolist() == [3, 1]
    with pytest.raises(ValueError, match="round cannot go on these axes"):
        numbered.plot(ax)
    with pytest.raises(ValueError, match="gap cannot go on these axes"):
        named.plot(numbered.plot(Figure(), x="gap"), x="gap")


def test_curves_of_other_horizons_and_axes_say_so():
    ax = made(gap=[1, 2]).plot(Figure(), x="gap")
    dataclasses.replace(made(size=[1, 2]), rounds=2 * ROUNDS).plot(ax, x="size")
    assert legend(ax) == ["BonusINF, after 1,000 rounds", "BonusINF, after 2,000 rounds"]
    assert (ax.get_xlabel(), "rounds" in ax.get_ylabel()) == ("gap or size", False)


def test_a_short_log_axis_is_marked_at_its_values():
    ax = made(size=[300, 1000, 3000]).plot(Figure(), x="size", scale="loglog")
    assert [text.get_text() for text in ax.get_xticklabels(which="both")] == ["300", "1000", "3000"]
    made(size=[10**power for power in range(8)]).plot(ax, x="size", scale="loglog")
    assert 1e6 in ax.get_xticks()


def test_slopes_are_those_of_the_power_laws():
    result = made(lambda t, gap: np.minimum(t, 3 * t**0.5) / gap, gap=[1.0, 2.0])
    assert legend(result.select(gap=1).plot(Figure(), slope=True)) == [
        "BonusINF, gap=1 (slope 0.50)"
    ]
    assert legend(result.plot(Figure(), x="gap", slope=True)) == ["BonusINF (slope -1.00)"]


@pytest.mark.parametrize(
    ("policy", "bound", "shape"),
    [
        (POLICY, True, ROUNDS ** (2 / 3)),
        (POLICY, "stochastic", np.log(ROUNDS)),
        (jb.BonusExp2(np.eye(3), 1.25, 1.0, 1000), "worst-case", ROUNDS**0.8),
    ],
)
def test_the_bound_has_the_papers_shape_and_touches_from_above(policy, bound, shape):
    ax = made(played=policy, gap=[1]).plot(Figure(), bound=bound)
    np.testing.assert_allclose(ax.lines[1].get_ydata()[1:], 1000 * shape[1:] / shape[-1])
    assert "order only" in legend(ax)[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x": "gaps"}, "no axis 'gaps'"),
        ({"x": "gap", "panels": "gap"}, "both x and"),
        ({"x": "gap", "slope": True}, "positive numbers"),
        ({"panels": "gap"}, "whole figure"),
        ({"bound": True}, "no worst-case bound"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(options, cause):
    with pytest.raises(ValueError, match=cause):
        made(played=jb.baselines.Uniform(3), gap=[0, 1]).plot(Figure().subplots(), **options)


def test_every_curve_has_a_name_and_a_look_of_its_own():
    names = [f"policy {number}" for number in range(45)]
    ax = made(policy=names).plot(Figure(layout="constrained"), band="none")
    assert legend(ax) == names
    assert len({(each.get_color(), each.get_ls(), each.get_marker()) for each in ax.lines}) == 45
    assert len({each.get_marker() for each in ax.lines[:10]}) == 10
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1


def test_selections_on_one_axes_are_told_apart():
    result, ax = made(policy="ab", gap=[1, 2]), Figure().subplots()
    for policy in "ab":
        result.select(policy=policy).plot(ax)
    for _ in range(2):
        result.select(policy="a").select(gap=2).plot(ax, label="again")
    assert legend(ax) == ["a, gap=1", "a, gap=2", "b, gap=1", "b, gap=2", "again", "again (2)"]
    assert "b, gap=2" in result.select(gap=2, policy="b").summary()


def test_formulas_are_drawn_and_prices_are_not():
    ax = made(policy=[r"$\epsilon = 1$", "$5 to $10", r"$\nosuch$", "_x"]).plot(Figure())
    assert legend(ax) == [r"$\epsilon = 1$", r"\$5 to \$10", r"\$\nosuch\$", " _x"]


def test_a_value_is_selected_as_it_is_printed():
    gaps = [float(np.float32(0.2)), 10**-1.5, 1 + 1e-6, 1 + 2e-6]
    result = made(by_gap, gap=gaps)
    printed = re.findall(r"gap=(\S+)", result.summary())
    for gap, text in zip(gaps, printed, strict=True):
        for wanted in (gap, float(text), jnp.float32(gap)):
            assert result.select(gap=wanted).mean()[0] == pytest.approx(1 / gap, rel=1e-12)
    with pytest.raises(ValueError, match="no instance"):
        result.select(gap=1)


def test_differences_pair_namesakes():
    one = made(by_gap, policy="ab", gap=[1.0, 2.0])
    assert not one.difference(made(by_gap, gap=[2.0, 1.0], policy="ba")).mean.any()
    against_a = one.difference(one.select(policy="a")).mean[:, 0]
    np.testing.assert_allclose(against_a, [0, 0, 1, 0.5])
    for other in (made(policy="ab", gap=[1.0, 3.0]), made(size=[1, 2, 3, 4])):
        with pytest.raises(ValueError, match="by their labels"):
            one.difference(other)


def test_the_latex_table_has_intervals_and_each_settings_best_in_bold():
    result = made(
        lambda t, policy, gap: t * (gap if policy == "a" else -gap + 3), policy="ab", gap=[1, 2]
    )
    # Student's 95% margin for three runs is 4.303 * 10% / sqrt(3) = 24.8%.
    assert result.to_latex().splitlines()[1:] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"gap & a & b \\",
        r"\midrule",
        r"1 & \textbf{1,000} $\pm$ 248 & 2,000 $\pm$ 497 \\",
        r"2 & 2,000 $\pm$ 497 & \textbf{1,000} $\pm$ 248 \\",
        r"\bottomrule",
        r"\multicolumn{3}{l}{\footnotesize Regret against each run's best arm.} \\",
        r"\end{tabular}",
    ]
    assert r"policy & gap=1 & gap=2 \\" in result.to_latex(columns="gap")
    result.regret[0, 0] = np.nan
    assert r"1 & failed & \textbf{2,000}" in result.to_latex()


@pytest.mark.parametrize("differs", ["stream", "delay", "comparator"])
def test_an_easier_problem_is_not_bold(differs):
    result = made(by_gap, gap=[1.0, 2.0])
    assert r"\textbf" in result.to_latex()
    first, second = result.config["instances"]
    result.config["instances"] = [
        first,
        second | {differs: {"comparator": "round"}.get(differs, 1)},
    ]
    assert r"\textbf" not in result.to_latex()


def test_formulas_reach_latex_when_asked_for():
    result = made(policy=[r"a_b, $\epsilon_1$", "$5 to $10"], **{r"$\Delta$": [1]})
    assert r"$\Delta$ & a\_b, $\epsilon_1$ & \$5 to \$10 \\" in result.to_latex(formulas=True)
    assert r"\epsilon" not in result.to_latex()


AWKWARD = ["50% & $5_#", r"\input{x}", "[a]", "*b", "<i>~^|--", "\u03b5=1 \u0394 caf\u00e9"]


def test_labels_stay_text_in_a_notebook():
    page = ElementTree.fromstring(f"<div>{made(policy=AWKWARD)._repr_html_()}</div>")
    rows = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    assert [row[:2] for row in rows[1:]] == [[name, "1,000"] for name in AWKWARD]


def test_labels_stay_text_in_latex(tmp_path):
    table = made(policy=AWKWARD).to_latex()
    assert r"50\% \& \$5\_\# &" in table
    assert r"\textbackslash{}input\{x\} &" in table
    if shutil.which("pdflatex"):
        preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        (tmp_path / "t.tex").write_text(f"{preamble}\n{table}\\end{{document}}", "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)


WORDS = {
    "average": "against the best arm on average",
    "run": "against each run's best arm",
    "round": "against each round's best arm",
}


def measured(*comparators):
    result = made(by_gap, policy="ab"[: len(comparators)], gap=[1.0])
    pairs = zip(result.config["instances"], comparators, strict=True)
    instances = [instance | {"comparator": each} for instance, each in pairs]
    return dataclasses.replace(result, config=result.config | {"instances": instances})


@pytest.mark.parametrize("comparator", WORDS)
def test_the_comparator_is_shown_wherever_regret_is(comparator):
    result = measured(comparator, comparator)
    for text in (
        str(result).splitlines()[0],
        html.unescape(result._repr_html_()),
        result.to_latex().partition("\n")[2],  # Its first line is only a comment.
        result.plot(Figure()).get_ylabel(),
        result.plot(Figure(), x="gap").get_ylabel(),
    ):
        assert [each for each, words in WORDS.items() if words in text] == [comparator]


def test_different_comparators_in_one_table_or_plot_are_told_apart():
    mixed = measured("run", "average")
    assert [line.split()[-1] for line in str(mixed).splitlines()[1:]] == [
        "comparator",
        "run",
        "average",
    ]
    rows = mixed.to_latex().splitlines()
    assert [r"\dag" in cell for cell in rows[5].split("&")] == [False, False, True]
    assert rf"\dag{{}} Regret {WORDS['average']}" in rows[-2]
    assert legend(mixed.plot(Figure(), x="gap")) == [f"a, {WORDS['run']}", f"b, {WORDS['average']}"]

    ax = measured("run").plot(Figure(), label="a")
    measured("round").plot(ax, label="a")
    assert [entry.rpartition(", ")[2] for entry in legend(ax)] == [WORDS["run"], WORDS["round"]]
    assert ax.get_ylabel() == "Regret"


def test_regrets_against_different_comparators_are_not_paired():
    mixed = measured("run", "round")
    assert not mixed.difference(mixed).mean.any()
    for other in (measured("run", "run"), mixed.select(policy="a", gap=1)):
        for pair in ((mixed, other), (other, mixed)):
            with pytest.raises(ValueError, match="same comparator"):
                jb.Result.difference(*pair)

    # Fixed means have one regret, so they can be set against an adversary's, whatever its default.
    attacked, drifting = measured("average"), measured("run")
    attacked.config["instances"][0]["environment"] = {"type": "Punisher"}
    drifting.config["instances"][0]["environment"] = {"type": "Switching"}
    assert not attacked.difference(measured("run")).mean.any()
    with pytest.raises(ValueError, match="same comparator"):
        attacked.difference(drifting)


def test_an_axis_called_instance_is_paired_by_its_labels():
    one, other = (
        made(lambda t, instance: t * instance, instance=order) for order in ([0, 1], [1, 0])
    )
    assert not one.difference(other).mean.any()
    with pytest.raises(ValueError, match="by their labels"):
        one.difference(made(instance=[5, 6]))


def test_only_the_papers_algorithms_have_bounds_and_only_fixed_gaps_the_stochastic_one():
    def bound(policy, env, regime="stochastic"):
        return rates.of({"policy": describe(policy), "environment": describe(env)}, ROUNDS, regime)

    means, kinds = [0.0, 0.5, 0.5], jb.environments
    for env in (ENV, kinds.Bernoulli(means), kinds.StochasticallyConstrained(means)):
        # Two arms, each with (sigma / gap)^(1 / (epsilon - 1)) = 4.
        np.testing.assert_allclose(bound(POLICY, env), 8 * np.log(ROUNDS))
    for env in (kinds.TwoPoint(means, 1.5, 1.0), kinds.NegativeTail(means, 10.0, 0.01)):
        np.testing.assert_allclose(env.mean_losses((), 1), means)
        np.testing.assert_allclose(bound(POLICY, env), 8 * np.log(ROUNDS))
    for env in (kinds.Punisher(means, 0.5), kinds.Switching([means, means[::-1]], 5)):
        assert np.isnan(bound(POLICY, env)).all()
    exp2 = jb.BonusExp2(np.eye(3), 1.5, 1.0, 1000)
    assert np.isnan(bound(exp2, ENV)).all()
    assert np.isfinite(bound(exp2, ENV, "worst-case")).all()
    for policy in (jb.AutoINF(3), jb.baselines.HTINF(3, 1.5, 1.0)):
        assert np.isnan(bound(policy, ENV, "worst-case")).all()
