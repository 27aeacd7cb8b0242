"""Refusing at once what cannot fit in memory."""

import contextlib
import ctypes
import os
import re
from pathlib import Path

from jaxbandit.core import host

_ALWAYS_FITS = 1e6


def capacity() -> float:
    """The bytes of memory that this process may count on, of its machine, container or job."""
    tasks = host.tasks()
    limits = [_installed() / tasks]
    for group in host.control_groups("memory"):
        # Tasks that start together all find the group empty, so each takes only its share. Slurm
        # may also give each task a group of its own.
        sharers = 1 if re.fullmatch(r"task_\d+", group.name) else tasks
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):
                limit = int((group / name).read_text())
                limits += [limit / sharers, max(limit - _held_by_others(group), 0)]
    return min(limits)


def require(size: float, what: str, remedy: str) -> None:
    # Reading the limits takes a millisecond, and every policy of a large sweep asks.
    if size > _ALWAYS_FITS and size > (room := capacity()):
        tasks = host.tasks()
        whose = f"each of the {tasks} tasks here" if tasks > 1 else "this process"
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{room / 1e9:,.1f} GB for {whose}; {remedy}"
        )


def _held_by_others(group: Path) -> int:
    """What the group's other processes hold. Cached files do not count, as they give way."""
    with contextlib.suppress(OSError):
        # The names in versions 2 and 1.
        if found := re.search(
            r"^(?:anon|total_rss) (\d+)", (group / "memory.stat").read_text(), re.M
        ):
            return max(int(found[1]) - host.resident_bytes(), 0)
    return 0


class _WindowsMemory(ctypes.Structure):
    """MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _installed() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    if windows := getattr(ctypes, "windll", None):
        status = _WindowsMemory(length=ctypes.sizeof(_WindowsMemory))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            return status.total_physical
    # Where the system does not say, still stop a request that fits on no workstation.
    return 256e9
