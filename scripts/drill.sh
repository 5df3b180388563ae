#!/usr/bin/env bash
# A rehearsal on loop devices: pull a disk from a mounted volume, rot another, put the first back,
# and watch the volume heal. It touches only the disks that it makes, and needs root for them.
# Set BLRCFS to use a binary that is already built.
#
# usage: scripts/drill.sh [--no-pause]
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/rig.sh
. "$repo/scripts/rig.sh"

case $* in
    "" | --no-pause) ;;
    *) echo "usage: $0 [--no-pause]" >&2 && exit 2 ;;
esac
if [[ -z $* && -t 0 ]]; then pause=true; else pause=false; fi
need losetup:mount mkfs.ext4:e2fsprogs jq:jq
((EUID == 0)) || rerun_as_root TMPDIR "$@"
find_binary

home=$(mktemp -d "${TMPDIR:-/var/tmp}/blrcfs-drill.XXXXXX")
mnt=$home/pool
limit=1m
clean_up() {
    "$BLRCFS" unmount --force "$home/pool" 2>/dev/null || true
    umount --lazy "$home"/disk? 2>/dev/null || true
    rm -rf --one-file-system "$home"
}
trap clean_up EXIT
cd "$home"

next() {
    if $pause; then read -rp $'\nPress Enter to go on. '; fi
    step "$@"
}

verify() {
    checksums pool/files | cmp - wanted || die "the files differ"
    cmp film pool/film
    echo "Every file reads back exactly."
}

step "Making eight disks of 1 GiB in $home, and a volume on them"
mkdir pool
for disk in disk{0..7}; do
    new_disk "$disk" 1G
done
show 0 init disk?
show 0 mount -o "log=$home/daemon.log" disk? pool
copy_samples files
checksums files >wanted
cp -R files pool
echo "In another terminal you can run: $BLRCFS status --watch $home/pool"

next "Pulling disk2 while the volume is mounted"
umount --lazy disk2
await_state degraded 120
show 3 status pool

next "Writing a file while it is away"
head -c 64M /dev/urandom >film
dd if=film of=pool/film bs=1M conv=fsync status=none
verify

next "Putting disk2 back; it is given only what it missed"
plug disk2
await_state healthy 120
show 0 status pool

next "Rotting disk6, and scrubbing"
rot disk6
show 0 scrub pool
show 0 unmount pool
show 0 mount -o "log=$home/daemon.log" disk? pool
verify
show 0 status pool

next "The volume has healed. Its log:"
cat daemon.log
