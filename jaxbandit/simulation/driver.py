"""Running blocks on host threads, with progress, Ctrl-C and checkpoints between calls."""

import concurrent.futures
import dataclasses
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxbandit.core.settings import compiled_settings
from jaxbandit.engine.executable import STOPS_PER_CALL, Executable
from jaxbandit.game.round import Carry, Inputs
from jaxbandit.simulation.blocks import Block, Group, Layout
from jaxbandit.simulation.checkpoint import Checkpoint, Progress
from jaxbandit.simulation.planning import SimulationPlan
from jaxbandit.simulation.progress import progress_bar

_SECONDS_PER_CALL = 0.25
_SECONDS_PER_SAVE = 2.0
# A slow disk or a huge state must not leave a run with no time to compute.
_SAVING_SHARE = 1 / 3
# To see whether a user's code has changed. In so few rounds, rounding seldom changes an arm.
_ROUNDS_PLAYED_AGAIN = 2048
# Rounds with no update are quick, and say little of how long the later ones will take.
_MOST_OPENING_ROUNDS = 256

Collect = Callable[[Group, Block, dict[str, np.ndarray], Carry, int], None]


@dataclasses.dataclass
class _Work:
    """A group, ready to run."""

    group: Group
    layout: Layout
    executable: Executable
    opening: Executable | None  # under delay, for the rounds before the first loss arrives
    blocks: dict[str, Block]
    rounds_per_call: int = 16  # set by how long calls take; the results do not depend on it
    _placed: tuple[bytes, Any] = b"", None

    def inputs(self, block: Block) -> Inputs:
        """Neighbouring blocks often share their numbers, which are then put on the device once."""
        members, (last, numbers) = block.members.tobytes(), self._placed
        inputs = self.group.inputs(block, self.layout, numbers if members == last else None)
        inputs = jax.device_put(inputs, self.executable.input_shardings)
        self._placed = members, inputs[:2]
        return inputs


def play(
    plan: SimulationPlan, checkpoint: Checkpoint | None, progress: bool | None, collect: Collect
) -> None:
    """Play every block to the horizon, and `collect` its snapshots and its last carry."""
    total = plan.horizon * len(plan.runs) * len(plan.config["instances"])
    with (
        progress_bar(total, progress) as count,
        concurrent.futures.ThreadPoolExecutor(plan.machine.threads) as pool,
    ):
        runner = _Runner(plan, checkpoint, count, collect, bool(jax.enable_x64.value))
        if checkpoint and checkpoint.is_foreign:
            for work in _compiled(plan):
                runner.check(work, checkpoint)
            checkpoint.adopt()
        futures = []
        try:
            for work in _compiled(plan):
                futures += [pool.submit(runner.run, work, name) for name in work.blocks]
                if runner.stop.is_set():
                    break
            for future in futures:
                # With a timeout, so that Ctrl-C gets through on Windows too.
                while concurrent.futures.wait([future], timeout=1).not_done:
                    pass
                future.result()
        finally:
            runner.stop.set()


def _compiled(plan: SimulationPlan) -> Iterator[_Work]:
    for number, (group, layout) in enumerate(zip(plan.groups, plan.layouts, strict=True)):
        blocks = {f"{number}-{index}": block for index, block in enumerate(group.blocks(layout))}
        opening = group.executable(layout, learns=False) if group.game.delay else None
        yield _Work(group, layout, group.executable(layout), opening, blocks)


