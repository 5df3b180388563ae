#!/usr/bin/env bash
# Runs real programs together on a nearly full volume with scheduled snapshots, while its disks fail.
# It touches only the loop disks that it makes under $TMPDIR. Runs as root, through sudo if need be.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/rig.sh
. "$repo/scripts/rig.sh"
# shellcheck source=scripts/soak/programs.sh
. "$repo/scripts/soak/programs.sh"
# shellcheck source=scripts/soak/files.sh
. "$repo/scripts/soak/files.sh"
# shellcheck source=scripts/soak/faults.sh
. "$repo/scripts/soak/faults.sh"
# shellcheck source=scripts/soak/samples.sh
. "$repo/scripts/soak/samples.sh"

usage() {
    cat <<'END'
usage: scripts/soak.sh [MINUTES]

Runs fsx, SQLite, PostgreSQL and rsync at once on a volume of loop disks that is over 90% full, while
disks are pulled, hung, rotted and replaced. That lasts for MINUTES (default: 60), and until each kind
of fault has come once. Filling the volume first and checking it afterwards take some minutes more.
It needs 10 GiB under $TMPDIR (default: /var/tmp), and leaves its logs in target/soak.

BLRCFS     the binary to test (default: a release build)
SOAK_SEED  repeats the order of the faults and fsx's steps (default: random, and printed)
END
}

case $* in
    -h | --help) usage && exit ;;
esac
[[ $* =~ ^([1-9][0-9]{0,4})?$ && ${SOAK_SEED:-0} =~ ^(0|[1-9][0-9]{0,9})$ ]] || { usage >&2 && exit 2; }
((EUID == 0)) || rerun_as_root "SOAK_SEED TMPDIR" "$@"
minutes=${1:-60}
seed=${SOAK_SEED:-$SRANDOM}
limit=15m
disk_size=1G

find_binary
need jq:jq losetup:mount mkfs.ext4:e2fsprogs xfs_io:xfsprogs sqlite3:sqlite3 rsync:rsync vmtouch:vmtouch
need_tool fsx
find_postgres

logs=${tools%/*}/soak
rm -rf "$logs"
mkdir -p "$logs"
home=$(realpath "$(mktemp -d "${TMPDIR:-/var/tmp}/blrcfs-soak.XXXXXX")")
mnt=$home/pool
daemon=
declare -A workers=()

note() {
    printf '%(%T)T %s\n' -1 "$*" | tee -a "$logs/soak.log"
}

# Adds to a total that the summary prints.
count() {
    echo "${2:-1}" >>"$home/counts/$1"
}

total() {
    awk '{ sum += $1 } END { print sum + 0 }' "$home/counts/$1"
}

is_running() {
    [[ ! -e $home/stop ]]
}

# Runs a function in the background, in a process group of its own, with chances of its own.
start() {
    set -m
    (RANDOM=$seed && "$1") </dev/null &
    workers[$!]=$1
    set +m
}

# Waits until the worker named has ended. It is the end of the soak if any worker fails.
await() {
    local pid
    while [[ " ${workers[*]} " == *" $1 "* ]]; do
        for pid in "${!workers[@]}"; do
            kill -0 "$pid" 2>/dev/null && continue
            wait "$pid" || die "${workers[$pid]} failed"
            unset "workers[$pid]"
        done
        sleep 1
    done
}

clean_up() {
    local status=$? pid disk
    set +e
    cd /
    if ((status != 0)); then
        timeout 10 df -m "$mnt"
        timeout 10 "$BLRCFS" status "$mnt"
        tail -n 20 "$home/daemon.log"
        echo "The soak failed with SOAK_SEED=$seed. Its logs are in $logs."
    fi >&2
    for pid in "${!workers[@]}"; do
        kill -KILL -- "-$pid" 2>/dev/null
    done
    for disk in "$home"/disk*; do
        thaw "$disk" 2>/dev/null
    done
    stop_postgres immediate 2>/dev/null
    kill_daemon
    wait 2>/dev/null
    umount --lazy "$home"/disk* 2>/dev/null
    cp "$home"/{*.log,*.out,*.fsxgood,postgres/log} "$logs" 2>/dev/null
    rm -rf --one-file-system "$home"
}

make_volume() {
    local disk
    chmod 755 "$home"
    mkdir "$mnt" "$home/counts"
    for disk in "$home"/disk{0..7}; do
        new_disk "$disk" "$disk_size"
    done
    blrcfs init --tolerate 2 --config "$home/pool.toml" --mountpoint "$mnt" "$home"/disk? >/dev/null
    # A small cache is full soon, so that any later growth of the daemon is a leak.
    cat >>"$home/pool.toml" <<END
cache = "64M"
catalog_cache = "$home/cache"
snapshots = "$snapshots_kept minutely"
END
    start_daemon --config "$home/pool.toml"
    [[ $(query .code.w) -gt 1 ]] || die "$(query .code.spec) is no vector code"
}

check_everything() {
    check_sqlite "$mnt/sqlite"
    check_rsync
    check_files
    check_first_snapshot
    check_postgres_files
    expect_state healthy
}

trap clean_up EXIT
trap 'exit 130' INT TERM
cd "$home"

step "Starting the programs and filling the volume, with seed $seed"
make_volume
prepare_programs
prepare_files
programs=(run_fsx run_sqlite run_postgres run_rsync run_stall_probe watch_snapshots)
for program in "${programs[@]}"; do
    start "$program"
done
start fill
await fill
note "$(query .code.spec), $(df -h --output=size,pcent "$mnt" | awk 'END { print $1 ", " $2 " full" }')"

step "Soaking for $minutes minutes"
started=$SECONDS
start run_downloads
start take_samples
start run_faults
await run_faults
soaked=$((SECONDS - started))
touch "$home/stop"
for program in "${programs[@]}" run_downloads take_samples; do
    await "$program"
done

step "Checking"
check_postgres
stop_postgres fast
check_postgres_snapshot
check_everything
blrcfs scrub --json "$mnt" | expect_clean_report
note "Every check passes, and a scrub finds nothing."
check_brim
unmount_volume
# Without its schedule, so that the volume can be emptied.
start_daemon --config "$home/pool.toml" -o snapshots=off
check_everything
note "Every check passes after a remount."
check_emptying
unmount_volume

step "Summary"
{
    echo "$("$BLRCFS" --version) on Linux $(uname -r), seed $seed, $((soaked / 60)) minutes"
    program_versions
    for name in "$home"/counts/*; do
        printf '%9d %s\n' "$(total "${name##*/}")" "${name##*/}"
    done
    judge_samples
} | tee -a "$logs/soak.log"
echo "The soak passed. Its logs are in $logs."
