# What the unit and a line in fstab must both survive. Sourced by guest.sh.
# shellcheck shell=bash disable=SC2154

# boot_in_every_way UNIT takes a running machine whose volume that unit mounts at boot.
boot_in_every_way() {
    local unit=$1
    step "Rebooting during a copy"
    stop_during_copy reboot first
    boot
    eventually inside systemctl is-active "$unit"
    status_has '.state == "healthy"'
    check_copy first

    step "Shutting down during a copy, and booting with a drive absent"
    stop_during_copy poweroff second
    boot disk2
    eventually inside systemctl is-active "$unit"
    inside journalctl --boot --grep 'Timed out waiting for device .*disk2' --no-pager
    status_has '.state == "degraded" and (.disks[2] | .state == "missing" and .serial == "SN-disk2")'
    check_copy second
    start_writer degraded
    await_steps degraded 20
    stop_writer degraded
    [[ -z $(inside ls -A /mnt/disk2) ]] || die "something was written into the empty mount point"

    step "The drive comes after its timeout"
    plug disk2
    eventually inside test -e /dev/disk/by-label/disk2
    inside mountpoint -q /mnt/disk2 || inside mount /mnt/disk2
    await_health
    expect_clean_scrub

    step "A drive comes late, but within its timeout"
    # Emulation could otherwise use up the time before the host can look.
    inside sed -i '/^LABEL=disk3/s/timeout=90s/timeout=10min/' /etc/fstab
    shut_down reboot
    boot disk3
    eventually inside sh -c 'systemctl is-active /mnt/disk[01245] | grep -cx active | grep -x 5'
    sleep 10
    [[ $(inside systemctl is-active "$unit") == inactive ]] || die "$unit did not wait for the drive"
    plug disk3
    eventually inside systemctl is-active "$unit"
    status_has '.state == "healthy" and all(.events[]; .severity == "info")'
    check_writer degraded
    check_copy first
    shut_down poweroff
}

# stop_during_copy reboot|poweroff NAME. The copy never syncs, and is still running when the machine stops.
# It reports on the root filesystem how much it has been told was written.
stop_during_copy() {
    # shellcheck disable=SC2016
    inside systemd-run --quiet sh -c 'exec 3>/srv/pool/$0; for n in $(seq 100000); do
        cat /bin/busybox >&3 && echo "$n" >>/var/$0; sleep 1; done' "$2"
    eventually inside grep -qx 5 "/var/$2"
    shut_down "$1"
}

check_copy() {
    local log
    # shellcheck disable=SC2016
    inside sh -c 'for n in $(cat /var/$0); do cat /bin/busybox; done |
        cmp -n $(($(tail -n 1 /var/$0) * $(stat -c %s /bin/busybox))) - /srv/pool/$0' "$1"
    log=$(inside journalctl --boot -1 --output cat --no-pager)
    [[ $log != *"Failed unmounting /mnt/disk"* && $log != *"Failed unmounting mnt-disk"* ]] ||
        die "a disk was still in use when it was to be unmounted"
    log=$(inside dmesg)
    [[ ! $log =~ EXT4-fs\ \(sd.\):\ recovery|XFS\ \(sd.\):\ Starting\ recovery ]] || die "a disk was left dirty"
}
