"""This release opens a volume whole, in whatever state the old one has left it."""

import errno
import os
import shutil

import pytest
from harness import CRAWL, MIB, NEW, OLD, run, wait_for


@pytest.mark.parametrize(
    ("disks", "code", "options"),
    [(2, "mirror:n=2", ""), (4, "parity:n=4", "io=mmap"), (7, "hamming:m=3", ""), (9, "bg:n=8,r=3", "")],
)
def test_after_an_unmount(volume, disks, code, options):
    volume.start(OLD, disks, code, options, mib=24)
    volume.command("add --spare", volume.add_disk())
    volume.hand_over(NEW)


def test_with_a_journal_to_replay(volume):
    volume.start(OLD)
    # A commit may come between the last change and the crash, and leave nothing to replay.
    for turn in range(10):
        with (volume.mnt / "orphan").open("wb", buffering=0) as orphan:
            orphan.write(b"deleted while open")
            volume.shell("rm orphan; seq 2000 >late$0; mv late$0 first/a; truncate -s -100 first/patched", turn)
            wanted = volume.listing()
            volume.daemon.kill()
            # The old release flushes at every close, which fails now.
            os.dup2(os.open(os.devnull, os.O_WRONLY), orphan.fileno())
        volume.crash()
        if listing_without_journals(volume, OLD) != wanted:
            return volume.check_whole(NEW, wanted)
        volume.mount(OLD)
    pytest.fail("no crash left a journal")


def listing_without_journals(volume, binary):
    copies = [shutil.copytree(disk, volume.home / "copies" / disk.name) for disk in volume.disks]
    for journal in (copy / "journal" for copy in copies):
        journal.write_bytes(bytes(journal.stat().st_size))
    volume.serve(binary, "-o", "ro", *copies, volume.mnt)
    listing = volume.listing()
    volume.unmount()
    shutil.rmtree(volume.home / "copies")
    return listing


def test_after_a_crash_in_the_middle_of_writing(volume):
    volume.start(OLD)
    volume.shell(f"head -c 40M /dev/urandom >unsynced; kill -KILL {volume.daemon.pid}; exit")
    volume.crash()
    # What the release that crashed would have found.
    volume.mount(OLD, "ro")
    volume.hand_over(NEW)


def test_with_a_stale_disk(volume):
    volume.start(OLD, 3)
    volume.unmount()
    volume.mount(OLD, without=volume.disks[1:2])
    volume.write("missed")
    wanted = volume.listing()
    volume.unmount()
    volume.mount(NEW, "ro")
    assert volume.status()["disks"][1]["state"] == "stale"
    volume.unmount()
    volume.check_whole(NEW, wanted)


def test_with_half_of_a_mirror_written_alone(volume):
    volume.start(OLD, 2, "mirror:n=2")
    volume.unmount()
    volume.mount(OLD, "degraded", without=volume.disks[:1])
    volume.write("missed")
    volume.hand_over(NEW)


@pytest.mark.parametrize("filesystem", ["ext4", "xfs", "btrfs"])
def test_a_wiped_disk_is_still_known_and_refilled(volume, filesystem):
    volume.filesystem = filesystem
    volume.start(OLD, 3)
    wanted = volume.listing()
    volume.unmount()
    run("find", volume.disks[1], "-mindepth", "1", "-delete")
    volume.check_whole(NEW, wanted)


def replace_a_live_disk(volume):
    volume.command("replace --background", "1", volume.add_disk())


def replace_a_dead_disk(volume):
    volume.unmount()
    del volume.disks[1]
    volume.mount(volume.binary, CRAWL)
    replace_a_live_disk(volume)


def catch_up(volume):
    volume.unmount()
    volume.mount(volume.binary, without=volume.disks[1:2])
    volume.write("missed", 40)
    volume.unmount()
    volume.mount(volume.binary, CRAWL)


