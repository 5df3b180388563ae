"""What is new, between a command and a daemon of different releases. test_old_suite.py mixes the old commands."""

import json
import subprocess

import pytest
from harness import CRAWL, NEW, OLD, fingerprint, run, wait_for

NEEDS_A_NEW_DAEMON = [
    "snapshot create .",
    "snapshot list .",
    "snapshot diff . monday",
    "snapshot restore . monday first",
    "snapshot delete . monday",
    "layout first",
    "layout first whole",
    "defrag first",
    "where first/patched",
    "import ../source first",
    "mount -o remount,ro .",
    "recode . --code vector:n=4,k=2,d=3",
]


def test_what_an_old_daemon_cannot_do_is_refused_clearly(volume):
    volume.start(OLD)
    source = volume.home / "source"
    volume.shell("mkdir $0; seq 1000 >$0/file", source)
    before = volume.listing(), fingerprint([source])
    for words in NEEDS_A_NEW_DAEMON:
        said = run(NEW, *words.split(), cwd=volume.mnt, exits=(1,)).stderr
        assert "older release" in said and "mount it again" in said and "variant" not in said, (words, said)
    assert (volume.listing(), fingerprint([source])) == before
    run(NEW, "import", "--dry-run", source, volume.mnt)
    volume.write("still-writable")
    volume.hand_over(OLD)


def test_the_new_ways_to_watch_show_an_old_daemon(volume):
    volume.start(OLD)
    status = volume.status(by=NEW)
    assert (status["state"], status["format"], status["mountpoint"]) == ("healthy", 1, str(volume.mnt))
    # Volumes outside this network namespace do not answer.
    listed = json.loads(run(NEW, "status", "--json", exits=(0, 1)).stdout)["volumes"]
    assert status["volume"] in [entry.get("volume") for entry in listed]
    with subprocess.Popen([NEW, "web", "--listen", "127.0.0.1:8437"]) as web:
        try:
            for page in ["", "status.json", "metrics"]:
                flags = ["--noproxy", "*", "--fail", "--retry", "5", "--retry-connrefused"]
                assert str(volume.mnt) in run("curl", *flags, f"http://127.0.0.1:8437/{page}").stdout
        finally:
            web.kill()


def test_the_owner_is_told_that_an_old_daemon_edits_no_config_file(volume):
    volume.start(OLD)
    new = volume.add_disk()
    ran = volume.command("replace", "1", new, by=NEW)
    assert "edits no config file" in ran.stderr
    assert f'"{new}"' in ran.stdout


@pytest.mark.parametrize(("command", "daemon"), [(NEW, OLD), (OLD, NEW)], ids=["old_daemon", "old_command"])
def test_neither_takes_the_disks_that_the_other_serves(volume, command, daemon):
    volume.start(daemon)
    other = volume.home / "other"
    other.mkdir()
    for options in ["rw", "ro"]:
        run(command, "mount", "-f", "-o", options, *volume.disks, other, exits=(1,))
    run(NEW, "destroy", "--id", volume.status()["volume"], *volume.disks, exits=(1,))
    # These go to the daemon.
    run(command, "scrub", *volume.disks)
    assert json.loads(run(command, "status", "--json", *volume.disks).stdout)["ended_jobs"]
    wanted = volume.listing()
    volume.unmount(by=command)
    volume.check_whole(command, wanted)


def test_the_new_command_destroys_an_old_volume(volume):
    volume.start(OLD)
    name = volume.status()["volume"]
    volume.unmount()
    run(NEW, "destroy", "--id", name, *volume.disks)
    run(OLD, "init", *volume.disks)


def test_an_old_command_works_during_and_after_a_defrag(volume):
    volume.start(NEW, options=f"{CRAWL},auto_defrag=off")
    volume.scatter("image")
    run(NEW, "defrag", "--background", volume.mnt)
    wait_for(lambda: volume.status()["job"])
    assert volume.status(by=OLD)["job"]["kind"] == "rebalance"
    for words in ["status", "status --prometheus", "pause", "resume", "cancel"]:
        assert volume.status()["job"]["kind"] == "defrag"
        volume.command(words, by=OLD)
    volume.wait_for_rest()
    assert [job["kind"] for job in volume.status()["ended_jobs"]] == ["defrag"]
    volume.command("status", by=OLD)
    volume.command("add --spare", volume.add_disk(), by=OLD)
    volume.unmount(by=OLD)


def test_an_old_command_looks_after_a_mounted_volume_of_format_2(volume):
    volume.start(NEW, 4, "vector:n=4,k=2,d=3")
    volume.command("snapshot create")
    run(NEW, "layout", volume.mnt, "whole")
    run(NEW, "defrag", volume.mnt)
    wanted = volume.listing()
    volume.command("replace", "1", volume.add_disk(), by=OLD)
    for words in ["status", "scrub", "recode --tolerate 1"]:
        volume.command(words, by=OLD)
    volume.unmount(by=OLD)
    volume.mount(NEW)
    assert (volume.listing(), volume.status()["snapshots"]) == (wanted, 1)
