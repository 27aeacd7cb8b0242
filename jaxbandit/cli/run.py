"""`jaxbandit run` and `jaxbandit merge`."""

import contextlib
import dataclasses
import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax

from jaxbandit.cli.experiment_file import Experiment, read_experiment
from jaxbandit.cli.options import UserPath, claim, simulation_options
from jaxbandit.cli.plot import write_plot
from jaxbandit.core import files
from jaxbandit.results import labels
from jaxbandit.results import result as results
from jaxbandit.results.description import describe
from jaxbandit.simulation.experiment import SimulationError
from jaxbandit.simulation.explain import explain
from jaxbandit.simulation.sweep import build_grid, horizon_folder, sweep

_OUTPUTS = ["result.npz", "regret.csv", "regret.png"]
_CHECKPOINT_FILE = r"(manifest|block-\d+-\d+)\.npz"
_DRAFT = rf"\.{_CHECKPOINT_FILE}\.{files.DRAFT_TAG}{re.escape(files.UNFINISHED_SUFFIX)}"


@click.command()
@click.argument("experiment", type=UserPath(exists=True, dir_okay=False))
@simulation_options(horizon="the file's", runs="the file's, or 1", out="results/EXPERIMENT")
@click.option("--part", metavar="I/N", help="Play only share I of N of the runs, counted from 0.")
@click.option("--distributed", is_flag=True, help="Take --part from jax.distributed, as on Slurm.")
@click.option("--dry-run", is_flag=True, help="Check and compile it, say what it needs, and stop.")
def run(
    experiment: Path,
    out: Path | None,
    overwrite: bool,
    part: str | None,
    distributed: bool,
    dry_run: bool,
    **given: Any,
) -> None:
    """Run the experiment in a TOML file. After a kill, the same command goes on."""
    if distributed:
        _take_share_of_cluster()
    plan = read_experiment(experiment)
    flags = {name: value for name, value in given.items() if value is not None}
    settings: dict[str, Any] = {"runs": 1, "seed": 0} | plan.settings | flags
    if "horizon" in flags:  # It overrides an axis of horizons too.
        grid = {axis: values for axis, values in plan.grid.items() if axis != "horizon"}
        plan = dataclasses.replace(plan, grid=grid)
    if "horizon" not in settings | plan.grid:
        raise ValueError(f"{experiment} sets no horizon; add horizon = 100_000, or pass --horizon")
    index, count = _share(part)
    out = out or Path("results") / experiment.stem
    share = f"part-{index}-of-{count}"
    outputs = _OUTPUTS if count == 1 else [f"{share}.npz"]
    checkpoint = out / ("checkpoint" if count == 1 else f"checkpoint-{index}-of-{count}")

    precision = plan.precision and jax.enable_x64(plan.precision == "float64")
    with precision or contextlib.nullcontext():
        if dry_run:
            settings.pop("on_failure", None)
            sides = plan.policies, plan.environments
            click.echo(
                explain(*sides, grid=plan.grid, record=plan.record, part=(index, count), **settings)
            )
            return
        digest = _digest(plan, settings)
        if not overwrite and _finish_if_done(out, outputs, digest):
            return
        claim(out, outputs, overwrite=overwrite)
        try:
            result = sweep(
                plan.policies,
                plan.environments,
                plan.grid,
                record=plan.record,
                checkpoint=checkpoint,
                part=(index, count),
                **settings,
            )
        except SimulationError as error:
            cause = str(error).partition(". The other runs")[0]
            raise ValueError(
                f'{cause}. To keep the other runs, add on_failure = "mark" to {experiment} and '
                "run it again, which redoes no work"
            ) from None
    result.provenance["experiment"] = digest
    _write(result, out, outputs)
    if count > 1:
        click.echo(f"When all {count} parts are in: jaxbandit merge {out}")
    horizons = labels.axes_of(result.labels).get("horizon", [])
    for folder in [horizon_folder(checkpoint, horizon) for horizon in horizons] or [checkpoint]:
        _remove_checkpoint(folder / share if count > 1 else folder, up_to=checkpoint)


