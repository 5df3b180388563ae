"""How much light work asks of the disks. Nothing is timed, so ordinary loop disks will do."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import harddisk_files as files
from compare import MAKERS
from harddisk_figures import Figures
from harddisk_files import KIB
from harddisk_model import rotational, wait_until_idle
from machine import MIB, loop_disks
from systems import MEMBERS, System

SEED_FILE_BYTES, SEEDED_BYTES, PIECE_BYTES, BLOCK_BYTES = 512 * MIB, 6 * MIB, 256 * KIB, 16 * KIB
FILMS, FILM_BYTES, HEADER_BYTES, INDEX_BYTES, PROBE_READ_BYTES = 20, 32 * MIB, 320 * KIB, 64 * KIB, 32 * KIB
LINES, LINE_BYTES = 30, 100
IDLE_SECONDS = 0.3


@contextmanager
def cold_reads(system: System, work: str, figures: Figures) -> Iterator[None]:
    """Leaves out what the mount reads, and counts read-ahead that outlasts the block."""
    system.cool()
    wait_until_idle(system.members, IDLE_SECONDS)
    before = sum(disk.bytes_read() for disk in system.members)
    yield
    wait_until_idle(system.members, IDLE_SECONDS)
    after = sum(disk.bytes_read() for disk in system.members)
    figures.counts.add(f"{work}, MiB read", system.name, (after - before) / MIB)


def seed(system: System, figures: Figures) -> None:
    path = system.root / "seeded"
    files.write(path, SEED_FILE_BYTES)
    starts = random.Random(8).sample(range(0, SEED_FILE_BYTES, PIECE_BYTES), SEEDED_BYTES // PIECE_BYTES)
    blocks = [block for start in starts for block in files.pieces(start, start + PIECE_BYTES, BLOCK_BYTES)]
    with cold_reads(system, f"Seed {SEEDED_BYTES // MIB} MiB of a torrent", figures):
        files.read_pieces(path, blocks)


def scan(system: System, figures: Figures) -> None:
    films = [system.root / f"film{index:02}" for index in range(FILMS)]
    for film in films:
        files.write(film, FILM_BYTES)
    header = files.pieces(0, HEADER_BYTES, PROBE_READ_BYTES)
    wanted = [*header, *files.pieces(FILM_BYTES - INDEX_BYTES, FILM_BYTES, PROBE_READ_BYTES)]
    with cold_reads(system, f"Scan the headers of {FILMS} films", figures):
        for film in films:
            files.read_pieces(film, wanted)


def written(system: System) -> tuple[int, int]:
    """Requests and bytes, over all its disks."""
    stats = [disk.about("stat").split() for disk in system.members]
    return sum(int(stat[4]) for stat in stats), sum(int(stat[6]) for stat in stats) * 512


def log(systems: Sequence[System], figures: Figures) -> None:
    """All at once, to save time. One fsync at the end counts what a filesystem has put off."""
    paths = [system.root / "log" for system in systems]
    for path in paths:
        files.write(path, 0)
    os.sync()
    wait_until_idle([disk for system in systems for disk in system.members], IDLE_SECONDS)
    before = [written(system) for system in systems]
    with ExitStack() as stack:
        logs = {path: stack.enter_context(path.open("ab", buffering=0)) for path in paths}
        for offset, length in files.pieces(0, LINES * LINE_BYTES, LINE_BYTES):
            for path, file in logs.items():
                file.write(files.content(path, offset, length))
            time.sleep(1)
        for file in logs.values():
            os.fsync(file.fileno())
    work = f"Log a line a second for {LINES} s"
    for system, (requests_before, bytes_before) in zip(systems, before, strict=True):
        requests_after, bytes_after = written(system)
        figures.counts.add(f"{work}, MiB written", system.name, (bytes_after - bytes_before) / MIB)
        figures.counts.add(f"{work}, write requests", system.name, requests_after - requests_before)
    for path in paths:
        files.read(path, LINES * LINE_BYTES)


def count(scratch: Path, keys: Sequence[str], disk_gib: int, figures: Figures) -> None:
    with ExitStack() as stack:
        systems = []
        for key in keys:
            disks = stack.enter_context(loop_disks(scratch, MEMBERS + 1, disk_gib << 30, warm=False))
            stack.enter_context(rotational(disks))
            systems.append(MAKERS[key](disks))
            stack.enter_context(systems[-1].mounted())
        # First, while no volume has anything left to write from other work.
        log(systems, figures)
        for system in systems:
            seed(system, figures)
            scan(system, figures)
