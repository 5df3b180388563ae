"""Loop disks on the hard-disk model in benches/platter."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from machine import Disk, detach, is_mounted, run

PLATTER = os.environ.get("PLATTER", "platter")
# The disks run this many times slower than real ones, and every time is divided by it. Work that
# waits for the processor or for a timer is flattered by as much.
SLOWDOWN = int(os.environ.get("SLOWDOWN", "2"))
PATIENCE_SECONDS = 30


@dataclass
class Shelf:
    """The disks answer at once except within `delayed`, so that setting up takes little time."""

    disks: list[Disk]
    files: list[Path]

    def set_delay(self, value: bytes) -> None:
        for file in self.files:
            os.setxattr(file, "user.delay", value)

    @contextmanager
    def delayed(self) -> Iterator[None]:
        try:
            self.set_delay(b"on")
            yield
        finally:
            self.set_delay(b"off")

    def erase(self) -> None:
        """Lets the model use its memory again."""
        for disk in self.disks:
            run("wipefs", "-aq", disk.device)
            run("blkdiscard", disk.device)


@contextmanager
def rotational(disks: Sequence[Disk]) -> Iterator[None]:
    """Filesystems choose their layout by this flag, and it can outlast the loop device's file."""
    with ExitStack() as undo:
        for disk in disks:
            flag = Path("/sys/block", disk.device.name, "queue/rotational")
            undo.callback(flag.write_text, flag.read_text())
            flag.write_text("1")
        yield


def wait_until_idle(disks: Sequence[Disk], idle_seconds: float) -> None:
    """Returns when the disks have had no request for that long, or patience runs out."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        before = [disk.about("stat") for disk in disks]
        time.sleep(idle_seconds)
        if before == [disk.about("stat") for disk in disks]:
            return


@contextmanager
def platter(file: Path, gib: int) -> Iterator[None]:
    file.touch()
    # In a session of its own, so that Ctrl-C does not take the disk from under a mounted filesystem.
    words = [PLATTER, f"--gib={gib}", f"--slowdown={SLOWDOWN}", str(file)]
    server = subprocess.Popen(words, start_new_session=True)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not is_mounted(file):
            if server.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"`{' '.join(words)}` did not mount")
            time.sleep(0.005)
        yield
    finally:
        try:
            detach(file)
            server.wait(PATIENCE_SECONDS)
        finally:
            server.kill()


@contextmanager
def modelled_disks(scratch: Path, count: int, gib: int, warm_mib: int) -> Iterator[Shelf]:
    """Writes `warm_mib` to each first, so that no filesystem pays for the model's page faults."""
    with ExitStack() as undo:
        home = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="blrcfs-bench-", dir=scratch)))
        shelf = Shelf([], [])
        for index in range(count):
            file, path = home / f"{index}.img", home / f"disk{index}"
            path.mkdir()
            undo.enter_context(platter(file, gib))
            device = Path(run("losetup", "--find", "--show", "--direct-io=on", file).strip())
            undo.callback(run, "losetup", "-d", device)
            undo.callback(detach, path)
            disk = Disk(device, path)
            if disk.about("loop/dio") != "1":
                raise SystemExit(f"{device} cannot use direct I/O, so the model would get one request at a time")
            shelf.disks.append(disk)
            shelf.files.append(file)
        undo.enter_context(rotational(shelf.disks))
        shelf.set_delay(b"off")
        for disk in shelf.disks:
            run("dd", "if=/dev/zero", f"of={disk.device}", "bs=1M", f"count={warm_mib}", "oflag=direct")
        yield shelf
