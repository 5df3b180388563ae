"""`import` beside `rsync -aHAX` and a read-back, from one ext4 disk into a new volume."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import work
from machine import GIB, MIB, drop_caches, loop_disks, run, timed
from snapshots import make_files
from systems import BLRCFS, MEMBERS, Blrcfs

FILMS, FILM_MIB, FILES = 4, 128, 10_000


def make_films(folder: Path) -> None:
    folder.mkdir()
    for number in range(FILMS):
        work.write_stream(folder / str(number), FILM_MIB * MIB)


def by_import(source: Path, target: Path) -> None:
    run(BLRCFS, "import", source, target)


def by_rsync(source: Path, target: Path) -> None:
    """It neither compares what it reads back, nor removes the source."""
    run("rsync", "-aHAX", f"{source}/", target)
    work.make_durable(target)
    drop_caches()
    for folder, _, names in os.walk(target):
        for name in names:
            with Path(folder, name).open("rb", buffering=0) as file:
                while file.read(MIB):
                    pass


def report(scratch: Path, rounds: int) -> None:
    loads: dict[str, Callable[[Path], None]] = {
        f"{FILMS} files of {FILM_MIB} MiB": make_films,
        f"{FILES:,} small files": lambda folder: make_files(folder, FILES),
    }
    seconds: dict[tuple[str, object], list[float]] = defaultdict(list)
    with loop_disks(scratch, MEMBERS + 1, GIB, warm=True) as disks:
        for _ in range(rounds):
            for name, make in loads.items():
                for move in (by_import, by_rsync):
                    system = Blrcfs(disks)
                    with system.mounted():
                        source = system.spare.path / "old"
                        make(source)
                        drop_caches()
                        seconds[name, move].append(timed(partial(move, source, system.root)).seconds)
    print("| Work | `import` | `rsync` and a read-back | Speed as a ratio |\n|---|--:|--:|--:|")
    for name in loads:
        ours, theirs = (median(seconds[name, move]) for move in (by_import, by_rsync))
        print(f"| {name} | {ours:.1f} s | {theirs:.1f} s | {theirs / ours:.2f} |")
