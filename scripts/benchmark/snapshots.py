"""What snapshots cost: live work beside a thousand of them, and the commands on a small and a large volume.

The volumes of each comparison are mounted at once and take turns, since a machine's speed drifts.
"""

from __future__ import annotations

import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import work
from machine import GIB, MIB, loop_disks, on_one_core, run, timed
from systems import BLRCFS, MEMBERS, Blrcfs

SNAPSHOTS = 1000
FILES = 5000
STREAM_MIB = 512
OVERWRITES = 4000
CHANGED = 100
SIZES = (100_000, 1_000_000)
Figures = Iterator[tuple[str, float]]


def snapshot(system: Blrcfs, verb: str, name: str) -> None:
    run(BLRCFS, "snapshot", verb, system.root, name)


def make_files(folder: Path, count: int) -> None:
    for index in range(count):
        if index % 1000 == 0:
            (folder / str(index // 1000)).mkdir(parents=True)
        handle = os.open(f"{folder}/{index // 1000}/{index}", os.O_WRONLY | os.O_CREAT)
        os.write(handle, work.NOISE[:1000])
        os.close(handle)
    work.make_durable(folder)


def live_work(system: Blrcfs, snapshots: int, rounds: int) -> Figures:
    """Each snapshot follows a change to one of the files, and to a log."""
    archive, image, old = system.root.with_name("small.tar"), system.root / "image", system.root / "old"
    work.pack_small_files(archive, FILES)
    make_files(old, FILES)
    work.write_stream(image, STREAM_MIB * MIB)
    for number in range(SNAPSHOTS):
        (old / "0" / str(number)).write_bytes(work.NOISE[:500])
        with (system.root / "log").open("ab") as log:
            log.write(work.NOISE[:100])
        if number < snapshots:
            snapshot(system, "create", str(number))

    def untar(folder: Path) -> None:
        folder.mkdir()
        run("tar", "xf", archive, "-C", folder)
        work.make_durable(folder)

    def overwrite(first: int) -> None:
        with image.open("r+b", buffering=0) as file:
            for page in range(first, first + OVERWRITES):
                os.pwrite(file.fileno(), work.NOISE[:4096], page * 7919 % (STREAM_MIB * 256) * 4096)
            os.fsync(file.fileno())

    def one_round(turn: int) -> Figures:
        film = system.root / f"film{turn}"
        yield "Write, MiB/s", STREAM_MIB / timed(lambda: work.write_stream(film, STREAM_MIB * MIB)).seconds
        yield "Untar, files/s", FILES / timed(lambda: untar(system.root / f"tree{turn}")).seconds
        yield "4 KiB overwrites of an old file, /s", OVERWRITES / timed(lambda: overwrite(turn * OVERWRITES)).seconds
        yield "Peak memory, MiB", system.memory() / MIB
        system.cool()
        yield "Cold read, MiB/s", STREAM_MIB / timed(lambda: work.read_stream(film)).seconds
        yield "Cold tar of old files, files/s", FILES / timed(lambda: run("tar", "cf", "/dev/zero", old)).seconds
        film.unlink()

    for turn in range(rounds):
        yield from one_round(turn)


def commands(system: Blrcfs, files: int, rounds: int) -> Figures:
    """Each figure includes the start of a process."""

    def milliseconds(action: Callable[[], object]) -> float:
        return 1000 * timed(action).seconds

    def delete() -> None:
        snapshot(system, "delete", "only")
        while '"snapshot_bytes": 0' not in run(BLRCFS, "status", "--json", system.root):
            pass

    make_files(system.root, files)
    # One more than the journal takes.
    commit = ["dd", "if=/dev/zero", f"of={system.root}/commit", "bs=1M", "count=1", "conv=fsync"]
    for turn in range(3 * rounds):
        yield "One full commit, ms", milliseconds(lambda: run(*commit))
        yield "`create`, ms", milliseconds(lambda: snapshot(system, "create", "only"))
        for index in range(turn, files, files // CHANGED):
            (system.root / str(index // 1000) / str(index)).write_bytes(work.NOISE[:500])
        work.make_durable(system.root)
        yield f"`diff` after {CHANGED} changes, ms", milliseconds(lambda: snapshot(system, "diff", "only"))
        yield "`delete`, until the room is back, ms", milliseconds(delete)


def side_by_side(scratch: Path, titles: list[str], measure: Callable[[Blrcfs, int], Figures]) -> None:
    pairs: dict[str, list[tuple[float, float]]] = defaultdict(list)
    print(f"Snapshots: {' and '.join(titles)}", file=sys.stderr)
    with ExitStack() as undo:
        undo.enter_context(on_one_core())
        sides = []
        for side in range(2):
            system = Blrcfs(undo.enter_context(loop_disks(scratch, MEMBERS + 1, 32 * GIB, warm=False)))
            undo.enter_context(system.mounted())
            sides.append(measure(system, side))
        for (name, first), (_, second) in zip(*sides, strict=True):
            pairs[name].append((first, second))
    print(f"| | {' | '.join(titles)} | Ratio |\n|---|---|---|---|")
    for name, both in pairs.items():
        cells = [f"{median(it):,.0f} ({min(it):,.0f}–{max(it):,.0f})" for it in zip(*both, strict=True)]
        print(f"| {name} | {' | '.join(cells)} | {median(second / first for first, second in both):.2f} |", flush=True)


def report(scratch: Path, rounds: int) -> None:
    titles = ["No snapshots", f"{SNAPSHOTS:,} snapshots"]
    side_by_side(scratch, titles, lambda system, side: live_work(system, side * SNAPSHOTS, rounds))
    print()
    titles = [f"{size:,} files" for size in SIZES]
    side_by_side(scratch, titles, lambda system, side: commands(system, SIZES[side], rounds))
