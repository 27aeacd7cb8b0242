"""Record `samples.py` with a released jaxbandit, as recorded-VERSION.zip beside this file.

From the repository's root, with the commit of the release:

    release=$(mktemp -d)
    git archive d8ffe17 jaxbandit | tar -x -C "$release"
    PYTHONPATH="$release:." python -P -m tests.released.record

`-P` keeps the working folder's own jaxbandit from coming first. Never record with later code to
make a test pass: the archive stands for the files that users have.
"""

import contextlib
import json
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import jaxbandit as jb
from tests.released import samples


class Interrupted(Exception):
    pass


@contextlib.contextmanager
def interrupted_after(round):
    """Leave every block's checkpoint at this round. The names are private ones of 0.2.0."""
    from jaxbandit.simulation import driver, gathering

    def play_and_save(runner, work, name):
        playing = driver._Playing(runner.plan, work, name)
        while playing.done < round:
            playing.advance(round)
        runner.checkpoint.save(name, playing.progress())

    with (
        mock.patch.object(driver._Runner, "_run", play_and_save),
        mock.patch.object(gathering.Gatherer, "result", side_effect=Interrupted),
        contextlib.suppress(Interrupted),
    ):
        yield


def record_simulation(name, folder):
    (folder / name).mkdir(parents=True)
    samples.play(name, folder).save(folder / name / "result.npz")
    for stop in samples.SIMULATIONS[name].stops:
        with interrupted_after(stop):
            samples.play(name, folder, checkpoint=folder / name / f"checkpoint-{stop}")


def record_agent(name, folder):
    (folder / name).mkdir(parents=True)
    agent = samples.new_agent(name)
    choices = {"before": samples.serve(agent, samples.BEFORE_SAVE), "open": agent.open_choices}
    agent.save(folder / name / "agent.npz")
    choices["after"] = samples.serve(agent, samples.AFTER_SAVE)
    (folder / name / "choices.json").write_text(json.dumps(choices))


def main():
    here = Path(__file__).resolve()
    if Path(jb.__file__).resolve().parents[1] == here.parents[2]:
        raise SystemExit(f"This is the working copy's jaxbandit, and not a release.\n\n{__doc__}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in samples.SIMULATIONS:
            record_simulation(name, folder / "simulations")
        for name in samples.AGENTS:
            record_agent(name, folder / "agents")
        target = here.with_name(f"recorded-{jb.__version__}.zip")
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted([*folder.rglob("*.npz"), *folder.rglob("*.json")]):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    main()
