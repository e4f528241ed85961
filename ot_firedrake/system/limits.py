"""How much more memory this process may take, from the machine and from every control group that it is in."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil


class Files(NamedTuple):
    """What a version of cgroups calls a group's limit and usage, and the entries of its statistics for cached files."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]


VERSIONS = {
    "cgroup": Files("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
    "cgroup2": Files("memory.max", "memory.current", ("inactive_file", "active_file")),
}


def available(process: Path = Path("/proc/self")) -> float:
    """Free bytes on this machine, or under the tightest limit of a container, Slurm or systemd if that leaves less."""
    rooms = [_room(folder, files) for folder, files in _groups(process)]
    return float(min([psutil.virtual_memory().available, *rooms]))


def _groups(process: Path) -> Iterator[tuple[Path, Files]]:
    """The folders of the process's memory groups, and of all their ancestors that are in sight."""
    try:
        memberships = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = (process / "mountinfo").read_text().splitlines()
    except OSError:  # not Linux
        return
    paths = {
        "cgroup" if controllers else "cgroup2": path
        for _, controllers, path in memberships
        if not controllers or "memory" in controllers.split(",")
    }
    for mount in mounts:
        place, _, system = mount.partition(" - ")
        kind, *_, options = system.split()
        if kind not in paths or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        root, mount_point = place.split()[3:5]
        group = PurePosixPath(paths[kind])
        # A container has its own group mounted as the top, whatever the host calls it.
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for ancestor in below, *below.parents:
            yield Path(mount_point, ancestor), VERSIONS[kind]


def _room(folder: Path, files: Files) -> float:
    """A group's limit, less what is in use. Cached files do not count, because the kernel drops them first."""
    try:
        limit = int((folder / files.limit).read_text())
    except (OSError, ValueError):  # no such group or controller, or the word "max"
        return math.inf
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / files.usage).read_text())
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(statistics.get(name, 0)) for name in files.reclaimable)
    return max(limit - max(used, 0), 0)
