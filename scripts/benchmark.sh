#!/usr/bin/env bash
# Measures blrcfs beside btrfs RAID6, mergerfs and ext4, on loop disks that it makes and removes.
# docs/performance.md gives the method; `--help` lists the suites. Run it on an idle machine.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

need python3:python3 fusermount3:fuse3 losetup:mount mkfs.ext4:e2fsprogs mkfs.btrfs:btrfs-progs \
    mergerfs:mergerfs wipefs:util-linux
find_binary
as_root env BLRCFS="$BLRCFS" python3 -B "$repo/scripts/benchmark/main.py" "$@"
