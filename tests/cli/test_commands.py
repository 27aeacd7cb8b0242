import io
import os
import signal
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image

import jaxbandit as jb
from jaxbandit.analysis import catalogue
from jaxbandit.cli import run
from jaxbandit.cli.experiment_file import read_experiment
from jaxbandit.cli.listing import as_markdown
from jaxbandit.cli.main import main
from jaxbandit.cli.toml_text import read_toml
from tests.test_docs import ROOT, examples

SAMPLE = Path(__file__).parent / "samples" / "experiment-1.toml"
SHORT = ["--horizon", "1e2", "--runs", "4"]
UNIFORM = """
horizon = 100
runs = 4
[environments.Stochastic]
means = [0.0, 1.0]
[policies.Uniform]
"""


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def error_line(capsys, *arguments):
    capsys.readouterr()
    assert main(arguments) != 0
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_run_equals_the_same_sweep_in_python_and_overwrites_only_when_asked(capsys):
    assert main(["run", str(SAMPLE), *SHORT]) == 0
    folder = Path("results/experiment-1")
    assert {path.name for path in folder.iterdir()} == {"result.npz", "regret.csv", "regret.png"}

    def builder(**knobs):
        return lambda env, epsilon: jb.BonusINF(3, epsilon, env.moment_bound(epsilon), **knobs)

    expected = jb.sweep(
        {"BonusINF": builder(), "bold": builder(threshold_scale=16)},
        lambda gap: jb.Stochastic([0, gap, gap], jb.SymmetricPareto(1.8, 0.2)),
        {"epsilon": [1.3, 1.6], "gap": [0.2, 0.4]},
        horizon=100,
        runs=4,
    )
    result = jb.load(folder / "result.npz")
    assert result.labels == expected.labels
    np.testing.assert_array_equal(result.regret, expected.regret)

    assert "--overwrite" in error_line(capsys, "run", str(SAMPLE), *SHORT, "--seed", "1")
    assert jb.load(folder / "result.npz").config["seed"] == 0
    assert main(["run", str(SAMPLE), *SHORT, "--seed", "1", "--overwrite"]) == 0
    assert jb.load(folder / "result.npz").config["seed"] == 1

    plot = "plot", str(folder), "--select", "gap=0.4", "--scale", "logx", "--out", "gap.pdf"
    assert main(plot) == 0
    assert Path("gap.pdf").read_bytes().startswith(b"%PDF")
    assert "--overwrite" in error_line(capsys, *plot)
    assert "not an .npz" in error_line(capsys, "plot", "gap.pdf")


def test_a_dry_run_writes_nothing_and_a_list_of_delays_is_an_axis(capsys):
    Path("late.toml").write_text(
        'horizon = 20\ndelay = [0, 5]\ncomparator = "round"\n'
        "[environments.Stochastic]\nmeans = [0.0, 9.0]\n[policies.UCB1]\n"
    )
    assert main(["run", "late.toml", "--dry-run"]) == 0
    assert capsys.readouterr().out.count("UCB1, Stochastic") == 2
    assert not Path("results").exists()
    assert main(["run", "late.toml"]) == 0
    result = jb.load("results/late/result.npz")
    assert result.comparator == "round"
    # The bad arm is tried until its first loss arrives.
    assert [result.select(delay=d).mean()[0, -1] for d in (0, 5)] == [9, 6 * 9]


def test_parts_are_merged(capsys):
    command = "run", str(SAMPLE), "--horizon", "100", "--runs", "8", "--out", "parts", "--part"
    assert main([*command, "1/2"]) == 0
    assert "run 0 is missing" in error_line(capsys, "merge", "parts")
    assert main([*command, "0/2"]) == 0
    assert main(["merge", "parts"]) == 0
    assert jb.load("parts/result.npz").regret.shape == (8, 8, 100)


