"""The memory limit that systemd, SLURM or a container sets. Dask reads only the root cgroup's."""

from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_NO_LIMIT = 2**60  # version 1 writes a huge number, where version 2 writes "max"


class Limit(NamedTuple):
    size: int
    group: str  # processes of one machine with the same one share the limit


def memory_limits(root: Path = Path("/")) -> list[Limit]:
    """Return the memory limits of this process's cgroups (version 1 or 2) and of their
    ancestors."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            path = PurePosixPath(name.lstrip("/"))
            for group in (path, *path.parents):
                file = mount / group / ("memory.limit_in_bytes" if controllers else "memory.max")
                with suppress(OSError, ValueError):
                    # Containers call their own group the root, so the inode tells them apart.
                    limits.append(Limit(int(file.read_text()), f"{group}:{file.stat().st_ino}"))
    return [limit for limit in limits if limit.size < _NO_LIMIT]
