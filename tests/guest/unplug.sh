# Drives are pulled during writes, and come back under other names.
# shellcheck shell=bash disable=SC2154

device_of() {
    inside realpath -e "/dev/disk/by-label/disk$1"
}

prepare_nas {0..5}
start_unit
inside blrcfs status /srv/pool
status_has 'all(.disks[]; .serial == "SN-disk\(.index)" and .model != null and .uuid != null)'
start_writer busy

for number in 2 3; do
    step "Pulling disk $number, which has $(filesystem_of "$number")"
    old=$(device_of "$number")
    # Something else that has the device open keeps its name taken.
    inside systemd-run --quiet --property "StandardInput=file:$old" --property Type=exec sleep infinity
    await_steps busy 20
    unplug "disk$number"
    eventually status_has ".state == \"degraded\" and (.disks[$number].state | IN(\"failed\", \"missing\"))"
    await_steps busy 30
    status_has ".disks[$number] | .serial == \"SN-disk$number\" and .lacking_bytes > 0"
    { inside blrcfs status /srv/pool || true; } | grep "SN-disk$number .*as last seen"
    inside journalctl --no-pager --unit blrcfs@pool --priority warning --grep "SN-disk$number"

    step "Plugging it in again"
    plug "disk$number"
    eventually device_of "$number"
    new=$(device_of "$number")
    [[ $new != "$old" ]] || die "the drive is $old again"
    inside sh -xc "umount /mnt/disk$number; mount /mnt/disk$number"
    eventually status_has ".disks[$number] | .state == \"online\" and .device == \"$new\" and .serial == \"SN-disk$number\""
done

stop_writer busy
await_health
expect_clean_scrub
step "Reading with two other disks left out"
check_without '0 1' busy