@dataclasses.dataclass
class _Runner:
    plan: SimulationPlan
    checkpoint: Checkpoint | None
    count: Callable[[int], None]
    collect: Collect
    x64: bool
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)

    def run(self, work: _Work, name: str) -> None:
        if self.stop.is_set():
            return
        try:
            with compiled_settings(self.x64):
                self._run(work, name)
        except BaseException:
            self.stop.set()
            raise

    def check(self, work: _Work, checkpoint: Checkpoint) -> None:
        """See that a block of another version's folder opens, and that its code plays the same."""
        if (name := next(filter(checkpoint.has, work.blocks), None)) is None:
            return
        playing = _Playing(self.plan, work, name)
        saved = checkpoint.load(name, playing.carry, playing.snapshots)
        if checkpoint.unproven.isdisjoint(work.group.indices):
            return
        while playing.done < (end := min(saved.done, _ROUNDS_PLAYED_AGAIN)):
            playing.advance(end)
        now = playing.progress()
        pairs: list[tuple] = []
        for field, values in saved.snapshots.items():
            pairs.append((values[: len(now.snapshots[field])], now.snapshots[field]))
        if end == saved.done:
            pairs.append((saved.carry.played.value, now.carry.played.value))
        differs = np.zeros(work.layout.width, bool)
        for old, new in pairs:
            slack = 1e-4 * np.abs(np.nan_to_num(old.astype(float))).max(initial=0)
            is_close = np.isclose(np.asarray(new), old, 1e-3, slack, equal_nan=True)
            differs |= ~is_close.reshape(-1, len(differs)).all(0)
        if differs[: len(work.blocks[name].runs)].mean() > 0.5:
            raise ValueError(
                f"the checkpoint in {checkpoint.folder} is of another configuration: your code has "
                f"changed, for its first {end:,} rounds now play differently. Restore the code, or "
                "use another folder"
            )
        checked = f"Its first {end:,} rounds play the same, but a change that acts later"
        if not any(np.size(old) for old, _ in pairs):
            checked = "It recorded no early round to play again, so any change"
        warnings.warn(
            f"your code cannot be compared by its trace with that of the checkpoint in "
            f"{checkpoint.folder}. {checked} would go unseen",
            stacklevel=5,
        )

    def _run(self, work: _Work, name: str) -> None:
        playing, lanes = _Playing(self.plan, work, name), len(work.blocks[name].runs)
        if self.checkpoint and self.checkpoint.has(name):
            playing.restore(self.checkpoint.load(name, playing.carry, playing.snapshots))
            self.count(playing.done * lanes)
        next_save, last = time.monotonic() + _SECONDS_PER_SAVE, self.plan.horizon
        while playing.done < last:
            self.count(playing.advance(last) * lanes)
            is_stopping, now = self.stop.is_set(), time.monotonic()
            if self.checkpoint and (is_stopping or playing.done == last or now > next_save):
                self.checkpoint.save(name, playing.progress())
                next_save = now + max(_SECONDS_PER_SAVE, (time.monotonic() - now) / _SAVING_SHARE)
            if is_stopping:
                return
        self.collect(
            work.group, work.blocks[name], playing.snapshots, playing.carry, playing.replayed
        )


class _Playing:
    """A block under way."""

    def __init__(self, plan: SimulationPlan, work: _Work, name: str) -> None:
        self._rounds, self._work = plan.rounds, work
        group, executable, block = work.group, work.executable, work.blocks[name]
        self._inputs = work.inputs(block)
        self.replayed = 0
        self.done, self.carry = 0, executable.start(self._inputs)
        self.snapshots = {
            field: np.zeros((len(plan.rounds), *like.shape, work.layout.width), like.dtype)
            for field, like in group.shapes.fields.items()
        }

    def restore(self, saved: Progress) -> None:
        self.done = saved.done
        self.carry = jax.device_put(saved.carry, self._work.executable.carry_shardings)
        for field, values in saved.snapshots.items():
            self.snapshots[field][: len(values)] = values

    def progress(self) -> Progress:
        points = np.searchsorted(self._rounds, self.done, "right")
        so_far = {field: values[:points] for field, values in self.snapshots.items()}
        return Progress(self.done, self.carry, so_far)

    def advance(self, last: int) -> int:
        """Make one call of about a fixed time, which ends by round `last`. Returns its rounds."""
        work, began = self._work, time.monotonic()
        executable = work.executable
        if work.opening and self.done < work.group.game.delay:
            executable, last = work.opening, min(last, work.group.game.delay)
        # Round up to the end of a chunk.
        wanted = work.rounds_per_call + -(self.done + work.rounds_per_call) % executable.chunk
        first, stops, recorded = self._stops(min(wanted, last - self.done))
        self.carry, taken, replayed = executable.advance(self._inputs, self.carry, self.done, stops)
        self.replayed += replayed
        for field, values in taken.items():
            self.snapshots[field][first : first + recorded] = values[:recorded]
        played, self.done = int(stops[-1]) - self.done, int(stops[-1])
        # A call that was cut short is mostly overhead, so it must not shorten the next one, unless
        # it took too long itself.
        fitting = played * _SECONDS_PER_CALL / max(time.monotonic() - began, 1e-6)
        if executable is work.opening:
            fitting = min(fitting, _MOST_OPENING_ROUNDS)
        if fitting > work.rounds_per_call or played == wanted or fitting < played:
            work.rounds_per_call = int(np.clip(fitting, 1, 16 * work.rounds_per_call))
        return played

    def _stops(self, most_rounds: int) -> tuple[int, np.ndarray, int]:
        """The next call's first recorded point, its stops, and how many of them are recorded."""
        first, end = int(np.searchsorted(self._rounds, self.done, "right")), self.done + most_rounds
        ahead = self._rounds[first : first + STOPS_PER_CALL]
        if len(ahead) == STOPS_PER_CALL:
            end = min(end, int(ahead[-1]))
        stops = np.full(STOPS_PER_CALL, end, np.int32)
        recorded = int((ahead <= end).sum())
        stops[:recorded] = ahead[:recorded]
        return first, stops, recorded
