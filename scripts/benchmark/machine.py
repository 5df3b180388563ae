"""Loop disks, caches, clocks and throttles."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20
GIB = 1 << 30
COMMAND_SECONDS_MAX = 900


def run(*words: object) -> str:
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, timeout=COMMAND_SECONDS_MAX)
    if done.returncode != 0:
        raise SystemExit(f"`{' '.join(done.args)}` exited with {done.returncode}: {done.stderr}")
    return done.stdout


def is_mounted(path: Path) -> bool:
    return f" {path} " in Path("/proc/self/mounts").read_text()


def detach(path: Path) -> None:
    if is_mounted(path):
        run("umount", "-l", path)


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


@dataclass
class Cost:
    seconds: float
    # Of the whole machine, so that the kernel's own threads count too.
    cpu_seconds: float


def busy_seconds() -> float:
    user, nice, system, _, _, irq, soft_irq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + soft_irq) / os.sysconf("SC_CLK_TCK")


def timed(work: Callable[[], object]) -> Cost:
    busy, start = busy_seconds(), time.perf_counter()
    work()
    return Cost(time.perf_counter() - start, busy_seconds() - busy)


@contextmanager
def on_one_core() -> Iterator[None]:
    """Holds for the processes started meanwhile, too."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@dataclass
class Disk:
    device: Path
    path: Path

    def about(self, name: str) -> str:
        return Path("/sys/block", self.device.name, name).read_text().strip()

    def reads(self) -> int:
        return int(self.about("stat").split()[0])

    def bytes_read(self) -> int:
        return int(self.about("stat").split()[2]) * 512

    def mount_ext4(self) -> None:
        run("mkfs.ext4", "-qF", "-b4096", "-m0", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0", self.device)
        run("mount", "-o", "noatime", self.device, self.path)


@contextmanager
def loop_disks(scratch: Path, count: int, size: int, warm: bool) -> Iterator[list[Disk]]:
    """`warm` writes every block first, since a first write to a sparse image is slower."""
    with ExitStack() as undo:
        home = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="blrcfs-bench-", dir=scratch)))
        disks = []
        for index in range(count):
            image, path = home / f"{index}.img", home / f"disk{index}"
            path.mkdir()
            run("truncate", "-s", size, image)
            if warm:
                run("dd", "if=/dev/zero", f"of={image}", "bs=4M", f"count={size >> 22}", "oflag=direct", "conv=fsync")
            device = Path(run("losetup", "--find", "--show", "--direct-io=on", image).strip())
            undo.callback(run, "losetup", "-d", device)
            undo.callback(detach, path)
            disks.append(Disk(device, path))
        yield disks


@contextmanager
def throttle(disks: Sequence[Disk], rate: int) -> Iterator[Path]:
    """Makes a cgroup that limits each disk to `rate` bytes a second. Gives the file that admits a process."""
    top = Path("/sys/fs/cgroup")
    is_v1 = (top / "blkio").is_dir()
    group = (top / "blkio" if is_v1 else top) / f"blrcfs-bench-{os.getpid()}"
    group.mkdir()
    try:
        for number in (disk.about("dev") for disk in disks):
            if is_v1:
                (group / "blkio.throttle.read_bps_device").write_text(f"{number} {rate}")
                (group / "blkio.throttle.write_bps_device").write_text(f"{number} {rate}")
            else:
                (group / "io.max").write_text(f"{number} rbps={rate} wbps={rate}")
        yield group / "cgroup.procs"
    finally:
        group.rmdir()
