"""The same work on every filesystem, in interleaved rounds."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import work
from harddisk_files import at_once
from machine import GIB, MIB, Cost, Disk, loop_disks, run, timed
from systems import MEMBERS, Blrcfs, Btrfs, Mergerfs, System

RANDOM_READS = 5000
SYNCS = 500
SMALL_WRITES = 16384
FILES = 5000

WRITE, READ, DEGRADED = "Write 1 GiB, fsync", "Cold sequential read", "The same, one disk lost"
PAIR = "The same by two writers"
RANDOM, SYNC = "Cold random 4 KiB reads", "4 KiB write and fsync"
SMALL = "Write 64 MiB, 4 KiB at a time"
UNTAR, DU = "Untar 5,000 files, sync", "Cold du of them"
REBUILD, SCRUB, SHARDS = "Rebuild one disk", "Scrub", "Read the shard files directly"
# What each does, in the unit of its rate. The last three count the file data that they cover.
AMOUNTS = {
    WRITE: (1024, "MiB/s"),
    PAIR: (1024, "MiB/s"),
    READ: (1024, "MiB/s"),
    DEGRADED: (1024, "MiB/s"),
    RANDOM: (RANDOM_READS, "reads/s"),
    SMALL: (64, "MiB/s"),
    SYNC: (SYNCS, "syncs/s"),
    UNTAR: (FILES, "files/s"),
    DU: (FILES, "files/s"),
    REBUILD: (1024, "MiB/s"),
    SCRUB: (1024, "MiB/s"),
    SHARDS: (1024, "MiB/s"),
}
# Our work, what it is held against, and the ratio of rates that we aim for.
TARGETS = [
    (WRITE, (WRITE, Btrfs.name), 1.0),
    (READ, (READ, Btrfs.name), 0.8),
    (READ, (READ, Mergerfs.name), 1.5),
    (DEGRADED, (READ, "blrcfs"), 0.8),
    (RANDOM, (RANDOM, Mergerfs.name), 0.9),
    (SMALL, (SMALL, Mergerfs.name), 1.5),
    (SYNC, (SYNC, Btrfs.name), 1.0),
    (UNTAR, (UNTAR, Mergerfs.name), 2.0),
    (DU, (DU, Mergerfs.name), 2.0),
    (REBUILD, (REBUILD, Btrfs.name), 2.0),
    (SCRUB, (SHARDS, "blrcfs"), 0.8),
]
MAKERS: dict[str, Callable[[Sequence[Disk]], System]] = {
    "direct": Blrcfs,
    "vector": lambda disks: Blrcfs(disks, k=6),
    "mmap": lambda disks: Blrcfs(disks, "mmap"),
    "btrfs": Btrfs,
    "mergerfs": Mergerfs,
    "ext4": System,
}


@dataclass
class Results:
    # By work, then by filesystem.
    costs: dict[str, dict[str, list[Cost]]] = field(default_factory=lambda: {name: defaultdict(list) for name in AMOUNTS})
    counts: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def rates(self, name: str, system: str) -> list[float]:
        return [AMOUNTS[name][0] / cost.seconds for cost in self.costs[name].get(system, [])]


def one_round(system: System, archive: Path, results: Results) -> None:
    def measure(name: str, action: Callable[[], object]) -> None:
        results.costs[name][system.name].append(timed(action))

    def untar() -> None:
        run("tar", "xf", archive, "-C", system.root)
        work.make_durable(system.root)

    film = system.root / "film"
    measure(WRITE, lambda: work.write_stream(film, GIB))
    system.cool()
    measure(READ, lambda: work.read_stream(film))
    system.cool()
    before = sum(disk.reads() for disk in system.members)
    measure(RANDOM, lambda: work.read_randomly(film, RANDOM_READS))
    requests = sum(disk.reads() for disk in system.members) - before
    results.counts[f"Disk requests per random read, {system.name}"].append(requests / RANDOM_READS)
    measure(SYNC, lambda: work.append_and_sync(system.root / "log", SYNCS))
    archive.read_bytes()
    measure(UNTAR, untar)
    system.cool()
    measure(DU, lambda: run("du", "-s", system.root / "tree"))
    if isinstance(system, Blrcfs):
        measure(SCRUB, system.scrub)
        system.unmount()
        measure(SHARDS, lambda: work.read_devices(system.shards()))
        system.mount()
    if system.is_redundant:
        system.cool(lose_disk=True)
        measure(DEGRADED, lambda: work.read_stream(film))
        system.cool()
        had_read = [disk.bytes_read() for disk in system.members]
        measure(REBUILD, system.rebuild)
        read = [(disk.bytes_read() - bytes_then) / MIB for disk, bytes_then in zip(system.members, had_read)]
        results.counts[f"Disks that a rebuild read over 16 MiB from, {system.name}"].append(sum(mib > 16 for mib in read))
        results.counts[f"MiB that a rebuild read, {system.name}"].append(sum(read))
    measure(SMALL, lambda: work.write_pages(system.root / "pages", SMALL_WRITES))
    measure(PAIR, lambda: at_once(work.write_stream, {system.root / name: GIB // 2 for name in "ab"}))


def compare(scratch: Path, rounds: int, systems: Sequence[str]) -> Results:
    results = Results()
    with loop_disks(scratch, MEMBERS + 1, 2 * GIB, warm=True) as disks:
        archive = disks[0].path.with_name("small.tar")
        work.pack_small_files(archive, FILES)
        for turn in range(rounds):
            # Each takes its turn at going first.
            for index in range(len(systems)):
                system = MAKERS[systems[(turn + index) % len(systems)]](disks)
                print(f"Round {turn + 1} of {rounds}: {system.name}", file=sys.stderr)
                with system.mounted():
                    one_round(system, archive, results)
    return results


def report(results: Results) -> None:
    names = list(results.costs[WRITE])
    print(f"| Work | {' | '.join(names)} |\n|---|{'---|' * len(names)}")
    for name, (_, unit) in AMOUNTS.items():
        cells = []
        for system in names:
            rates, cpu = results.rates(name, system), [cost.cpu_seconds for cost in results.costs[name].get(system, [])]
            cells.append(f"{median(rates):,.0f} ({min(rates):,.0f}–{max(rates):,.0f}), {median(cpu):.2f} s" if rates else "")
        print(f"| {name}, {unit} | {' | '.join(cells)} |")
    print("\n| Work | Against | Ratio | Target | |\n|---|---|---|---|---|")
    for name, (other, system), target in TARGETS:
        ours, theirs = results.rates(name, "blrcfs"), results.rates(other, system)
        if ours and theirs:
            ratio, against = median(ours) / median(theirs), system if other == name else other.lower()
            print(f"| {name} | {against} | {ratio:.2f} | {target} | {'met' if ratio >= target else 'missed'} |")
    print()
    for name, counts in sorted(results.counts.items()):
        print(f"- {name}: {median(counts):.4g}")
