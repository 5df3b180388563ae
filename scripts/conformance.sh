#!/usr/bin/env bash
# Checks blrcfs with tools that others wrote. Runs as root, through sudo if need be, and installs
# what it lacks with apt and cargo. Everything runs on scratch volumes under $TMPDIR.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/rig.sh
. "$repo/scripts/rig.sh"

usage() {
    cat <<'END'
usage: scripts/conformance.sh [--quick] [CHECK...]

Checks: pjdfstest fsx-healthy fsx-degraded fsx-rebuilding sqlite rsync git samba cargo
With none named, all of them run. --quick runs the first four, with a short fsx.

BLRCFS     the binary to test (default: a release build)
FSX_STEPS  steps in each state (default: 1000000, or 3000 with --quick)
FSX_SEED   replays a run (default: random, and printed)
END
}

all=(pjdfstest fsx-healthy fsx-degraded fsx-rebuilding sqlite rsync git samba cargo)
checks=()
steps=1000000
limit=8h
for word in "$@"; do
    case $word in
    --quick) all=("${all[@]:0:4}") steps=3000 limit=5m ;;
    -h | --help) usage && exit ;;
    pjdfstest | fsx-healthy | fsx-degraded | fsx-rebuilding | sqlite | rsync | git | samba | cargo)
        checks+=("$word") ;;
    *) usage >&2 && exit 2 ;;
    esac
