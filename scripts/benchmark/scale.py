"""How the cost of an operation changes across a tenfold step in size."""

from __future__ import annotations

import os
import random
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median

import work
from machine import GIB, MIB, drop_caches, loop_disks, on_one_core, run, timed
from systems import MEMBERS, Blrcfs

LOOKUPS = 5000
Figures = dict[str, float]


def remount_after_crash(system: Blrcfs) -> float:
    work.append_and_sync(system.root / "last", 10)
    system.crash()
    drop_caches()
    return timed(system.mount).seconds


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

    figures = {"Create and write, µs a file": timed(create).seconds / count * 1e6}
    figures["Peak memory while creating, MiB"] = system.memory() / MIB
    figures["Mount after a crash, s"] = remount_after_crash(system)
    figures["Memory once mounted, MiB"] = system.memory("VmRSS") / MIB
    catalog = sum(shard.stat().st_size for shard in system.shards()[0] if shard.suffix == ".catalog")
    figures["Catalog on each disk, bytes a file"] = catalog / count
    # The same share of the files, so that both sizes find as many in pages already read.
    picked = [name(index) for index in random.Random(4).sample(range(count), count // 100)]
    figures["Cold stat of 1% at random, µs each"] = timed(lambda: list(map(os.stat, picked))).seconds / len(picked) * 1e6
    system.cool()
    figures["Cold du, µs a file"] = timed(lambda: run("du", "-s", system.root)).seconds / count * 1e6
    figures["Delete, µs a file"] = timed(delete).seconds / count * 1e6
    figures["Peak memory in du and delete, MiB"] = system.memory() / MIB
    return figures


def much_data(system: Blrcfs, size: int) -> Figures:
    film = system.root / "film"
    figures = {"Write, s a GiB": timed(lambda: work.write_stream(film, size)).seconds / size * GIB}
    figures["Peak memory while writing, MiB"] = system.memory() / MIB
    figures["Mount after a crash, s"] = remount_after_crash(system)
    figures["Shard files on each disk"] = len(system.shards()[0])
    figures["Cold read, s a GiB"] = timed(lambda: work.read_stream(film)).seconds / size * GIB
    system.cool()
    figures["Cold random read, µs each"] = timed(lambda: work.read_randomly(film, LOOKUPS)).seconds / LOOKUPS * 1e6
    return figures


# Each with its heading, and the smaller of its two sizes.
STEPS: dict[str, tuple[str, int, Callable[[Blrcfs, int], Figures]]] = {
    "files": ("{:,} files", 100_000, lambda system, count: many_files(system, count, 1000)),
    "directory": ("A directory of {:,}", 20_000, lambda system, count: many_files(system, count, count)),
    "data": ("{} GiB", 2, lambda system, gib: much_data(system, gib * GIB)),
}


def report(scratch: Path, step: str, rounds: int) -> None:
    title, small, measure = STEPS[step]
    runs: dict[int, list[Figures]] = {small: [], 10 * small: []}
    for size in list(runs) * rounds:
        print(title.format(size), file=sys.stderr)
        # Waking another virtual core can cost several times what a request does, and hide the trend.
        with loop_disks(scratch, MEMBERS + 1, 32 * GIB, warm=False) as disks, on_one_core():
            system = Blrcfs(disks)
            with system.mounted():
                runs[size].append(measure(system, size))
    print(f"| | {title.format(small)} | {title.format(10 * small)} | Ratio |\n|---|---|---|---|")
    for name in runs[small][0]:
        first, second = ([figures[name] for figures in of_size] for of_size in runs.values())
        cells = [f"{median(values):.3g} ({min(values):.3g}–{max(values):.3g})" for values in (first, second)]
        print(f"| {name} | {' | '.join(cells)} | {median(second) / median(first):.2f} |", flush=True)
