"""The processors that this process may use, its fellow tasks, and the cgroups that limit it."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_LOCAL_TASKS = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "LOCAL_WORLD_SIZE"


def cores() -> int:
    """Fewer than the machine has, if the process is pinned or has a CPU quota."""
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [pinned or 1]
    for group in control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # No limit is "max" in version 2, and -1 in version 1.
            with contextlib.suppress(OSError, ValueError):
                words = " ".join((group / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def tasks() -> int:
    """How many processes Slurm, MPI or torchrun started on this machine together with this one."""
    counts = [os.environ.get(name, "") for name in _LOCAL_TASKS]
    # For each node in turn: "4(x2),3" is 4 tasks on each of the first two, and 3 on the third.
    by_node = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    nodes = [count for count, repeats in by_node for _ in range(int(repeats or 1))]
    node = os.environ.get("SLURM_NODEID", "0")
    if node.isdecimal():
        counts += nodes[int(node) :][:1]
    return max([1, *(int(count) for count in counts if count.isdecimal())])


def resident_bytes() -> int:
    """The memory that this process holds, less mapped files; 0 where the system does not say."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"RssAnon:\s*(\d+) kB", (_PROCESS / "status").read_bytes()):
            return 1024 * int(found[1])
    return 0


def control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those around it, whose limits all apply."""
    try:
        memberships, mounts = (
            os.fsdecode((_PROCESS / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    # Version 2 has one hierarchy, whose list of controllers is empty.
    paths = {
        name: PurePosixPath(path)
        for _, names, path in (line.split(":", 2) for line in memberships)
        for name in names.split(",")
    }
    for mount in mounts:
        place, _, system = (part.split() for part in mount.partition(" - "))
        if system[:1] == ["cgroup2"]:
            branch = paths.get("")
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            branch = paths.get(controller)
        else:
            continue
        # A container has only its own branch of the hierarchy mounted.
        root, folder = place[3:5]
        inner = (
            branch.relative_to(root) if branch and branch.is_relative_to(root) else PurePosixPath()
        )
        yield from (Path(folder, group) for group in (inner, *inner.parents))
