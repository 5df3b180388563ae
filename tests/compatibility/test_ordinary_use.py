"""What is new, but needs no feature of format 2, leaves a volume that the old release opens whole."""

import errno
import json
import os

import pytest
from harness import CRAWL, MIB, NEW, OLD, run, wait_for


@pytest.fixture
def upgraded(volume):
    volume.start(OLD)
    volume.unmount()
    volume.mount(NEW)
    return volume


def reserved(volume):
    return volume.status()["space"]["reserved_bytes"]


def test_reservations_outlast_the_old_release_unless_it_uses_them_up(upgraded):
    upgraded.shell("for name in kept written cut deleted; do fallocate -l 8M $name; done; fallocate -nl 8M first/empty")
    assert reserved(upgraded) == 40 * MIB
    upgraded.hand_over(OLD)
    upgraded.shell("dd if=/dev/urandom of=written bs=1M count=8 conv=notrunc; truncate -s 0 cut; rm deleted")
    upgraded.hand_over(NEW)
    assert reserved(upgraded) == 16 * MIB
    upgraded.shell("rm kept first/empty")
    wait_for(lambda: reserved(upgraded) == 0)


def test_flags_and_whiteouts_outlast_it(upgraded):
    upgraded.shell("chattr +i first/patched; chattr +adA first/sparse; mknod whiteout c 0 0")
    flags = upgraded.shell("lsattr first/patched first/sparse")
    upgraded.hand_over(OLD)
    upgraded.shell("touch first/patched first/sparse")
    upgraded.hand_over(NEW)
    assert upgraded.shell("lsattr first/patched first/sparse") == flags


def test_the_catalog_cache_is_not_believed_after_the_old_release_has_written(volume):
    cached = f"catalog_cache={volume.home}/cache"
    volume.start(NEW, options=cached)
    wait_for(lambda: volume.status()["catalog_cached"])
    volume.hand_over(OLD)
    volume.shell("rm -r first/many; chmod 0 first/empty")
    wanted = volume.listing()
    volume.unmount()
    volume.mount(NEW, cached)
    assert volume.listing() == wanted
    wait_for(lambda: volume.status()["catalog_cached"])
    volume.hand_over(OLD)


def test_the_records_of_drives_follow_the_disks_that_the_old_release_changes(upgraded):
    def uuids():
        return [disk["uuid"] for disk in upgraded.status()["disks"]]

    wait_for(lambda: all(uuids()))
    before = uuids()
    upgraded.hand_over(OLD)
    upgraded.command("replace", "1", upgraded.add_disk())
    upgraded.unmount()
    upgraded.mount(NEW, "ro", without=upgraded.disks[:2])
    assert uuids()[0] == before[0]
    upgraded.unmount()
    # The drive that was replaced must not be named as the one that is missing.
    upgraded.mount(NEW, "ro", without=[upgraded.disks[1], upgraded.disks[4]])
    assert uuids() == [before[0], None, *before[2:]]


def test_import(upgraded):
    source = upgraded.add_disk()
    upgraded.disks.remove(source)
    upgraded.shell("cp -a first $0/moved; mkdir imported", source)
    run(NEW, "import", source, upgraded.mnt / "imported")
    upgraded.shell("cmp first/a/large imported/moved/a/large")
    upgraded.hand_over(OLD)


def extents(path):
    return json.loads(run(NEW, "where", "--json", path).stdout)["extents"]


def test_defrag(upgraded):
    upgraded.scatter("image")
    run(NEW, "defrag", upgraded.mnt)
    assert extents(upgraded.mnt / "image") < 10
    upgraded.hand_over(OLD)


def test_a_defrag_half_done_goes_on_after_the_old_release_has_deleted_one_of_its_files(volume):
    volume.start(NEW, options=f"{CRAWL},auto_defrag=off")
    for name in ["image", "deleted"]:
        volume.scatter(name)
        run(NEW, "defrag", "--background", volume.mnt / name)
    wait_for(lambda: (job := volume.status()["job"]) and job["kind"] == "defrag")
    volume.command("pause")
    volume.hand_over(OLD)
    volume.shell("rm deleted")
    volume.unmount()
    volume.mount(NEW, "auto_defrag=off")
    wait_for(lambda: volume.status()["job"])
    volume.command("resume")
    volume.wait_for_rest()
    assert extents(volume.mnt / "image") < 10
    volume.hand_over(OLD)


def test_remounts(upgraded):
    for mode in ["ro", "rw"]:
        upgraded.command(f"mount -o remount,{mode}")
    upgraded.write("remounted")
    upgraded.hand_over(OLD)


@pytest.mark.parametrize(("first", "second"), [(OLD, NEW), (NEW, OLD)], ids=["upgrade", "downgrade"])
def test_a_volume_that_one_release_fills_can_be_emptied_by_the_other(volume, first, second):
    volume.start(first, 3)
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        for number in range(1000):
            with (volume.mnt / f"piece{number}").open("wb") as file:
                file.write(os.urandom(MIB))
                os.fsync(file.fileno())
    # The old release would give that error once more to `sync`.
    (volume.mnt / f"piece{number}").unlink(missing_ok=True)
    wanted = volume.listing()
    volume.unmount()
    volume.mount(second)
    assert volume.listing() == wanted
    volume.shell("rm piece*[02468]; head -c 40M /dev/urandom >after")
    volume.hand_over(first)


def test_commands_of_new_features_that_only_look_or_are_refused(upgraded):
    folder = upgraded.mnt / "first"
    upgraded.command("snapshot list")
    for words in [[], ["striped"], ["inherit"], ["striped"]]:
        run(NEW, "layout", folder, *words)
    run(NEW, "defrag", folder)
    run(NEW, "layout", folder / "empty", "whole", exits=(1,))
    upgraded.command("snapshot create", "no/slash", exits=(1,))
    upgraded.command("snapshot delete", "absent", exits=(1,))
    upgraded.command("recode --code vector:n=8,k=5,d=3", exits=(1,))
    upgraded.hand_over(OLD)


def test_a_config_file_that_the_new_daemon_has_edited(volume):
    config = volume.home / "pool.toml"
    run(OLD, "init", "--config", config, "--mountpoint", volume.mnt, *[volume.add_disk() for _ in range(3)])
    volume.serve(NEW, "--config", config)
    volume.write("first")
    volume.command("replace", "1", volume.add_disk())
    wanted = volume.listing()
    volume.unmount()
    volume.serve(OLD, "--config", config)
    assert (volume.status()["state"], volume.listing()) == ("healthy", wanted)
