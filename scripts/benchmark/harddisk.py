"""A home lab's work on modelled hard disks: which parts run on which filesystems, in what order."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

import harddisk_ageing
import harddisk_counts
from compare import MAKERS
from harddisk_figures import Figures
from harddisk_model import Shelf, modelled_disks
from harddisk_timed import TIMED, Trial
from systems import MEMBERS, Blrcfs

PARTS = [*TIMED, "counts", "aged"]
SYSTEMS = ["direct", "vector", "btrfs", "mergerfs"]
# Large enough that blrcfs makes shards, and btrfs chunks, of their usual size.
DISK_GIB = 16
WARM_MIB = 512


@contextmanager
def announced(what: str) -> Iterator[None]:
    print(what, end="", file=sys.stderr, flush=True)
    start = monotonic()
    try:
        yield
    finally:
        print(f", {monotonic() - start:.0f} s", file=sys.stderr)


@contextmanager
def new_volume(shelf: Shelf, key: str, figures: Figures) -> Iterator[Trial]:
    shelf.erase()
    system = MAKERS[key](shelf.disks)
    with system.mounted():
        yield Trial(system, shelf, figures)


def time_parts(scratch: Path, parts: Sequence[str], systems: Sequence[str], figures: Figures) -> None:
    with modelled_disks(scratch, MEMBERS + 1, DISK_GIB, WARM_MIB) as shelf:
        for part in parts:
            for key in systems:
                # A volume for each, so that no figure depends on which other parts were chosen.
                with announced(f"{part}: {key}"), new_volume(shelf, key, figures) as trial:
                    TIMED[part](trial)


def age(scratch: Path, systems: Sequence[str], figures: Figures) -> None:
    with modelled_disks(scratch, MEMBERS + 1, harddisk_ageing.DISK_GIB, WARM_MIB) as shelf:
        for key in systems:
            if isinstance(MAKERS[key](shelf.disks), Blrcfs):
                with announced(f"aged: {key}"):
                    with new_volume(shelf, key, figures) as trial:
                        harddisk_ageing.when_new(trial)
                    with new_volume(shelf, key, figures) as trial:
                        harddisk_ageing.when_aged(trial)


def measure(scratch: Path, rounds: int, systems: Sequence[str], parts: Sequence[str]) -> Figures:
    figures = Figures()
    for turn in range(rounds):
        print(f"Round {turn + 1} of {rounds}", file=sys.stderr)
        # Each takes its turn at going first.
        first = turn % len(systems)
        order = [*systems[first:], *systems[:first]]
        if timed := [part for part in TIMED if part in parts]:
            time_parts(scratch, timed, order, figures)
        if "counts" in parts:
            with announced("counts"):
                harddisk_counts.count(scratch, list(dict.fromkeys([*order, "ext4"])), DISK_GIB, figures)
        if "aged" in parts:
            age(scratch, order, figures)
    return figures