done
((${#checks[@]})) || checks=("${all[@]}")
steps=${FSX_STEPS:-$steps}

# The checks change users and make device nodes.
((EUID == 0)) || rerun_as_root "FSX_STEPS FSX_SEED TMPDIR" "$@"

mount_volume() {
    start_daemon -o suid,dev "$@" "$mnt"
}

# What is read after this comes from the disks, and from no cache.
remount() {
    unmount_volume
    mount_volume "${disks[@]}"
}

clean_up() {
    local status=$? job
    cd /
    ((status == 0)) || tail -n 30 "$home/daemon.log" >&2 || true
    for job in $(jobs -p); do
        [[ $job == "$daemon" ]] || kill "$job" 2>/dev/null || true
    done
    kill_daemon
    wait
    rm -rf --one-file-system "$home"
}

check_pjdfstest() {
    need_tool pjdfstest
    cat >"$home/pjdfstest.toml" <<END
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
# Longer than a tick of the kernel's clock.
naptime = 0.02
allow_remount = false
[dummy_auth]
entries = [["nobody", "$(id -gn nobody)"], ["daemon", "$(id -gn daemon)"]]
END
    mkdir "$home/elsewhere"
    (cd "$mnt" && limited "$tools/bin/pjdfstest" -c "$home/pjdfstest.toml" -p "$mnt" \
        -s "$home/elsewhere") >"$home/out" 2>&1 || die "$(grep -v ' ok$' "$home/out")"
    grep '^Summary: 0 failed' "$home/out"
}

run_fsx() {
    local seed=${FSX_SEED:-$SRANDOM} batch=10000 left
    echo "$steps steps from seed $seed"
    for ((left = steps; left > 0; left -= batch)); do
        fsx_batch "$((left < batch ? left : batch))" "$((seed++))" "$mnt/fsx"
    done
}

expect_files_to_last() {
    sha256sum "$mnt"/* >"$home/sums"
    remount
    sha256sum --quiet --check "$home/sums"
}

check_fsx-healthy() {
    need_tool fsx
    run_fsx
    expect_state healthy
    expect_files_to_last
}

check_fsx-degraded() {
    need_tool fsx
    disks=("${disks[@]:3}")
    remount
    expect_state degraded
    run_fsx
    expect_files_to_last
}

# Destroys and rebuilds one disk after another for as long as fsx runs.
check_fsx-rebuilding() {
    need_tool fsx
    head -c 64M /dev/urandom >"$mnt/ballast"
    sha256sum "$mnt/ballast" >"$home/ballast"
    run_fsx &
    local fsx=$! rebuilds=0 lost index
    while ((rebuilds == 0)) || kill -0 "$fsx" 2>/dev/null; do
        lost=${disks[0]}
        # shellcheck disable=SC2016
        index=$(query --arg path "$lost" '.disks[] | select(.path == $path) | .index')
        disks=("${disks[@]:1}" "$home/new$((++rebuilds))")
        mkdir "${disks[-1]}"
        mv "$lost" "$home/lost"
        until rm -rf "$home/lost" 2>/dev/null; do :; done
        blrcfs replace "$mnt" "$index" "${disks[-1]}" >>"$home/daemon.log" 2>&1
    done
    wait "$fsx"
    echo "$rebuilds rebuilds meanwhile"
    expect_state healthy
    # Without the three oldest disks, reads depend on the rebuilt ones.
    disks=("${disks[@]:3}")
    expect_files_to_last
    sha256sum --quiet --check "$home/ballast"
}

check_sqlite() {
    need_packages sqlite3
    local db=$mnt/test.db writers=() writer found
    [[ $(sqlite3 "$db" 'PRAGMA journal_mode=WAL; CREATE TABLE t(writer, n, body, hash)') == wal ]]
    for writer in 1 2; do
        for n in {1..1000}; do
            echo "BEGIN IMMEDIATE; INSERT INTO t VALUES($writer, $n, randomblob(3000), NULL);
                UPDATE t SET hash = sha3(body) WHERE rowid = last_insert_rowid(); COMMIT;"
        done | limited sqlite3 -bail -cmd '.timeout 600000' "$db" &
        writers+=($!)
    done
    for writer in "${writers[@]}"; do
        wait "$writer"
    done
    remount
    found=$(sqlite3 "$db" 'PRAGMA integrity_check; SELECT count(*) FROM t WHERE hash = sha3(body)')
    [[ $found == $'ok\n2000' ]] || die "SQLite found: $found"
    echo "2000 transactions from two writers"
}

check_rsync() {
    need_packages rsync acl attr
    local tree=$home/tree changes
    cp -a /usr/include "$tree"
    (
        mkdir "$tree/odd" && cd "$tree/odd"
        echo data >file && ln file link && ln -s nowhere symlink && mkfifo fifo && mknod null c 1 3
        echo bytes >$'\xff\n name' && touch -d 1960-01-01 old && touch -d 2200-01-01 new
        truncate -s 20M sparse && echo end >>sparse
        install -o nobody -m 6755 file set-id
        setfattr -n user.note -v hello file && setfattr -n trusted.note -v secret symlink -h
        setfacl -m u:nobody:rw file && setfacl -dm g:daemon:rx . && mkdir inherits
    )
    limited rsync -aHAX "$tree" "$mnt"
    remount
    changes=$(limited rsync -aHAX --checksum --delete --itemize-changes "$tree" "$mnt")
    [[ -z $changes ]] || die "the second rsync changed: $changes"
    echo "$(find "$mnt/tree" | wc -l) files, and no difference"
}

check_git() {
    need_packages git
    local git=(limited git -C "$mnt/clone" -c user.name=test -c user.email=test@example.org)
    limited git clone --quiet --no-local "$repo" "$mnt/clone"
    cp -r /usr/include/linux "$mnt/clone/more"
    "${git[@]}" add more
    "${git[@]}" commit --quiet -m "Add more"
    "${git[@]}" gc --quiet
    remount
    "${git[@]}" fsck --full --strict --no-progress
    [[ -z $("${git[@]}" status --porcelain) ]] || die "the work tree changed"
}

check_samba() {
    need_packages smbclient iproute2
    # Installing the server's package would start it on every interface, so only unpack it.
    if [[ ! -x $tools/samba/usr/sbin/smbd ]]; then
        (cd "$home" && apt-get download -qq samba 2>/dev/null && dpkg -x samba_*.deb "$tools/samba")
    fi
    mkdir -p "$home/smb/ncalrpc" "$home/up" "$home/down" "$mnt/share"
    chown nobody "$mnt/share"
    cp -rL /usr/include/asm-generic "$home/up/small"
    head -c 100M /dev/urandom >"$home/up/large"
    cat >"$home/smb.conf" <<END
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 445
map to guest = bad user
load printers = no
log file = $home/smb/log
ncalrpc dir = $home/smb/ncalrpc
$(printf "%s = $home/smb\n" 'private dir' {lock,state,cache,pid}' directory')
[share]
path = $mnt/share
guest ok = yes
read only = no
END
    # A network namespace gives the server a loopback of its own, which nothing else can reach.
    unshare --net sh -c 'ip link set lo up && exec "$@"' sh "$tools/samba/usr/sbin/smbd" \
        --foreground --configfile "$home/smb.conf" >>"$home/daemon.log" 2>&1 &
    local server=$!
    for _ in {1..100}; do
        [[ -s $home/smb/smbd.pid ]] && nsenter --net --target "$server" ss -Hltn | grep -q :445 && break
        sleep 0.1
    done
    [[ -s $home/smb/smbd.pid ]] || die "Samba did not start: $(cat "$home/smb/log")"
    limited nsenter --net --target "$server" smbclient -s "$home/smb.conf" -N //127.0.0.1/share \
        -c "recurse; prompt; lcd $home/up; mput *; lcd $home/down; mget *" >"$home/out" 2>&1 ||
        die "$(tail "$home/out")"
    kill "$server"
    wait "$server" || true
    diff -r "$home/up" "$home/down"
    remount
    diff -r "$home/up" "$mnt/share"
}

check_cargo() {
    need_cargo
    need_packages git
    limited git clone --quiet --no-local "$repo" "$mnt/clone"
    limited nice cargo build --quiet --locked --config profile.dev.opt-level=0 \
        --manifest-path "$mnt/clone/Cargo.toml" --target-dir "$mnt/target"
    remount
    "$mnt/target/debug/blrcfs" --version
}

# Each check has a volume of its own, and a subshell that cleans up after it.
run_check() (
    home=$(mktemp -d -t blrcfs-conformance-XXXXXX)
    home=$(realpath "$home")
    mnt=$home/mnt
    disks=("$home"/disk{0..7})
    daemon=
    trap clean_up EXIT
    chmod 755 "$home"
    mkdir "$mnt" "${disks[@]}"
    blrcfs init --code bg:n=8,r=3 "${disks[@]}" >/dev/null 2>"$home/daemon.log"
    mount_volume "${disks[@]}"
    "check_$1"
    unmount_volume
)

find_binary
mkdir -p "$tools"
need jq:jq
for check in "${checks[@]}"; do
    step "$check"
    started=$SECONDS
    run_check "$check"
    echo "passed in $((SECONDS - started)) s"
done
