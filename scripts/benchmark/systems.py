"""The filesystems being compared. Each is made afresh on the same disks."""

from __future__ import annotations

import os
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from machine import Disk, detach, drop_caches, is_mounted, run

BLRCFS = os.environ.get("BLRCFS", "blrcfs")
MEMBERS = 8
LOST = 5
CODES = {4: "bg:n=8,r=3", 6: "vector:n=8,k=6,d=3"}


class System:
    """One ext4 disk, and what the others have in common with it."""

    name = "ext4, one disk"
    is_redundant = False

    def __init__(self, disks: Sequence[Disk]) -> None:
        self.members, self.spare = list(disks[:MEMBERS]), disks[-1]
        self.root = disks[0].path.with_name("mnt")
        self.root.mkdir(exist_ok=True)

    def make(self) -> None:
        self.members[0].mount_ext4()
        run("umount", self.members[0].path)

    def mount(self) -> None:
        run("mount", "-o", "noatime", self.members[0].device, self.root)

    def unmount(self) -> None:
        run("umount", self.root)

    def lose_disk(self) -> None:
        """Called while unmounted."""
        raise NotImplementedError

    def rebuild(self) -> None:
        raise NotImplementedError

    def cool(self, lose_disk: bool = False) -> None:
        """Empties every cache, the daemon's too."""
        self.unmount()
        if lose_disk:
            self.lose_disk()
        drop_caches()
        self.mount()

    def clear_away(self) -> None:
        for path in [self.root, self.spare.path, *(disk.path for disk in self.members)]:
            detach(path)

    @contextmanager
    def mounted(self) -> Iterator[None]:
        try:
            self.make()
            self.mount()
            os.sync()
            yield
            self.unmount()
        finally:
            self.clear_away()


class Mergerfs(System):
    name = "mergerfs"

    def make(self) -> None:
        for disk in self.members:
            disk.mount_ext4()

    def mount(self) -> None:
        options = "cache.files=partial,dropcacheonclose=true,category.create=mfs,minfreespace=1M"
        run("mergerfs", "-o", options, ":".join(str(disk.path) for disk in self.members), self.root)


class Btrfs(System):
    name = "btrfs RAID6"
    is_redundant = True

    def make(self) -> None:
        run("wipefs", "-aq", self.spare.device)
        run("mkfs.btrfs", "-qfK", "-d", "raid6", "-m", "raid1c3", *(disk.device for disk in self.members))

    def mount(self) -> None:
        options = ["noatime", "nodiscard", *(f"device={disk.device}" for disk in self.members)]
        options += ["degraded"] if len(self.members) < MEMBERS else []
        run("mount", "-o", ",".join(options), self.members[0].device, self.root)

    def lose_disk(self) -> None:
        lost = self.members.pop(LOST)
        run("btrfs", "device", "scan", "--forget", lost.device)
        run("wipefs", "-aq", lost.device)

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-BfK", LOST + 1, self.spare.device, self.root)


class Blrcfs(System):
    is_redundant = True

    def __init__(self, disks: Sequence[Disk], io: str = "direct", cgroup: Path | None = None, k: int = 4) -> None:
        super().__init__(disks)
        self.name = "blrcfs" + ("" if k == 4 else f" (8,{k})") + ("" if io == "direct" else f", io={io}")
        self.io, self.cgroup, self.code = io, cgroup, CODES[k]
        self.init_options: list[str] = []
        self.settings: list[str] = []
        self.daemon: subprocess.Popen[bytes] | None = None

    def make(self) -> None:
        for disk in [*self.members, self.spare]:
            disk.mount_ext4()
        run(BLRCFS, "init", "--code", self.code, *self.init_options, *(disk.path for disk in self.members))

    def mount(self) -> None:
        def join_cgroup() -> None:
            if self.cgroup:
                self.cgroup.write_text(str(os.getpid()))

        settings = ",".join([f"io={self.io}", *self.settings])
        words = [BLRCFS, "mount", "--foreground", "-o", settings, *(disk.path for disk in self.members), self.root]
        log = self.root.with_name("daemon.log")
        with log.open("wb") as out:
            self.daemon = subprocess.Popen([str(word) for word in words], stderr=out, preexec_fn=join_cgroup)
        deadline = time.monotonic() + 60
        while not is_mounted(self.root):
            if self.daemon.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"blrcfs did not mount: {log.read_text()}")
            time.sleep(0.005)
        os.statvfs(self.root)

    def unmount(self) -> None:
        run(BLRCFS, "unmount", self.root)
        self.crash()

    def crash(self) -> None:
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
        detach(self.root)

    def memory(self, field: str = "VmHWM") -> int:
        """The daemon's peak, or with `VmRSS` what it has now."""
        assert self.daemon
        return int(Path(f"/proc/{self.daemon.pid}/status").read_text().split(f"{field}:")[1].split()[0]) << 10

    def cpu_seconds(self) -> float:
        assert self.daemon
        user, system = Path(f"/proc/{self.daemon.pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def shards(self) -> list[list[Path]]:
        return [sorted((disk.path / "shards").iterdir()) for disk in self.members]

    def lose_disk(self) -> None:
        run("umount", self.members.pop(LOST).path)

    def rebuild(self) -> None:
        run(BLRCFS, "replace", self.root, LOST, self.spare.path)

    def scrub(self) -> None:
        run(BLRCFS, "scrub", self.root)

    def clear_away(self) -> None:
        self.crash()
        super().clear_away()
