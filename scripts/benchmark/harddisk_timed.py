"""The parts that are timed. Each gets a new volume."""

from __future__ import annotations

import json
import os
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

import harddisk_files as files
from harddisk_figures import Figures
from harddisk_files import KIB
from harddisk_model import SLOWDOWN, Shelf
from machine import GIB, MIB, Cost, Disk, run, timed
from systems import BLRCFS, Blrcfs, System
from work import PAGE, make_durable

STREAM_BYTES = GIB
CROWD, CROWD_BYTES = 4, 256 * MIB
TORRENT_FILES, TORRENT_BYTES, PIECE_BYTES, PIECES_A_SYNC = 2, 128 * MIB, 256 * KIB, 32
IMAGE_BYTES, OVERWRITES, OVERWRITES_A_SYNC = 256 * MIB, 2000, 50
FILMS, FILM_BYTES = 8, 384 * MIB
QUIET_SECONDS = 30
SMALL_FILES, FILES_A_FOLDER = 5000, 50
SMALL_SYNCS, LARGE_SYNCS = 60, 40
PROBES_MAX, PROBE_BYTES, PROBE_PAUSE_SECONDS = 500, 16 * KIB, 0.1


@dataclass
class Trial:
    system: System
    shelf: Shelf
    figures: Figures

    @contextmanager
    def rate(self, work: str, amount: float, unit: str = "MiB/s") -> Iterator[None]:
        """Times the block, with the disks' delays on."""
        with self.shelf.delayed():
            start = time.perf_counter()
            yield
            seconds = (time.perf_counter() - start) / SLOWDOWN
        self.figures.rates.add(f"{work}, {unit}", self.system.name, amount / seconds)


def stream(trial: Trial) -> None:
    system, mib = trial.system, STREAM_BYTES / MIB
    film = system.root / "film"
    with trial.rate("Write one large file", mib):
        files.write(film, STREAM_BYTES)
    system.cool()
    with trial.rate("Read it", mib):
        files.read(film, STREAM_BYTES)
    if system.is_redundant:
        system.cool(lose_disk=True)
        with trial.rate("Read it with a disk lost", mib):
            files.read(film, STREAM_BYTES)
        system.cool()
        with trial.rate("Rebuild that disk", mib):
            system.rebuild()
        files.read(film, STREAM_BYTES)


def crowd(trial: Trial) -> None:
    sizes = {trial.system.root / f"film{index}": CROWD_BYTES for index in range(CROWD)}
    with trial.rate("Four writers at once", CROWD * CROWD_BYTES / MIB):
        files.at_once(files.write, sizes)
    trial.system.cool()
    with trial.rate("Read one of their files", CROWD_BYTES / MIB):
        files.read(next(iter(sizes)), CROWD_BYTES)
    trial.system.cool()
    with trial.rate("Four readers at once", CROWD * CROWD_BYTES / MIB):
        files.at_once(files.read, sizes)


def download(sizes: Mapping[Path, int]) -> None:
    pieces = [(path, *piece) for path, size in sizes.items() for piece in files.pieces(0, size, PIECE_BYTES)]
    random.Random(4).shuffle(pieces)
    with ExitStack() as stack:
        opened = {path: stack.enter_context(path.open("wb", buffering=0)) for path in sizes}
        for path, file in opened.items():
            os.posix_fallocate(file.fileno(), 0, sizes[path])
        for done, (path, offset, length) in enumerate(pieces, 1):
            files.put(opened[path], files.content(path, offset, length), offset)
            if done % PIECES_A_SYNC == 0 or done == len(pieces):
                for file in opened.values():
                    os.fsync(file.fileno())


def overwrite(image: Path, offsets: Sequence[int]) -> None:
    with image.open("r+b", buffering=0) as file:
        for done, offset in enumerate(offsets, 1):
            files.put(file, files.overwritten_page(image, offset), offset)
            if done % OVERWRITES_A_SYNC == 0 or done == len(offsets):
                os.fsync(file.fileno())


def scattered(trial: Trial) -> None:
    """A torrent and a disk image. They share one quiet spell, in which the disks stay slow."""
    system, torrent_mib = trial.system, TORRENT_FILES * TORRENT_BYTES / MIB
    torrent = {system.root / f"episode{index}": TORRENT_BYTES for index in range(TORRENT_FILES)}
    image = system.root / "image"
    offsets = random.Random(5).sample(range(0, IMAGE_BYTES, PAGE), OVERWRITES)
    files.write(image, IMAGE_BYTES)
    system.cool()
    with trial.rate("Download a torrent", torrent_mib):
        download(torrent)
    with trial.rate("Overwrite 4 KiB at random in an image", OVERWRITES, "writes/s"):
        overwrite(image, offsets)
    with trial.shelf.delayed():
        time.sleep(QUIET_SECONDS)
    system.cool()
    with trial.rate("Read the torrent later", torrent_mib):
        files.in_turn(files.read, torrent)
    system.cool()
    with trial.rate("Read the image later", IMAGE_BYTES / MIB):
        files.read(image, IMAGE_BYTES, offsets)


