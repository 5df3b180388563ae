# Makes a volume in the guest as the manual says to, writes to it and checks it. Sourced by guest.sh.
# shellcheck shell=bash disable=SC2154

# manual PAGE PATTERN prints the lines of docs/PAGE.md that match, so that what is run is what is written there.
manual() {
    grep -E "$2" "$repo/docs/$1.md" || die "docs/$1.md no longer has a line like $2"
}

# follow PAGE PATTERN runs those lines in the machine.
follow() {
    local lines
    lines=$(manual "$@")
    inside bash -exc "sudo() { \"\$@\"; }; $lines"
}

install_writer() {
    feed install /dev/stdin /usr/local/bin/writer <"$repo/tests/guest/writer.py"
}

install_package() {
    append /tmp/blrcfs.deb <"$package"
    inside apt-get install -qq /tmp/blrcfs.deb >/dev/null
    inside sh -c 'blrcfs --version; uname -rv'
    install_writer
}

# mount_disks NUMBER... gives each a mount point and the manual's line in fstab. Odd ones are XFS.
mount_disks() {
    local line number
    # An emulated machine can take all of the manual's 30 seconds to find drives that are there.
    line=$(manual installing '^LABEL=disk0 ' | sed s/timeout=30s/timeout=90s/)
    for number; do
        sed "s/disk0/disk$number/g; s/ext4/$(filesystem_of "$number")/" <<<"$line"
    done | append /etc/fstab
    inside sh -ec "mkdir -p ${*/#//mnt/disk}; systemctl daemon-reload; systemctl start ${*/#//mnt/disk}"
}

filesystem_of() {
    if (($1 % 2)); then echo xfs; else echo ext4; fi
}

make_drives() {
    local number
    for number; do make_drive "disk$number" "$(filesystem_of "$number")"; done
}

# prepare_nas NUMBER... boots it with these drives mounted and the package installed.
prepare_nas() {
    make_drives "$@"
    boot
    install_package
    mount_disks "$@"
}

start_unit() {
    follow installing '^sudo (blrcfs init|systemctl enable --now blrcfs@)'
    inside sync
    status_has '.state == "healthy" and .tolerates >= 2'
}

make_wait_for_volume() {
    inside mkdir -p "/etc/systemd/system/$1.service.d"
    manual installing '^(\[Unit\]|Requires=|After=)' | append "/etc/systemd/system/$1.service.d/override.conf"
    inside sh -c "$(manual installing '^sudo systemctl add-wants ' | sed "s/^sudo //; s/SERVICE/$1/")"
}

# status_has FILTER is true if jq finds that true of the volume's status.
status_has() {
    local status
    status=$(inside blrcfs status --json /srv/pool || true)
    [[ $(jq "$1" <<<"$status") == true ]] || { echo "not true of the status: $1: $status" >&2 && false; }
}

await_health() {
    eventually status_has '.state == "healthy" and .job == null'
}

# A scrub that has something to repair would show that a disk had not really caught up.
expect_clean_scrub() {
    inside blrcfs scrub --json /srv/pool | expect_clean_report
}

# The writer names each step once it has been fsynced, and the host keeps that list in $home/NAME.steps.
declare -A writer_pids=() writer_dirs=() writer_machines=()

# start_writer NAME [PARENT] writes in a new directory of that name.
start_writer() {
    writer_dirs[$1]=${2:-/srv/pool}/$1 writer_machines[$1]=$machine
    : >"$home/$1.steps"
    limit=2h inside writer write "${writer_dirs[$1]}" "$seed" >>"$home/$1.steps" 2>"$home/$1.errors" &
    writer_pids[$1]=$!
}

steps_of() {
    wc -l <"$home/$1.steps"
}

has_steps() {
    (($(steps_of "$1") >= $2)) || ! kill -0 "${writer_pids[$1]}"
}

# await_steps NAME COUNT waits for that many more.
await_steps() {
    eventually has_steps "$1" $(($(steps_of "$1") + $2))
    kill -0 "${writer_pids[$1]}" || die "the writer $1 has stopped: $(<"$home/$1.errors")"
}

# It must have met no error.
stop_writer() {
    on "${writer_machines[$1]}" inside touch "/run/stop-$1"
    wait "${writer_pids[$1]}" || die "the writer $1 failed: $(<"$home/$1.errors")"
}

# For one whose machine has stopped.
reap_writer() {
    wait "${writer_pids[$1]}" || true
}

# check_writer NAME [PARENT [unordered]] compares the files with every step that the host has heard of.
check_writer() {
    inside writer check "${2:-/srv/pool}/$1" "$seed" "$(steps_of "$1")" "${@:3}"
}

# check_without 'NUMBER...' NAME... stops the unit, and checks what writers wrote with those disks left out.
check_without() {
    local name
    inside systemctl stop blrcfs@pool
    inside sh -c "blrcfs mount -o ro /mnt/disk[!${1// /}] /srv/pool"
    for name in "${@:2}"; do check_writer "$name"; done
    inside blrcfs unmount /srv/pool
}