def test_run_removes_only_its_own_checkpoint_files():
    Path("it.toml").write_text(UNIFORM)
    own = ["model.txt", "block-notes.txt", "weights.npz", "part-0-of-2/manifest.npz"]
    Path("checkpoint/part-0-of-2").mkdir(parents=True)
    for name in own:
        Path("checkpoint", name).write_text("mine")
    assert main(["run", "it.toml", "--out", "."]) == 0
    left = {path for path in Path("checkpoint").rglob("*") if path.is_file()}
    assert left == {Path("checkpoint", name) for name in own}


def test_a_requeued_job_succeeds_and_another_experiment_does_not_pass_for_it(capsys):
    Path("it.toml").write_text(UNIFORM.replace("horizon = 100", "horizon = [100, 1e3]"))
    job = [["run", "it.toml", "--out", "out", "--part", f"{index}/2"] for index in range(2)]
    job.append(["merge", "out"])
    assert [main(command) for command in job] == [0, 0, 0]
    Path("out/regret.csv").unlink()
    written = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    assert not any(path.is_dir() for path in written)
    assert [main(command) for command in job] == [0, 0, 0]
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert Path("out/regret.csv").exists()
    np.testing.assert_allclose(jb.load("out/result.npz").mean()[:, -1], [50, 500])

    assert main(["plot", "out", "--x", "horizon", "--slope", "--out", "t.svg"]) == 0
    assert "slope 1.00" in Path("t.svg").read_text("utf-8")
    assert main(["plot", "out", "--select", "horizon=1e3", "--out", "t.tex"]) == 0
    assert "500.0" in Path("t.tex").read_text()

    assert "--overwrite" in error_line(capsys, *job[0], "--horizon", "100")
    Path("it.toml").write_text(Path("it.toml").read_text().replace("1.0]", "2.0]"))
    assert "--overwrite" in error_line(capsys, *job[0])


def test_a_tilde_and_a_cp1252_console(monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path.cwd()))
    Path("it.toml").write_text(UNIFORM + '[policies."\u03b5"]\ntype = "Uniform"', "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    assert main(["run", "~/it.toml", "--out=~/out"]) == 0
    assert rb"\u03b5" in printed.getvalue()
    assert Path("out/result.npz").exists()


@pytest.mark.thorough
def test_distributed_parts_may_end_far_apart_and_sigterm_still_ends_them():
    """Process 1 starts its part only once process 0, the coordinator, has exited."""
    Path("it.toml").write_text(UNIFORM)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    program = """
import functools, signal, sys, jax
from jaxbandit.cli import main, run
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize = functools.partial(
    jax.distributed.initialize, sys.argv[1], 2, int(sys.argv[2]), shutdown_timeout_seconds=10,
    coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate",
)
read = run.read_experiment
run.read_experiment = lambda path: (sys.stdin.read(), read(path))[1]
assert main.main(["run", "it.toml", "--distributed", "--out", "out"]) == 0
signal.raise_signal(signal.SIGTERM)
"""
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"env": direct | {"JAX_PLATFORMS": "cpu"}, "stdin": subprocess.PIPE}
    children = [
        subprocess.Popen([sys.executable, "-c", program, address, i], **options) for i in "01"
    ]
    try:
        for child in children:
            child.communicate(timeout=120)
            assert child.returncode == (-signal.SIGTERM if os.name == "posix" else 3)
    finally:
        for child in children:
            child.kill()
    assert jb.merge(list(Path("out").glob("part-*"))).regret[..., -1].tolist() == [[50] * 4]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-16-be"),
        lambda text: f"# caf\u00e9's\n{text}\x1a".encode("cp1252"),
        lambda text: text.replace(" ", "\u00a0").replace("-", "\u2212").encode(),
        lambda text: text.replace('"$gap"', "\u201c$gap\u201d").replace("true", "True").encode(),
    ],
)
def test_an_experiment_reads_the_same_however_it_was_saved(saved):
    text = SAMPLE.read_text().replace("0.0,", "-1.0,") + "pulls = true\n"
    Path("it.toml").write_bytes(saved(text))
    assert read_toml(Path("it.toml"))[1] == tomllib.loads(text)


