#!/usr/bin/env bash
# Tries the package in virtual machines that run Debian 12 on its own kernel. Needs root on an x86-64 Debian host.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/guest/image.sh
. "$repo/scripts/guest/image.sh"
# shellcheck source=scripts/guest/machine.sh
. "$repo/scripts/guest/machine.sh"
# shellcheck source=scripts/guest/volume.sh
. "$repo/scripts/guest/volume.sh"
# shellcheck source=scripts/guest/booting.sh
. "$repo/scripts/guest/booting.sh"

usage() {
    cat <<END
usage: scripts/guest.sh [SCENARIO...]

With none named, all of them run, each on new machines:
$(for name in "${all[@]}"; do printf '  %-11s %s\n' "$name" "$(sed -n '1s/^# //p' "$scenarios/$name.sh")"; done)

The first run builds an image in target/guest. KVM is used if it works, and emulation otherwise.
A scenario that fails leaves its consoles and journals there.

BLRCFS  the binary to test (default: a release build)
SEED    replays what is written (default: random, and printed)
CUTS    how often power-cuts kills the machine (default: 20)
END
}

scenarios=$repo/tests/guest
mapfile -t all < <(basename --suffix .sh "$scenarios"/*.sh)
for word; do
    case $word in
    -h | --help) usage && exit ;;
    *) [[ " ${all[*]} " == *" $word "* ]] || { usage >&2 && exit 2; } ;;
    esac
done
(($#)) || set -- "${all[@]}"

((EUID == 0)) || die "run this as root"
[[ $(uname -m) == x86_64 ]] || die "the guest is x86-64, and is built with the host's processor"
need debootstrap:debootstrap qemu-system-x86_64:qemu-system-x86 ssh:openssh-client socat:socat jq:jq \
    mkfs.ext4:e2fsprogs mkfs.xfs:xfsprogs
# Installing the emulator removes a qemu-utils of another version.
need qemu-img:qemu-utils
find_binary
export BLRCFS
need_image
seed=${SEED:-$SRANDOM}
patience=600

# The path is short, since sockets lie in it.
work=$(mktemp -d /var/tmp/blrcfs-guest.XXXXXX)
trap 'rm -rf "$work"' EXIT
package=$("$repo/scripts/package.sh" "$work")

run_scenario() (
    scenario=$1 home=$work/$1
    mkdir "$home"
    trap 'clear_machines $? "$image/failed-$scenario"' EXIT
    # shellcheck source=/dev/null
    . "$scenarios/$scenario.sh"
)

for scenario; do
    step "Scenario $scenario, with seed $seed"
    run_scenario "$scenario"
    step "Passed: $scenario"
done
