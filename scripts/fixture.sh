#!/usr/bin/env bash
# Makes the small volume that stands for a new format version in tests/fixtures. Runs as root.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

[[ ${1:-} =~ ^[0-9]+$ ]] || die "usage: scripts/fixture.sh FORMAT_VERSION"
fixture=$repo/tests/fixtures/format-$1
[[ ! -e $fixture.tar.gz ]] || die "$fixture.tar.gz exists, and a released fixture never changes"
need fusermount3:fuse3 setfacl:acl setfattr:attr
find_binary

clean_up() {
    [[ -z $daemon ]] || kill -KILL "$daemon" 2>/dev/null || true
    umount --lazy "$home/mnt" 2>/dev/null || true
    rm -rf --one-file-system "$home"
}

mount_volume() {
    "$BLRCFS" mount --foreground "$@" mnt &
    daemon=$!
    timeout 30 sh -c 'until mountpoint -q mnt; do sleep 0.1; done; sleep 1'
}

home=$(mktemp -d -t blrcfs-fixture-XXXXXX)
daemon=
trap clean_up EXIT
cd "$home"
mkdir mnt disk{0..9}
"$BLRCFS" init --code bg:n=8,r=3 disk{0..8}

mount_volume disk{0..8}
"$BLRCFS" add --spare mnt disk9
(
    cd mnt
    mkdir -p a/b many
    # Enough for full stripes, and a period that no block or cell divides.
    head -c 7000000 <(yes 'blrcfs keeps it!') >a/large
    cp a/large shared
    printf changed | dd of=shared bs=1 seek=100000 conv=notrunc status=none
    truncate -s 5000000 sparse && echo end >>sparse
    echo small >a/b/small && ln a/b/small link && ln -s a/b/small symlink
    echo bytes >$'\xff\n name' && touch empty && mkfifo fifo && mknod null c 1 3
    touch -d 1960-01-01 old && touch -d 2200-01-01 new many/{1..200}
    chown 1234:5678 link && chmod 6750 link
    setfattr -n user.note -v hello link && setfacl -m u:1234:rw empty && setfacl -dm g:5678:rx a
    seq 9000 >patched && seq 9000 >deleted && sync . && rm deleted
    printf changed | dd of=patched conv=notrunc status=none
)
"$BLRCFS" scrub mnt
(($1 < 2)) || "$BLRCFS" recode mnt --code vector:n=8,k=5,d=3
"$BLRCFS" unmount mnt

# Leaves a disk that is behind, a deleted file that is open, and changes that are only in the journal.
mount_volume disk{0..3} disk{5..9}
exec 3>mnt/orphan && echo unnamed >&3 && rm mnt/orphan
seq 60000 >mnt/missed && sync mnt/missed
mv mnt/old mnt/a/renamed && echo late >mnt/journalled && sync mnt/journalled
truncate -s 20000 mnt/patched && sync mnt/patched
"$repo/tests/fixtures/list.sh" mnt >"$fixture.txt"
kill -KILL "$daemon"
wait "$daemon" || daemon=
exec 3>&-
tar --sort=name -czf "$fixture.tar.gz" disk*
