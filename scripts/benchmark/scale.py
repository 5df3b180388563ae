"""How the cost of an operation changes across a tenfold step in size.

Both sizes are mounted at once and take turns at each step, since a machine's speed drifts.
"""

from __future__ import annotations

import os
import random
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import work
from machine import GIB, MIB, drop_caches, loop_disks, on_one_core, run, timed
from systems import MEMBERS, Blrcfs

LOOKUPS = 5000
COLD_PASSES = 3
Figures = Iterator[tuple[str, float]]


def remount_after_crash(system: Blrcfs) -> float:
    work.append_and_sync(system.root / "last", 10)
    system.crash()
    drop_caches()
    return timed(system.mount).seconds


def catalog_bytes(system: Blrcfs) -> int:
    return sum(shard.stat().st_size for shard in system.shards()[0] if shard.suffix == ".catalog")


def many_files(system: Blrcfs, count: int, per_directory: int) -> Figures:
    def name(index: int) -> str:
        return f"{system.root}/{index // per_directory}/IMG_{index * 7919 % count:08}.jpg"

    def create() -> None:
        for index in range(count):
            if index % per_directory == 0:
                os.mkdir(os.path.dirname(name(index)))
            handle = os.open(name(index), os.O_WRONLY | os.O_CREAT)
            os.write(handle, work.NOISE[:1000])
            os.close(handle)
        work.make_durable(system.root)

    def delete() -> None:
        run("find", system.root, "-mindepth", "1", "-delete")
        work.make_durable(system.root)

    def cold(action: Callable[[], object], operations: int) -> float:
        system.cool()
        return timed(action).seconds / operations * 1e6

    yield "Create and write, µs a file", cold(create, count)
    yield "Peak memory while creating, MiB", system.memory() / MIB
    yield "Mount after a crash, s", remount_after_crash(system)
    yield "Memory once mounted, MiB", system.memory("VmRSS") / MIB
    yield "Catalog on each disk, bytes a file", catalog_bytes(system) / count
    # The same share of the files, so that both sizes find as many in pages already read.
    picked = [name(index) for index in random.Random(4).sample(range(count), count // 100)]
    for _ in range(COLD_PASSES):
        yield "Cold stat of 1% at random, µs each", cold(lambda: list(map(os.stat, picked)), len(picked))
        yield "Cold du, µs a file", cold(lambda: run("du", "-s", system.root), count)
    yield "Peak memory in du, MiB", system.memory() / MIB
    yield "Cold delete, µs a file", cold(delete, count)
    yield "Peak memory while deleting, MiB", system.memory() / MIB


def much_data(system: Blrcfs, gib: int) -> Figures:
    def stream(name: str, action: Callable[[], None]) -> Figures:
        system.cool()
        cpu_seconds = system.cpu_seconds()
        yield f"{name}, s a GiB", timed(action).seconds / gib
        yield f"{name}, the daemon's CPU s a GiB", (system.cpu_seconds() - cpu_seconds) / gib

    film, plain = system.root / "film", system.spare.path / "film"
    # Shows what the machine itself makes of a longer stream.
    drop_caches()
    yield "Write to plain ext4, s a GiB", timed(lambda: work.write_stream(plain, gib * GIB)).seconds / gib
    drop_caches()
    yield "Cold read from plain ext4, s a GiB", timed(lambda: work.read_stream(plain)).seconds / gib
    plain.unlink()
    os.sync()
    run("fstrim", system.spare.path)
    yield from stream("Write", lambda: work.write_stream(film, gib * GIB))
    yield "Peak memory while writing, MiB", system.memory() / MIB
    yield "Mount after a crash, s", remount_after_crash(system)
    yield "Shard files on each disk", len(system.shards()[0])
    yield "Catalog on each disk, KiB a GiB", catalog_bytes(system) / 1024 / gib
    yield from stream("Cold read", lambda: work.read_stream(film))
    # Memory that a virtual machine has not used lately is slow to touch, and a longer read fills more.
    yield from stream("Cold read, dropping the cache behind", lambda: work.read_stream(film, drop_behind=True))
    for _ in range(COLD_PASSES):
        system.cool()
        yield "Cold random read, µs each", timed(lambda: work.read_randomly(film, LOOKUPS)).seconds / LOOKUPS * 1e6


# Each with its heading, and the smaller of its two sizes.
STEPS: dict[str, tuple[str, int, Callable[[Blrcfs, int], Figures]]] = {
    "files": ("{:,} files", 100_000, lambda system, count: many_files(system, count, 1000)),
    "directory": ("A directory of {:,}", 20_000, lambda system, count: many_files(system, count, count)),
    "data": ("{} GiB", 2, much_data),
}


def report(scratch: Path, step: str, rounds: int) -> None:
    title, small, measure = STEPS[step]
    pairs: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for turn in range(rounds):
        print(f"Round {turn + 1} of {rounds}: {step}", file=sys.stderr)
        with ExitStack() as undo:
            # Waking another virtual core can cost several times what a request does, and hide the trend.
            undo.enter_context(on_one_core())
            sides = []
            for size in (small, 10 * small):
                system = Blrcfs(undo.enter_context(loop_disks(scratch, MEMBERS + 1, 32 * GIB, warm=False)))
                undo.enter_context(system.mounted())
                sides.append(measure(system, size))
            for (name, first), (_, second) in zip(*sides):
                pairs[name].append((first, second))
    print(f"| | {title.format(small)} | {title.format(10 * small)} | Ratio |\n|---|---|---|---|")
    for name, both in pairs.items():
        cells = [f"{median(values):.3g} ({min(values):.3g}–{max(values):.3g})" for values in zip(*both)]
        print(f"| {name} | {' | '.join(cells)} | {median(second / first for first, second in both):.2f} |", flush=True)
