"""Streams on a volume that has been filled and thinned many times, beside those on a new one."""

from __future__ import annotations

import random
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path

import harddisk_files as files
from harddisk_figures import Table
from harddisk_files import KIB
from harddisk_model import SLOWDOWN, wait_until_idle
from harddisk_timed import STREAM_BYTES, Trial
from machine import MIB, timed
from work import make_durable

# Ageing touches every block, and the model holds them all in memory.
DISK_GIB = 1
CYCLES, FULL_SHARE, DELETED_SHARE = 8, 0.85, 0.4
WRITERS_MAX = 4
# Documents, photos and videos: the weight of each by number, and its range of sizes.
KINDS = [(60, KIB, 128 * KIB), (35, 512 * KIB, 8 * MIB), (5, 16 * MIB, 96 * MIB)]
IDLE_SECONDS = 2


def random_size(rng: random.Random) -> int:
    [(_, least, most)] = rng.choices(KINDS, [weight for weight, _, _ in KINDS])
    return rng.randrange(least, most)


def fill(root: Path, names: Iterator[int], rng: random.Random) -> dict[Path, int]:
    usage = shutil.disk_usage(root)
    room = int(FULL_SHARE * usage.total) - usage.used
    written: dict[Path, int] = {}
    while room > 0:
        batch = {}
        for _ in range(rng.randint(1, WRITERS_MAX)):
            size = min(random_size(rng), room)
            batch[root / f"file{next(names)}"] = size
            room -= size
        files.at_once(partial(files.write, sync=False), batch)
        written |= batch
    make_durable(root)
    return written


def stream(trial: Trial, table: Table) -> None:
    film = trial.system.root / "film"
    actions: dict[str, Callable[[Path, int], None]] = {"Write one large file": files.write, "Read it": files.read}
    for work, action in actions.items():
        trial.system.cool()
        with trial.shelf.delayed():
            seconds = timed(partial(action, film, STREAM_BYTES)).seconds / SLOWDOWN
        table.add(f"{work}, MiB/s", trial.system.name, STREAM_BYTES / MIB / seconds)


def when_new(trial: Trial) -> None:
    stream(trial, trial.figures.new)


def when_aged(trial: Trial) -> None:
    root, names, rng = trial.system.root, count(), random.Random(9)
    live: dict[Path, int] = {}
    for _ in range(CYCLES):
        live |= fill(root, names, rng)
        for path in rng.sample(list(live), int(DELETED_SHARE * len(live))):
            path.unlink()
            del live[path]
        make_durable(root)
    # What is measured is the layout that age leaves, and not the cleaning after the last deletions.
    wait_until_idle(trial.system.members, IDLE_SECONDS)
    stream(trial, trial.figures.aged)
    files.in_turn(files.read, live)