def test_a_name_in_a_code_page_is_not_guessed(capsys):
    Path("it.toml").write_bytes(f'{UNIFORM}[policies."caf\u00e9"]'.encode("cp1252"))
    assert "line 7, is not UTF-8" in error_line(capsys, "run", "it.toml")


def test_a_wrapper_keeps_the_features_inside_it(capsys):
    Path("regret.csv").touch()
    Path("it.toml").write_text("""
        [policies.LinearHTSPM]
        epsilon = 2
        [environments.linear]
        type = "Corrupted"
        budget = 3
        env = { type = "Stochastic", features = [[1, 0], [0, 1], [1, 1]], theta = [1, 2] }
        [environments.flights]
        type = "Corrupted"
        budget = 3
        env = { type = "flight_groups" }
    """)
    assert "already exists" in error_line(capsys, "run", "it.toml", *SHORT, "--out", ".")
    plan = read_experiment(Path("it.toml"))
    envs = [build(horizon=10) for build in plan.environments.values()]
    policies = [plan.policies["LinearHTSPM"](env=env, horizon=10) for env in envs]
    assert [each.features.shape for each in policies] == [(3, 2), (73, 17)]
    assert envs[0].features.tolist() == [[1, 0], [0, 1], [1, 1]]


def test_the_docs_experiment_runs():
    (text,) = examples(ROOT / "docs" / "experiment-files.md", "toml")
    Path("docs.toml").write_text(text)
    assert main(["run", "docs.toml", *SHORT]) == 0


def test_features_tables_and_inner_environments_are_built():
    Path("data").mkdir()
    Path("data/losses.csv").write_text("a,b\n0.5,1.5\n2.5,0.25\n")
    Path("data/it.toml").write_text("""
        [policies.LinearHTSPM]
        epsilon = 2
        [environments.sphere]
        type = "Stochastic"
        features = { type = "random_sphere", num_arms = 5, dimension = 2 }
        [environments.Switching]
        features = [[1, 0], [0, 1], [1, 1]]
        theta = [[1, 2], [3, 4]]
        period = 10
        [environments.Corrupted]
        budget = 3
        env = { type = "Bernoulli", means = [0.25, 0.5] }
        [environments.Bootstrap]
        table = '..\\data\\losses.csv'
        [environments.flight_groups]
    """)
    plan = read_experiment(Path("data/it.toml"))
    envs = {name: build(horizon=10) for name, build in plan.environments.items()}
    np.testing.assert_allclose(envs["sphere"].means, jb.environments.random_sphere(5, 2).means)
    assert envs["Switching"].means.tolist() == [[1, 2, 3], [3, 4, 7]]
    assert envs["Bootstrap"].means.tolist() == [1.5, 0.875]
    policies = [plan.policies["LinearHTSPM"](env=env, horizon=10) for env in envs.values()]
    assert [each.features.shape for each in policies] == [(5, 2), (3, 2), (2, 2), (2, 2), (73, 17)]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("runs =", "rusn =", "line 3, at rusn: unknown key 'rusn'; did you mean 'runs'?"),
        ("threshold_scale", "treshold_scale", "line 20, at policies.bold.treshold_scale: unknown"),
        ("threshold_scale", "treshold_scale", "did you mean 'threshold_scale'?"),
        ("tail_index", "tail_idx", "line 12, at environments.Stochastic.noise.tail_idx"),
        ('type = "BonusINF"', 'type = "bonusinf"', "did you mean 'BonusINF'?"),
        ("environments.Stochastic", "environments.Stochastc", "did you mean 'Stochastic'?"),
        ('"$gap"]', '"$gaps"]', "no axis 'gaps'; did you mean 'gap'?"),
        ("gap = [", "unused = [1]\ngap = [", "nothing uses this axis"),
        ("[1.3, 1.6]", "[1.3, 2.6]", "epsilon must be in (1, 2], got 2.6"),
        ("[1.3, 1.6]", "[1.3, 1.9]", "too heavy"),
        ("tail_index = 1.8, ", "", "tail_index"),
        ("horizon = 100_000", "", "sets no horizon"),
        ("horizon = 100_000", 'horizon = "long"', "horizon must be a whole number"),
        ("points = 100", "info = 5", "info must be"),
        ("seed = 0", "seed = ", "not valid TOML"),
        ("seed = 0", 'check_moments = "false"', "line 4, at check_moments: write true or false"),
        ("scale = 16", "scale = 1,6", "decimal point"),
        ("scale = 16", 'scale = "C:\\data"', "in place of each backslash"),
        ('"BonusINF"', "BonusINF", "double quotes"),
        ("gap = [", "horizon = [10]\ngap = [", "also set at the top"),
        ("format_version = 1", "format_version = 2", "upgrade"),
    ],
)
def test_a_mistake_in_an_experiment_gets_one_line(right, wrong, message, capsys):
    Path("it.toml").write_text(SAMPLE.read_text().replace(right, wrong))
    assert message in error_line(capsys, "run", "it.toml")


