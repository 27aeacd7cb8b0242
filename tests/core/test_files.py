import errno
import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxbandit.core import files

posix = pytest.mark.skipif(os.name != "posix", reason="uses links, modes, pipes or flock")


def write(path, content=b"new"):
    with files.replacing(path) as file:
        file.write(content)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    files.write_arrays("~/x.npz", {"x": 3})
    assert os.listdir(tmp_path) == ["home"]
    assert files.read_arrays("~/x.npz")["x"] == 3


@posix
def test_a_link_a_mode_and_a_pipe_outlive_a_write(tmp_path):
    target, link, pipe = (tmp_path / name for name in ("t" * 250, "link", "pipe"))
    target.touch(0o600)
    link.symlink_to(target)
    write(link)
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o600)
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe)
        assert reader.read() == b"new"


def test_a_file_that_is_open_on_windows_is_waited_for_and_then_named(tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "out.csv", os.replace, [2]

    def as_on_windows(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    write(path, b"old")
    refusals[0] = 100
    with pytest.raises(PermissionError, match="out.csv.*open in another program"):
        write(path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["out.csv"], b"old")


def test_a_folder_is_locked_until_its_process_is_killed(tmp_path):
    # By its path, since importing the package takes seconds.
    program = """
import runpy, sys
with runpy.run_path(sys.argv[1])["locked"](sys.argv[2]):
    print(flush=True)
    input()
"""
    command = [sys.executable, "-c", program, files.__file__, tmp_path / "busy"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="busy is in use"), files.locked(tmp_path / "busy"):
            pass
        holder.kill()
        holder.wait()
    for _ in range(2):
        with files.locked(tmp_path / "busy"):
            pass


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(code, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="cannot lock"), files.locked(tmp_path):
        write(tmp_path / "work")
    assert Path(tmp_path, "work").read_bytes() == b"new"


EXTRA_DTYPES = jnp.bfloat16, jnp.float8_e5m2, jnp.float8_e4m3fn, jnp.float4_e2m1fn, jnp.int4


@pytest.mark.parametrize("dtype", EXTRA_DTYPES)
def test_the_dtypes_that_jax_adds_come_back_as_they_were(dtype, tmp_path):
    values = np.array([[1, -2, 3], [0, 4, 6]]).astype(dtype)
    arrays = {"all": values, "turned": values.T, "some": values[:, ::2], "one": values[0, 1, ...]}
    arrays |= {"none": values[:0], "usual": np.arange(3, dtype=np.uint16)}
    files.write_arrays(tmp_path / "new.npz", arrays)
    back = files.read_arrays(tmp_path / "new.npz")
    assert back.keys() == arrays.keys()
    for name, array in arrays.items():
        assert (back[name].dtype, back[name].shape) == (array.dtype, array.shape)
        assert back[name].tolist() == array.tolist()
    with np.load(tmp_path / "new.npz") as file:
        assert file["all"].tobytes() == values.tobytes()

    np.savez(tmp_path / "old.npz", all=values)  # As earlier releases wrote them.
    old = files.read_arrays(tmp_path / "old.npz")["all"]
    assert (old.dtype.kind, old.view(dtype).tolist()) == ("V", values.tolist())


@pytest.mark.parametrize("is_large", [False, True])
def test_any_one_wrong_bit_is_refused_or_harmless(is_large, tmp_path, monkeypatch):
    if is_large:  # The form that zip files take beyond 65,535 members.
        monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 1)
    # One bit turns either of the first two names into the other.
    arrays = {"s/0": np.arange(2.0), "s/1": np.ones(2, jnp.bfloat16)}
    files.write_arrays(path := tmp_path / "x.npz", arrays)
    whole, harmless = path.read_bytes(), 0
    for bit in range(8 * len(whole)):
        content = bytearray(whole)
        content[bit // 8] ^= 1 << bit % 8
        monkeypatch.setattr(files, "open", lambda *_, c=content: io.BytesIO(c), raising=False)
        try:
            back = files.read_arrays(path)
        except ValueError:
            continue
        harmless += 1
        assert {name: (x.dtype, x.tolist()) for name, x in back.items()} == {
            name: (x.dtype, x.tolist()) for name, x in arrays.items()
        }
    assert harmless  # Such as those in a date.


@posix
def test_a_draft_stays_while_its_save_is_under_way_and_goes_once_that_is_killed(tmp_path):
    program = """
import runpy, sys
with runpy.run_path(sys.argv[1])["replacing"](sys.argv[2]) as file:
    file.write(b"half")
    file.flush()
    print(flush=True)
    input()
"""
    command = [sys.executable, "-c", program, files.__file__, tmp_path / "first"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as saver:
        saver.stdout.readline()
        (draft,) = tmp_path.iterdir()
        os.utime(draft, (0, 0))
        write(tmp_path / "first")
        assert draft.read_bytes() == b"half"
        os.utime(draft)
        saver.kill()
        saver.wait()
    write(tmp_path / "second")
    assert sorted(os.listdir(tmp_path)) == ["first", "second"]


def test_drafts_whose_locks_may_not_show_go_by_age_and_other_files_stay(tmp_path):
    drafts = [".out.0123abcd.unfinished", ".out.jaxbandit-00000000-0123abcd.unfinished"]
    others = [".out.notes.unfinished", ".thesis.20240101.unfinished", "out.0123abcd.unfinished"]
    for name in drafts + others:
        (tmp_path / name).write_text("some")
    write(tmp_path / "out")
    assert set(os.listdir(tmp_path)) == {"out", *drafts, *others}
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    write(tmp_path / "out")
    assert set(os.listdir(tmp_path)) == {"out", *others}