def small(trial: Trial) -> None:
    root, rng = trial.system.root, random.Random(6)
    paths = [root / f"tree/{index // FILES_A_FOLDER:03}/{index:04}.h" for index in range(SMALL_FILES)]
    sizes = {path: rng.randrange(1, 4 * PAGE) for path in paths}
    archive = root.with_name("small.tar")
    files.pack(archive, root, sizes)
    os.sync()
    with trial.rate(f"Untar {SMALL_FILES:,} small files and sync", SMALL_FILES, "files/s"):
        run("tar", "xf", archive, "-C", root)
        make_durable(root)
    trial.system.cool()
    with trial.rate("Back them up in order of name", SMALL_FILES, "files/s"):
        for folder in sorted((root / "tree").iterdir()):
            for path in sorted(folder.iterdir()):
                files.read(path, sizes.pop(path))
    if sizes:
        raise SystemExit(f"{len(sizes)} files are missing from {root}")


def sync(trial: Trial) -> None:
    for name, size, times in [("4 KiB", PAGE, SMALL_SYNCS), ("1 MiB", MIB, LARGE_SYNCS)]:
        log = trial.system.root / f"log{size}"
        with trial.rate(f"Append {name} and fsync", times, "syncs/s"):
            files.append_and_sync(log, size, times)
        trial.system.cool()
        files.read(log, size * times)


def waits(copy: Future[Cost], action: Callable[[Path, int], None], paths: Iterable[Path]) -> dict[Path, float]:
    """Acts on one file after another for as long as the copy runs. Gives the seconds that each took."""
    seconds = {}
    for path in paths:
        seconds[path] = timed(partial(action, path, PROBE_BYTES)).seconds / SLOWDOWN
        time.sleep(PROBE_PAUSE_SECONDS)
        if copy.done():
            break
    return seconds


def busy(trial: Trial) -> None:
    system = trial.system
    film = system.root / "film"
    notes = [system.root / f"notes{index // FILES_A_FOLDER}/note{index}" for index in range(PROBES_MAX)]
    for note in notes:
        note.parent.mkdir(exist_ok=True)
        files.write(note, PROBE_BYTES, sync=False)
    random.Random(7).shuffle(notes)
    system.cool()
    with trial.shelf.delayed(), ThreadPoolExecutor(3) as pool:
        copy = pool.submit(timed, partial(files.write, film, STREAM_BYTES))
        reads = pool.submit(waits, copy, files.read, notes)
        saves = pool.submit(waits, copy, files.write, (system.root / f"saved{index}" for index in count()))
    # Shown so that short waits cannot hide a starved copy.
    copy_seconds = copy.result().seconds / SLOWDOWN
    trial.figures.rates.add("Write a large file amid small ones, MiB/s", system.name, STREAM_BYTES / MIB / copy_seconds)
    for work, seconds in [("Read a cold small file", reads.result()), ("Save a small file", saves.result())]:
        trial.figures.waits.add(work, system.name, 1000 * max(seconds.values()))
    system.cool()
    files.in_turn(files.read, {film: STREAM_BYTES, **dict.fromkeys(saves.result(), PROBE_BYTES)})


def whole(trial: Trial) -> None:
    """On blrcfs each film is laid on one disk, as it is on mergerfs."""
    system, mib = trial.system, FILM_BYTES / MIB
    films = [system.root / f"film{index}" for index in range(FILMS)]
    files.in_turn(files.write, dict.fromkeys(films, FILM_BYTES))
    if isinstance(system, Blrcfs):
        system.cool()
        before = traffic(system.members)
        with trial.rate("Lay films out whole", FILMS * mib):
            run(BLRCFS, "layout", system.root, "whole")
            run(BLRCFS, "defrag", system.root)
        for what, was, now in zip(("read", "written"), before, traffic(system.members), strict=True):
            trial.figures.counts.add(f"Lay out 1 MiB, MiB {what}", system.name, (now - was) / FILMS / FILM_BYTES)
        homes = [json.loads(run(BLRCFS, "where", "--json", film))["disks"] for film in films]
        if sorted(homes) != [[disk] for disk in range(FILMS)]:
            raise SystemExit(f"the films should lie on a disk each, and lie on {homes}")
    system.cool()
    with trial.rate("Read a whole film", mib):
        files.read(films[0], FILM_BYTES)
    for readers in (4, 6):
        system.cool()
        with trial.rate(f"Read {readers} whole films at once", readers * mib):
            files.at_once(files.read, dict.fromkeys(films[:readers], FILM_BYTES))


def traffic(disks: Sequence[Disk]) -> list[int]:
    """The bytes read and written so far."""
    return [sum(512 * int(disk.about("stat").split()[field]) for disk in disks) for field in (2, 6)]


TIMED: dict[str, Callable[[Trial], None]] = {
    part.__name__: part for part in (stream, crowd, scattered, small, sync, busy, whole)
}
