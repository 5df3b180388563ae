# What the scripts that test a real mount share: its daemon, loop disks and fsx. Sourced after lib.sh.
# They set $home to a scratch directory, $mnt to the mount point, and $limit to the time a tool may take.
# shellcheck shell=bash disable=SC2154

# Runs this script again through sudo, with the binary and the variables named.
rerun_as_root() {
    local name passed=()
    find_binary
    PATH=$PATH:/usr/sbin:/sbin
    for name in BLRCFS PATH $1; do
        [[ -z ${!name:-} ]] || passed+=("$name=${!name}")
    done
    exec sudo env RUSTUP_HOME="${RUSTUP_HOME:-$HOME/.rustup}" "${passed[@]}" "$0" "${@:2}"
}

# Bounds a tool that hangs. The clean-up then ends the daemon, which frees whatever is stuck.
limited() {
    timeout --kill-after=10 "$limit" "$@"
}

blrcfs() {
    limited "$BLRCFS" "$@"
}

# Runs jq, with these arguments, on the volume's status.
query() {
    { blrcfs status --json "$mnt" || true; } | jq -r "$@"
}

has_state() {
    [[ $(query .state) == "$1" ]]
}

expect_state() {
    has_state "$1" || die "the volume is $(query .state), not $1"
}

# await_state STATE SECONDS
await_state() {
    patience=$2 eventually has_state "$1"
}

# Runs `blrcfs mount` with these arguments. The daemon is our child, so the clean-up can always end it.
start_daemon() {
    "$BLRCFS" mount --foreground "$@" >>"$home/daemon.log" 2>&1 &
    daemon=$!
    for _ in {1..600}; do
        mountpoint -q "$mnt" && [[ -n $(query .state 2>/dev/null) ]] && return
        kill -0 "$daemon" || break
        sleep 0.1
    done
    die "the volume did not mount"
}

unmount_volume() {
    blrcfs unmount "$mnt" >/dev/null
    wait "$daemon"
    daemon=
}

kill_daemon() {
    [[ -z $daemon ]] || kill -KILL "$daemon" 2>/dev/null || true
    umount --lazy --force "$mnt" 2>/dev/null || true
}

image_of() {
    echo "$home/images/${1##*/}"
}

# Mounts a directory's loop disk. The device is a new one each time, and goes when it is unmounted.
plug() {
    local device status=0
    device=$(losetup --find --show "$(image_of "$1")")
    mount -o noinit_itable "$device" "$1" || status=$?
    losetup --detach "$device"
    return "$status"
}

# new_disk DIR SIZE mounts an empty loop disk there.
new_disk() {
    mkdir -p "$1" "$home/images"
    rm -f "$(image_of "$1")"
    mkfs.ext4 -q -m0 -E lazy_journal_init=1 "$(image_of "$1")" "$2" >/dev/null
    plug "$1"
}

# fsx_batch STEPS SEED FILE. fsx never unmaps what it has read, so one long run would pass the
# kernel's limit on mappings.
fsx_batch() {
    cat >"$home/fsx.toml" <<'END'
# A long file that is seldom cut short keeps data until the daemon has only the disks to read it from.
flen = 16777216
[opsize]
max = 65536
[weights]
close_open = 2
read = 10
write = 10
mapread = 10
mapwrite = 3
invalidate = 1
truncate = 0.5
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 2
sendfile = 2
posix_fadvise = 4
copy_file_range = 2
END
    limited "$tools/bin/fsx" -f "$home/fsx.toml" -N "$1" -S "$2" -P "$home" "$3" >"$home/fsx.out" 2>&1 &
    local fsx=$!
    # Emptying the kernel's cache makes reads reach the daemon.
    while kill -0 "$fsx" 2>/dev/null; do
        dd if="$3" iflag=nocache count=0 2>/dev/null || true
        sleep 0.2
    done
    wait "$fsx" || die "fsx, seed $2: $(tail -n 50 "$home/fsx.out")"
}
