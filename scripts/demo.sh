#!/usr/bin/env bash
# Makes an eight-disk volume in scratch directories, takes three disks away, rots one and replaces
# one, and checks every byte after each. Set BLRCFS to use a binary that is already built.
#
# usage: scripts/demo.sh [--keep]
#   --keep  leave the volume mounted to play with
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

case $* in
    "") keep=false ;;
    --keep) keep=true ;;
    *) echo "usage: $0 [--keep]" >&2 && exit 2 ;;
esac
need fusermount3:fuse3
find_binary

home=$(mktemp -d "${TMPDIR:-/var/tmp}/blrcfs-demo.XXXXXX")
clean_up() {
    "$BLRCFS" unmount --force "$home/pool" 2>/dev/null || true
    rm -rf --one-file-system "$home"
}
trap clean_up EXIT
cd "$home"

mount_pool() {
    show 0 mount disk? pool
}

verify() {
    checksums pool/files | cmp - wanted || die "the files differ"
    echo "All $(wc -l <wanted) files read back exactly."
}

step "Making a volume on eight directories in $home"
mkdir disk{0..7} pool away
show 0 init disk?
mount_pool

step "Copying real files in"
copy_samples files
checksums files >wanted
cp -R files pool
echo "Copied $(wc -l <wanted) files, $(du -sh --apparent-size files | cut -f1) in all."
rm -rf files
show 0 unmount pool

mapfile -t lost < <(shuf -n 3 -e disk? | sort)
step "Taking three disks away, chosen at random: ${lost[*]}"
mv "${lost[@]}" away
mount_pool
verify
show 3 status pool
show 0 unmount pool

step "Putting them back, and rotting another"
victim=$(shuf -n 1 -e disk?)
mv away/* .
rot "$victim"
show 0 scrub disk?

step "Losing disk5 for good, and rebuilding it from its local group"
rm -rf disk5
mkdir disk8
show 0 mount disk[0-7] pool
show 0 replace pool 5 disk8
show 0 unmount pool
mount_pool
verify
show 0 status pool

step "Every byte survived three missing disks, rot and a replacement"
if $keep; then
    trap - EXIT
    echo "The volume is mounted at $home/pool. When you have finished:"
    printf '  %q unmount %q && rm -rf %q\n' "$BLRCFS" "$home/pool" "$home"
fi
