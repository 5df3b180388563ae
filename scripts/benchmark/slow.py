"""blrcfs on disks that are slower than the processor, as real ones are."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import work
from machine import GIB, MIB, loop_disks, throttle, timed
from systems import MEMBERS, Blrcfs

RATE = 40 * MIB
DATA_DISKS = 4
SIZE = 2 * GIB
PLAYER_RATE, PLAYER_READ = 5_000_000, 256 << 10


def longest_wait(film: Path, job: Callable[[], None]) -> float:
    """Plays the file at a steady rate for as long as the job runs."""
    longest = 0.0
    with ThreadPoolExecutor(1) as pool, film.open("rb", buffering=0) as file:
        running = pool.submit(job)
        time.sleep(1)
        while not running.done():
            start = time.perf_counter()
            file.read(PLAYER_READ)
            waited = time.perf_counter() - start
            longest = max(longest, waited)
            time.sleep(max(0.0, PLAYER_READ / PLAYER_RATE - waited))
        running.result()
    return longest


def report(scratch: Path) -> None:
    with loop_disks(scratch, MEMBERS + 1, 2 * GIB, warm=False) as disks, throttle(disks, RATE) as cgroup:
        system = Blrcfs(disks, cgroup=cgroup)
        with system.mounted():
            film = system.root / "film"
            written = SIZE / timed(lambda: work.write_stream(film, SIZE)).seconds
            system.cool()
            read = SIZE / timed(lambda: work.read_stream(film)).seconds
            system.cool()
            in_scrub = longest_wait(film, system.scrub)
            system.cool(lose_disk=True)
            in_rebuild = longest_wait(film, system.rebuild)
    print(f"| With each disk at {RATE // MIB} MiB/s | Measured | Target |\n|---|---|---|")
    print(f"| Streaming write | {written / MIB:.0f} MiB/s, {written / RATE / DATA_DISKS:.0%} of k disks | 85% |")
    print(f"| Streaming read | {read / MIB:.0f} MiB/s, {read / RATE / MEMBERS:.0%} of n disks | 75% |")
    print(f"| Longest wait of a 5 MB/s reader in a scrub | {in_scrub * 1000:.0f} ms | 500 ms |")
    print(f"| The same in a rebuild | {in_rebuild * 1000:.0f} ms | 500 ms |")
