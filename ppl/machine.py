"""How much memory and how many cores this process may use, in a container or a batch job too."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROC = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control groups, and of all those that contain them."""
    with suppress(OSError, ValueError):
        for line in (_PROC / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                # Version 2 lists no controllers. A container may show only the top of the path.
                root, own = _CGROUPS / (controllers and controller), Path(path.lstrip("/"))
                yield from (root / part for part in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """The numbers in a file; none if it is missing or says "max"."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


@cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for folder in _control_groups("cpu"):
        old = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        found = _numbers(folder / "cpu.max") or old
        if len(found) == 2 and min(found) > 0:
            quotas.append(found[0] / found[1])
    return min(quotas)


def cores() -> int:
    """The number of cores that this process may use."""
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return math.ceil(min(len(affinity) or os.cpu_count() or 1, _cpu_quota()))


def release_free_memory() -> None:
    """Give freed memory back to the system. Under glibc each thread's heap would keep its own."""
    with suppress(AttributeError, OSError, TypeError):  # other C libraries
        ctypes.CDLL(None).malloc_trim(0)


def available_memory() -> float:
    """The bytes that this process could add to what it holds; infinite if that is not known."""
    room = [math.inf]
    with suppress(AttributeError, ImportError, OSError, ValueError):  # not on Windows
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        mapped, resident, _, _, _, data, *_ = _numbers(_PROC / "statm") or [0] * 6
        limits = [os.sysconf("SC_PHYS_PAGES") * page]
        for folder in _control_groups("memory"):
            limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        room += [limit - resident * page for limit in limits if limit > 0]
        for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - used * page)
    return max(min(room), 0)
