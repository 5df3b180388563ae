#!/usr/bin/env bash
# Builds release 0.1.0 from the git history, and tests this one against it on real mounts.
# It needs root, and reaches only the daemons that it starts. Set BLRCFS to use a binary that is
# already built. Arguments go to pytest, so `-k daemons` picks tests by name.
#
# usage: scripts/compatibility.sh [PYTEST ARGUMENT...]
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

release=e34e01e

# Leaves its source in $RELEASE, with its integration tests built in suite/, and last its binary.
build_release() {
    local built=$RELEASE/target/release source name
    need git:git
    need_cargo
    step "Building $release"
    git -C "$repo" cat-file -e "$release" || die "this clone lacks $release; run git fetch --unshallow"
    mkdir -p "$built" "$RELEASE/suite"
    git -C "$repo" archive "$release" | tar -x -C "$RELEASE"
    # Most dependencies are the same. Sharing the directory itself would replace the new binary.
    if [[ -d $target/release ]]; then cp -an "$target"/release/{.fingerprint,build,deps} "$built"; fi
    (cd "$RELEASE" && cargo build --release --locked --target-dir target --bins --test '*' \
        --message-format json-render-diagnostics >"$built/artifacts.json")
    for source in "$RELEASE"/tests/*.rs; do
        name=$(basename "$source" .rs)
        cp "$(grep -Po "\"executable\":\"\K[^\"]*/deps/$name-[^\"]*" "$built/artifacts.json")" "$RELEASE/suite/$name"
    done
    mv "$built/blrcfs" "$RELEASE/blrcfs"
    rm -rf "$RELEASE/target"
}

if [[ ${1:-} == -h || ${1:-} == --help ]]; then
    sed -n '2,/^set /s/^# \?//p' "$0"
    exit
fi
[[ -c /dev/fuse ]] || die "there is no /dev/fuse; run \`modprobe fuse\`"
target=$(cd "$repo" && realpath -m "${CARGO_TARGET_DIR:-target}")
RELEASE=$target/release-$release
find_binary
[[ -x $RELEASE/blrcfs ]] || build_release
need pytest-3:python3-pytest fusermount3:fuse3 ip:iproute2 mkfs.ext4:e2fsprogs mkfs.xfs:xfsprogs \
    mkfs.btrfs:btrfs-progs getfattr:attr setfacl:acl curl:curl script:bsdutils

# In a network namespace of its own, the old release finds only our daemons, and the tests' ports are free.
step "Testing $("$BLRCFS" --version) against $("$RELEASE/blrcfs" --version)"
# A test types Ctrl-C, which a job in the background would ignore.
as_root env --default-signal=INT "BLRCFS=$BLRCFS" "RELEASE=$RELEASE" PYTHONDONTWRITEBYTECODE=1 \
    unshare --net sh -c 'ip link set lo up && exec "$@"' - \
    pytest-3 -p no:cacheprovider --verbose --tb=short "$repo/tests/compatibility" "$@"