def test_bad_flags_get_one_line(capsys):
    assert "--horizon" in error_line(capsys, "demo", "--horizon", "many")
    assert "does not exist" in error_line(capsys, "run", "missing.toml")


def test_the_demo_prints_a_table_and_draws_a_plot(capsys):
    assert main(["demo", "--horizon", "300", "--runs", "2"]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("Uniform play", "BonusExp2", "LinearHTSPM.practical"))
    assert printed.index("AutoINF") < printed.index("GaussianThompson") < printed.index("BonusINF")
    assert image.imread("jaxbandit-demo/regret.png").std() > 0
    assert jb.load("jaxbandit-demo/result.npz").regret.shape[:2] == (8, 2)


def test_list_and_the_docs_table_come_from_the_same_data(capsys):
    assert main(["list"]) == 0
    names = [line for line in capsys.readouterr().out.splitlines() if line.isalnum()]
    assert names == list(catalogue.policy_classes(catalogue.AnyPolicy))
    assert {getattr(jb.baselines, name).__name__ for name in jb.baselines.__all__} <= set(names)
    assert as_markdown() in (ROOT / "docs" / "catalogue.md").read_text("utf-8")


def test_the_engine_is_passed_on_only_if_given_and_is_no_part_of_the_experiment(
    monkeypatch, capsys
):
    engines = []

    def watched(function):
        def call(*arguments, **options):
            engines.append(options.pop("engine", "not given"))
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(run, "sweep", watched(run.sweep))
    monkeypatch.setattr(run, "explain", watched(run.explain))
    for folder, line in {"usual": "", "plain": 'engine = "plain"'}.items():
        Path("it.toml").write_text(line + UNIFORM)
        assert main(["run", "it.toml", "--dry-run"]) == 0
        assert main(["run", "it.toml", "--out", folder]) == 0
        # The digest that earlier releases gave this experiment, by which its results are known.
        digest = jb.load(f"{folder}/result.npz").provenance["experiment"]
        assert digest == "84b0c624e360d781f978656690724744"
    assert engines == ["not given", "not given", "plain", "plain"]
    Path("it.toml").write_text('engine = "quick"' + UNIFORM)
    assert "engine must be one of 'fast', 'plain'" in error_line(capsys, "run", "it.toml")


@pytest.mark.parametrize("option", ["regret_by_arm", "contexts"])
def test_a_new_option_changes_the_experiment_only_when_it_is_asked_for(option):
    digests = []
    for setting in ("false", "true"):
        Path("it.toml").write_text(f"{UNIFORM}[record]\n{option} = {setting}")
        plan = read_experiment(Path("it.toml"))
        assert getattr(plan.record, option) == (setting == "true")
        digests.append(run._digest(plan, {"seed": 0} | plan.settings))
    assert digests[0] == "84b0c624e360d781f978656690724744" != digests[1]