@click.command()
@click.argument("folder", type=UserPath(exists=True, file_okay=False))
@click.option("--overwrite", is_flag=True, help="Replace earlier results in that folder.")
def merge(folder: Path, overwrite: bool) -> None:
    """Join the parts that `run --part` or `run --distributed` wrote into FOLDER."""
    parts = sorted(folder.glob("part-*-of-*.npz"))
    if not parts:
        raise ValueError(f"{folder} holds no part-I-of-N.npz files")
    merged = results.merge(parts)
    if overwrite or not _finish_if_done(folder, _OUTPUTS, merged.provenance.get("experiment")):
        claim(folder, _OUTPUTS, overwrite=overwrite)
        _write(merged, folder, _OUTPUTS)


def _take_share_of_cluster() -> None:
    """Learn this process's index and devices, and leave.

    The parts never speak to each other. A process that stayed would wait for the others at exit,
    and JAX kills them all if that takes over five minutes.
    """
    # JAX's preemption service would take SIGTERM for good, and a scheduler could not end the job.
    was_enabled = jax.config.jax_enable_preemption_service  # type: ignore[attr-defined]
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize()
    finally:
        jax.config.update("jax_enable_preemption_service", was_enabled)
    jax.devices()
    jax.distributed.shutdown()


def _share(part: str | None) -> tuple[int, int]:
    if part is None:
        return jax.process_index(), jax.process_count()
    if not (numbers := re.fullmatch(r"(\d+)/(\d+)", part)):
        raise ValueError(f"--part must be like 0/4, got {part!r}")
    return int(numbers[1]), int(numbers[2])


def _digest(plan: Experiment, settings: dict[str, Any]) -> str:
    """Of all that settles the result, down to the numbers in a table that the file names."""
    _, batches = build_grid(
        plan.policies,
        plan.environments,
        plan.grid,
        settings.get("horizon"),
        settings.get("delay", 0),
    )
    sides = [side for batch in batches for instance in batch.instances for side in instance[:2]]
    described = {key: describe(side) for key, side in {id(side): side for side in sides}.items()}
    record = describe(plan.record)
    for option in ("regret_by_arm", "contexts"):
        if not record[option]:  # So that work finished before these options is still known.
            del record[option]
    facts = [
        # The horizon comes with the batches, and either engine plays the same experiment.
        {name: value for name, value in settings.items() if name not in ("horizon", "engine")},
        [(batch.horizon, batch.labels) for batch in batches],
        [described[id(side)] for side in sides],
        record,
        str(jax.numpy.result_type(float)),
    ]
    text = json.dumps(facts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _finish_if_done(folder: Path, outputs: list[str], digest: str | None) -> bool:
    """Whether this very experiment is there already, as when a job is requeued."""
    try:
        earlier = results.load(folder / outputs[0])
    except (OSError, ValueError):
        return False
    if digest is None or earlier.provenance.get("experiment") != digest:
        return False
    click.echo(f"{folder / outputs[0]} already holds this experiment; --overwrite redoes it")
    if missing := [name for name in outputs if not (folder / name).exists()]:
        _write(earlier, folder, missing)
    return True


def _write(result: results.Result, folder: Path, names: list[str]) -> None:
    def draw(path: Path) -> None:
        write_plot(result, path, x="horizon" if result.rounds.ndim > 1 else "round")

    writers: dict[str, Callable] = {".npz": result.save, ".csv": result.to_csv, ".png": draw}
    for path in (folder / name for name in names):
        writers[path.suffix](path)
    click.echo(f"{result.summary()}\n\nWrote {', '.join(names)} in {folder}")


def _remove_checkpoint(folder: Path, *, up_to: Path) -> None:
    """Only a checkpoint's own files, and then the folders that are left empty."""
    for path in folder.iterdir():
        is_lock = path.name == files.LOCK_NAME and path.stat().st_size == 0
        if is_lock or re.fullmatch(f"{_CHECKPOINT_FILE}|{_DRAFT}", path.name):
            path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        for empty in (folder, *folder.parents):
            if empty.is_relative_to(up_to):
                empty.rmdir()
