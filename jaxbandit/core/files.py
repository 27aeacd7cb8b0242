"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import errno
import io
import json
import os
import platform
import re
import shutil
import stat
import struct
import sys
import time
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

UNFINISHED_SUFFIX = ".unfinished"
LOCK_NAME = ".lock"

# The draft of NAME is called .NAME.TAG.unfinished. A signed tag names us and the machine.
_SIGNED_TAG, _UNSIGNED_TAG = "jaxbandit-[0-9a-f]{8}-[0-9a-f]{8}", "[0-9a-f]{8}"
DRAFT_TAG = f"({_SIGNED_TAG}|{_UNSIGNED_TAG})"

_ABANDONED_AFTER_SECONDS = 3600
_DTYPES = "extra_dtypes"
_RETRY_SECONDS = 0.01, 0.05, 0.2, 0.5, 1.0, 2.0


def resolved(path: PathLike) -> Path:
    """The absolute path that a user means: ~ is the home folder, and links are followed."""
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextlib.contextmanager
def locked(folder: PathLike) -> Iterator[None]:
    """Keep other processes out of `folder`, which is made if need be. A kill frees it too."""
    import filelock

    folder = resolved(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # A lock that is only a marker file would outlive a kill, and strand a requeued job.
    lock = filelock.FileLock(folder / LOCK_NAME, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"{folder} is in use by another process; let that one finish, or use another folder"
        ) from None
    except (NotImplementedError, OSError) as error:
        warnings.warn(
            f"cannot lock {folder} ({error}); see to it that no other process uses it", stacklevel=3
        )
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    given, path = Path(os.path.expanduser(path)), resolved(path)
    if given.is_char_device() or given.is_fifo():  # Such as /dev/stdout, which must stay.
        with given.open("wb") as file:
            yield file
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_drafts(path)  # First, since they may be what fills the disk.
    tag = f"{_this_machine()}-{uuid.uuid4().hex[:8]}"
    draft = path.with_name(f".{path.name[-50:]}.{tag}{UNFINISHED_SUFFIX}")
    try:
        with _new_draft(draft) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(path, draft)
            # Windows renames no open file. Elsewhere it stays open, to keep its lock.
            if sys.platform == "win32":
                file.close()
            _replace(draft, path)
    except OSError as error:
        reason = error.strerror or error
        message = f"could not write {given} ({reason}); any earlier file there is unchanged"
        raise OSError(error.errno, message) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while `path` is open, and a virus scanner or a reader soon lets go."""
    for seconds in _RETRY_SECONDS:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(seconds)
    raise PermissionError(errno.EACCES, "it is protected, or open in another program; close it")


@contextlib.contextmanager
def _new_draft(draft: Path) -> Iterator[IO[bytes]]:
    """A file under a lock, which shows that it is in use, and which a kill frees."""
    with draft.open("wb") as file:
        if sys.platform != "win32":  # Windows itself lets no one delete an open file.
            with contextlib.suppress(OSError):  # Not every file system has locks.
                fcntl.flock(file, fcntl.LOCK_EX)
        yield file


def _remove_abandoned_drafts(path: Path) -> None:
    """Those that killed saves left in the folder of `path`."""
    # Earlier releases did not put our name in a draft's, so take theirs only for this very file.
    pattern = rf"\.(.+\.{_SIGNED_TAG}|{re.escape(path.name[-50:])}\.{_UNSIGNED_TAG})"
    with contextlib.suppress(OSError):  # A folder may allow writing and not listing.
        for name in os.listdir(path.parent):
            stem = name.removesuffix(UNFINISHED_SUFFIX)
            if stem != name and re.fullmatch(pattern, stem):
                with contextlib.suppress(OSError):
                    if _is_abandoned(draft := path.with_name(name)):
                        draft.unlink()


def _is_abandoned(draft: Path) -> bool:
    status = draft.lstat()
    if not stat.S_ISREG(status.st_mode):
        return False
    if sys.platform != "win32":
        try:
            with draft.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # There are no locks here, so only its age can tell.
        else:
            # A save takes its lock before it writes. Another machine's lock may not show here.
            if status.st_size and f".{_this_machine()}-" in draft.name:
                return True
    return time.time() - status.st_mtime > _ABANDONED_AFTER_SECONDS


def _this_machine() -> str:
    return f"jaxbandit-{zlib.crc32(os.fsencode(platform.node())):08x}"


def write_arrays(path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    """Write an .npz file. A dtype that NumPy lacks, such as bfloat16, goes as bytes and a name."""
    stored = {name: np.asarray(array) for name, array in arrays.items()}
    extra = {name: array.dtype.name for name, array in stored.items() if is_extra(array.dtype)}
    if extra:
        stored |= {name: stored[name].view(f"V{stored[name].itemsize}") for name in extra}
        stored[_DTYPES] = np.array(json.dumps(extra).encode())
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **stored)


def is_extra(dtype: np.dtype) -> bool:
    """Whether JAX added this dtype to NumPy's own, as it does bfloat16, the float8s and int4."""
    return dtype.isbuiltin == 2


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """All of an .npz file, checked against its checksums, in the dtypes that were written."""
    with open(resolved(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                # The directory has no checksum, and a wrong length in it hides later entries.
                if len(members) != _stated_member_count(file):
                    raise zipfile.BadZipFile("its directory is incomplete")
                arrays = {
                    member.filename.removesuffix(".npy"): _read_member(archive, member)
                    for member in members
                }
        except (
            zipfile.BadZipFile,
            zlib.error,
            struct.error,
            EOFError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is damaged, or is not an .npz file: {error}") from error
    extra = json.loads(arrays.pop(_DTYPES).item()) if _DTYPES in arrays else {}
    return arrays | {name: arrays[name].view(_extra_dtype(extra[name], path)) for name in extra}


def _stated_member_count(file: IO[bytes]) -> int:
    """From the record that ends a zip file, which `zipfile` reads but does not check."""
    file.seek(max(file.seek(0, os.SEEK_END) - 2**17, 0))
    tail = file.read()
    # The record has 22 bytes, of which the last 18 could by chance look like its first 4.
    end = tail.rindex(b"PK\x05\x06", 0, len(tail) - 18)
    if tail[end - 20 : end - 16] == b"PK\x06\x07":  # A large archive has a longer record before it.
        return struct.unpack_from("<Q", tail, end - 44)[0]
    return struct.unpack_from("<H", tail, end + 10)[0]


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        start = file.read(128)
        # Reading to the end tests the checksum, before NumPy trusts the shape in the header.
        while file.read(2**20):
            pass
    with archive.open(member) as file:
        # Earlier releases let NumPy write float8_e5m2 under a name that it cannot read.
        if b"{'descr': '<f1'" in start:
            return np.lib.format.read_array(io.BytesIO(file.read().replace(b"<f1", b"|V1", 1)))
        return np.lib.format.read_array(file, allow_pickle=False)


def _extra_dtype(name: str, path: PathLike) -> np.dtype:
    try:
        return np.dtype(name)  # Importing JAX has taught NumPy these names.
    except TypeError:
        raise ValueError(f"{path} holds {name}, which this JAX lacks; upgrade jax") from None
