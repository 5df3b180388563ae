"""Two releases never serve one disk at once, and this one can destroy the old one's volume."""

import pytest
from harness import NEW, OLD, run


@pytest.mark.parametrize(("command", "daemon"), [(NEW, OLD), (OLD, NEW)], ids=["old_daemon", "old_command"])
def test_neither_takes_the_disks_that_the_other_serves(volume, command, daemon):
    volume.start(daemon)
    other = volume.home / "other"
    other.mkdir()
    for options in ["rw", "ro"]:
        run(command, "mount", "-f", "-o", options, *volume.disks, other, exits=(1,))
    run(NEW, "destroy", "--id", volume.status()["volume"], *volume.disks, exits=(1,))
    wanted = volume.listing()
    volume.unmount()
    volume.check_whole(NEW, wanted)


def test_the_new_command_destroys_an_old_volume(volume):
    volume.start(OLD)
    name = volume.status()["volume"]
    volume.unmount()
    run(NEW, "destroy", "--id", name, *volume.disks)
    run(OLD, "init", *volume.disks)
