"""Scratch volumes on loop devices, which either release can serve."""

import json
import os
import re
import subprocess
import threading
import time
from pathlib import Path

RELEASE = Path(os.environ["RELEASE"])
OLD = RELEASE / "blrcfs"
NEW = Path(os.environ["BLRCFS"])
MIB = 1 << 20
# Slow enough that a job stays unfinished for as long as a test needs.
CRAWL = "rebuild_rate=512K,scrub_rate=512K,cache=16M"

LIST = Path(__file__).parents[1] / "fixtures/list.sh"
COMMAND_SECONDS_MAX = 120
DAEMON_SECONDS_MAX = 600
# The smallest that each takes, or enough for the tests.
IMAGE_MIB = {"ext4": 160, "xfs": 320, "btrfs": 256}

# One of each kind of record. Every call has a directory of its own.
FILES = r"""
mkdir -p $0/a/b $0/many && cd $0
head -c $1 /dev/urandom >a/large
cp a/large shared && printf changed | dd of=shared bs=1 seek=100000 conv=notrunc status=none
truncate -s 5000000 sparse && echo end >>sparse
echo small >a/b/small && ln a/b/small link && ln -s a/b/small symlink
echo bytes >$'\xff\n name' && touch empty && mkfifo fifo && mknod null c 1 3
touch -d 1960-01-01 old && touch -d 2200-01-01 many/{1..100}
chown 1234:5678 link && chmod 6750 link
setfattr -n user.note -v hello link && setfacl -m u:1234:rw empty && setfacl -dm g:5678:rx a
seq 9000 >patched && seq 9000 >deleted && sync . && rm deleted && truncate -s 20000 patched
"""


def run(*words, exits=(0,), cwd="/"):
    """Gives the finished process, whose `stdout` and `stderr` are text. `exits=None` accepts any status."""
    ran = subprocess.run(
        [str(word) for word in words],
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="backslashreplace",
        timeout=COMMAND_SECONDS_MAX,
    )
    assert exits is None or ran.returncode in exits, f"{ran.args} gave {ran.returncode}:\n{ran.stdout}{ran.stderr}"
    return ran


def wait_for(holds):
    deadline = time.monotonic() + COMMAND_SECONDS_MAX
    while not holds():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)


class Volume:
    """Commands are those of the release that mounted it last."""

    def __init__(self, home):
        self.home, self.mnt, self.log = home, home / "mnt", home / "daemon.log"
        self.mnt.mkdir()
        self.log.touch()
        self.disks, self.loops = [], []
        self.filesystem = "ext4"
        self.binary = self.daemon = self.timer = None

    def add_disk(self):
        """A new, empty disk, which is given to every later mount."""
        point = self.home / f"disk{len(self.loops)}"
        image = point.with_suffix(".img")
        point.mkdir()
        run("truncate", "-s", f"{IMAGE_MIB[self.filesystem]}M", image)
        run(f"mkfs.{self.filesystem}", "-q", *(["-b4096", "-m0"] if self.filesystem == "ext4" else []), image)
        run("mount", "-o", "loop,noatime", image, point)
        self.loops.append(point)
        self.disks.append(point)
        return point

    def start(self, binary, disks=4, code="parity:n=3", options="", mib=8):
        """Makes the volume, mounts it and fills it."""
        run(binary, "init", "--code", code, *[self.add_disk() for _ in range(disks)])
        self.mount(binary, options)
        self.write("first", mib)

    def mount(self, binary, options="", without=()):
        disks = [disk for disk in self.disks if disk not in without]
        self.serve(binary, "-o", options or "defaults", *disks, self.mnt)

    def serve(self, binary, *arguments):
        assert self.daemon is None
        with self.log.open("a") as log:
            print(f"== {binary}", *arguments, file=log, flush=True)
            self.daemon = subprocess.Popen([binary, "mount", "--foreground", *arguments], stdout=log, stderr=log)
        # Killing the daemon frees a test that is stuck in the mount.
        self.binary, self.timer = binary, threading.Timer(DAEMON_SECONDS_MAX, self.daemon.kill)
        self.timer.start()

        def answers():
            assert self.daemon.poll() is None, "the daemon gave up"
            return self.command("status", exits=None).returncode != 1

        wait_for(answers)

    def unmount(self):
        self.command("unmount")
        assert self.reap() == 0

    def crash(self):
        self.daemon.kill()
        self.reap()
        run("umount", "--lazy", self.mnt, exits=None)

    def reap(self):
        code = self.daemon.wait(COMMAND_SECONDS_MAX)
        self.timer.cancel()
        self.daemon = None
        return code

    def close(self):
        if self.daemon:
            self.crash()
        for point in self.loops:
            run("umount", "--lazy", point, exits=None)

    def command(self, words, *arguments, exits=(0,)):
        """Runs `blrcfs WORDS MOUNTPOINT ARGUMENT...`."""
        return run(self.binary, *words.split(), self.mnt, *arguments, exits=exits)

    def status(self):
        return json.loads(self.command("status --json", exits=(0, 3, 4)).stdout)

    def shell(self, script, *arguments):
        """Runs it in the volume, and makes what it wrote durable."""
        return run("bash", "-ec", f"{script}\nsync -f {self.mnt}; sync {self.mnt}", *arguments, cwd=self.mnt).stdout

    def write(self, name, mib=2):
        self.shell(FILES, name, mib * MIB + 12345)

    def listing(self):
        """Everything about the files that a volume must keep. Of an inode number, that is the low half."""
        listed = run(LIST, self.mnt).stdout
        return re.sub(r"(?<= inode )\d+(?=, mode )", lambda number: str(int(number[0]) % 2**32), listed).splitlines()

    def wait_for_progress(self, kind):
        wait_for(lambda: (job := self.status()["job"]) and job["kind"] == kind and job["done_bytes"] > 0)

    def wait_for_rest(self):
        wait_for(lambda: (status := self.status())["state"] == "healthy" and status["job"] is None)

    def hand_over(self, binary):
        """Unmounts, and checks that `binary` finds the same files."""
        wanted = self.listing()
        self.unmount()
        self.check_whole(binary, wanted)

    def check_whole(self, binary, wanted):
        """Mounts with `binary`, which must find these files, heal, and keep them through the loss of disks.

        `binary` has it mounted at the end.
        """
        self.mount(binary, "ro")
        assert self.listing() == wanted
        self.unmount()

        self.mount(binary)
        assert self.listing() == wanted
        self.wait_for_rest()
        report = json.loads(self.command("scrub --json").stdout)
        assert (report["repaired_blocks"], report["unrecoverable_blocks"]) == (0, 0)
        self.write(f"later-{len(wanted)}")
        wanted, status = self.listing(), self.status()
        assert status["format"] == 3
        assert status["tolerates"] == status["code"]["d"] - 1
        self.unmount()

        members = [Path(disk["path"]) for disk in status["disks"] if not disk["spare"]]
        for lost in [members[: status["tolerates"]], members[-status["tolerates"] :]]:
            self.mount(binary, "ro", without=lost)
            assert self.listing() == wanted
            self.unmount()
        self.mount(binary)