JOBS = {
    "replace_live": ("rebuild", replace_a_live_disk),
    "replace_dead": ("rebuild", replace_a_dead_disk),
    "catch_up": ("rebuild", catch_up),
    "remove": ("remove", lambda volume: volume.command("remove --background", "1")),
    "recode": ("recode", lambda volume: volume.command("recode --background --code parity:n=4")),
    "add": ("rebalance", lambda volume: volume.command("add --background", volume.add_disk())),
    "scrub": ("scrub", lambda volume: volume.command("scrub --background")),
}


def disks_for(job):
    """With more disks than columns, new data would go round one that is away."""
    return 3 if job == "catch_up" else 4


@pytest.mark.parametrize("ending", ["crash", "pause"])
@pytest.mark.parametrize("job", JOBS)
def test_with_a_job_half_done(volume, job, ending):
    kind, begin = JOBS[job]
    volume.start(OLD, disks_for(job), options=CRAWL, mib=100)
    begin(volume)
    volume.wait_for_progress(kind)
    wanted = volume.listing()
    if ending == "pause":
        volume.command("pause")
        volume.unmount()
    else:
        volume.crash()

    volume.mount(NEW, CRAWL)
    wait_for(lambda: (job := volume.status()["job"]) and job["kind"] == kind)
    assert volume.status()["job"]["paused"] == (ending == "pause")
    assert volume.listing() == wanted
    if ending == "pause":
        volume.command("resume")
    volume.unmount()

    volume.mount(NEW)
    volume.wait_for_rest()
    status = volume.status()
    assert (kind, "done") in [(job["kind"], job["outcome"]) for job in status["ended_jobs"]]
    assert len(status["disks"]) == {"remove": 3, "add": 5}.get(job, disks_for(job))
    assert status["code"]["n"] == (4 if job == "recode" else 3)
    volume.unmount()
    volume.check_whole(NEW, wanted)


@pytest.mark.parametrize("job", JOBS)
def test_after_a_job(volume, job):
    volume.start(OLD, disks_for(job), options=CRAWL)
    JOBS[job][1](volume)
    volume.unmount()
    volume.mount(OLD)
    volume.wait_for_rest()
    volume.hand_over(NEW)


def test_a_disk_that_the_old_release_removed_can_be_added_again(volume):
    volume.start(OLD)
    volume.command("remove", "1")
    volume.hand_over(NEW)
    volume.command("add", volume.disks[1])
    volume.hand_over(NEW)


def test_with_damage_that_cannot_be_repaired(volume):
    volume.start(OLD, 2, "mirror:n=2")
    volume.unmount()
    for disk in volume.disks:
        largest = max((disk / "shards").iterdir(), key=lambda shard: (shard.stat().st_size, shard.name))
        with largest.open("r+b") as shard:
            os.pwrite(shard.fileno(), b"bit rot", 2 << 20)

    def damage():
        wait_for(lambda: (status := volume.status())["damaged_files"] and status["damaged_files_complete"])
        return sorted(volume.status()["damaged_files"], key=lambda file: file["path"])

    volume.mount(OLD)
    volume.command("scrub", exits=(4,))
    found = damage()
    volume.unmount()
    volume.mount(NEW)
    assert damage() == found
    volume.shell("rm first/a/large first/shared")
    volume.wait_for_rest()
    volume.hand_over(NEW)


def test_a_volume_that_was_left_full_can_be_emptied(volume):
    volume.start(OLD, 3)
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        for number in range(1000):
            with (volume.mnt / f"piece{number}").open("wb") as file:
                file.write(os.urandom(MIB))
                os.fsync(file.fileno())
    # The old release would give that error once more to `sync`.
    (volume.mnt / f"piece{number}").unlink(missing_ok=True)
    wanted = volume.listing()
    volume.unmount()
    volume.mount(NEW)
    assert volume.listing() == wanted
    volume.shell("rm piece*[02468]; head -c 40M /dev/urandom >after")
    volume.hand_over(NEW)
