# The files that keep the volume nearly full, and the snapshots. Each file's name ends in its checksum.
# shellcheck shell=bash disable=SC2154

snapshots_kept=3
# The share of the volume that is kept in use, in thousandths.
full_low=930
full_high=950

# The share of the volume that df shows in use, in thousandths.
fullness() {
    local blocks free
    read -r blocks free < <(stat -fc '%b %a' "$mnt")
    echo $(((blocks - free) * 1000 / blocks))
}

sum_of() {
    dd if="$1" bs=1M iflag=direct status=none | cksum | cut -d' ' -f1
}

check_file() {
    [[ $(sum_of "$1") == "${1##*.}" ]] || die "$1 has the wrong content"
}

stored_files() {
    find "$mnt/films" "$mnt/archive" -type f
}

check_files() {
    local file
    stored_files | sort | cmp - <(sort "$home/stored") || die "the stored files are not those that were left there"
    while read -r file; do
        check_file "$file"
    done <"$home/stored"
}

# Writes a file of this many MiB, into a reservation. A scattered one comes out of order, like a torrent.
download() {
    local mib=$1 order=$2 source=$home/download part=$mnt/download piece name
    head -c "$((mib * 2 ** 20 - RANDOM))" /dev/urandom >"$source"
    fallocate --length "$(stat -c %s "$source")" "$part"
    if [[ $order == scattered ]]; then
        for piece in $(shuf -i "0-$((mib * 2 - 1))"); do
            dd if="$source" of="$part" bs=512K skip="$piece" seek="$piece" count=1 conv=notrunc status=none
        done
    else
        dd if="$source" of="$part" bs=1M conv=notrunc status=none
    fi
    name=${shelves[RANDOM % ${#shelves[@]}]}/$SRANDOM.$(sum_of "$source")
    mv "$part" "$name"
    echo "$name" >>"$home/stored"
}

delete_a_file() {
    local file
    file=$(shuf -n 1 "$home/stored")
    check_file "$file"
    rm "$file"
    grep -vxF "$file" "$home/stored" >"$home/kept"
    mv "$home/kept" "$home/stored"
}

# The snapshot `first` stays to the end, and so does a reservation that nothing writes to until then.
prepare_files() {
    snapshots=$mnt/.blrcfs/snapshots
    shelves=("$mnt"/films/{1..8} "$mnt"/archive/{1..8})
    mkdir -p "${shelves[@]}"
    blrcfs layout "$mnt/films" whole >/dev/null 2>&1
    for _ in 1 2 3 4; do
        download 8 scattered
    done
    blrcfs snapshot create "$mnt" first >/dev/null
    contents "$snapshots/first" . >"$home/first"
    fallocate --length 32M "$mnt/reserved"
}

scheduled_snapshots() {
    blrcfs snapshot list --json "$mnt" | jq -r '.snapshots[] | select(.scheduled) | .name'
}

fill_to() {
    while (($(fullness) < $1)); do
        download $((4 + RANDOM % 21)) in-order
    done
}

# What snapshots hold grows until the first has expired, so the last of the room is taken after that.
fill() {
    fill_to 800
    blrcfs defrag "$mnt/films" >/dev/null
    until [[ -e $home/counts/"snapshots expired" ]]; do
        sleep 2
    done
    fill_to "$full_low"
}

# Deleting frees nothing for some minutes, so this steers gently.
run_downloads() {
    while is_running; do
        fill_to "$full_low"
        delete_a_file
        if (($(fullness) < full_high)); then
            download $((4 + RANDOM % 21)) scattered
            count downloads
        fi
        sleep 15
    done
}

# contents DIR PATH... prints one checksum for the names, attributes and data there, as the daemon gives them.
contents() (
    cd "$1" && shift && evict "$@" &&
        find "$@" -printf '%p %y %m %U %s %T@\n' -type f -exec cksum {} + | sort | cksum
)

check_first_snapshot() {
    [[ $(contents "$snapshots/first" .) == $(<"$home/first") ]] || die "the first snapshot has changed"
}

# Reads the busy files in each scheduled snapshot when it is new, and again when it is the oldest. Its
# SQLite databases were in use, and must be sound all the same.
watch_snapshots() {
    local -A sums=()
    local names name sum oldest=
    while is_running; do
        sleep 10
        names=$(scheduled_snapshots)
        (($(wc -w <<<"$names") <= snapshots_kept + 1)) || die "snapshots are not expiring: $names"
        for name in "${!sums[@]}"; do
            [[ $names == *"$name"* ]] || { unset "sums[$name]" && count "snapshots expired"; }
        done
        for name in $names; do
            if [[ -z ${sums[$name]:-} ]]; then
                read_snapshot "$name" || continue
                sums[$name]=$sum
                check_sqlite_files "$home/sqlite"
            elif [[ $name != "$oldest" && $names == "$name"* ]] && ((${#sums[@]} >= snapshots_kept)); then
                oldest=$name
                read_snapshot "$name" || continue
                [[ $sum == "${sums[$name]}" ]] || die "snapshot $name has changed"
                count "snapshots read twice"
            fi
        done
    done
}

# Sets $sum, and copies the SQLite databases out. Returns 1 if the snapshot has expired meanwhile.
read_snapshot() {
    local status=0
    rm -rf "$home/sqlite"
    { sum=$(contents "$snapshots/$1" fsx sqlite tree postgres/base/5) &&
        cp -R "$snapshots/$1/sqlite" "$home"; } 2>"$home/snapshot.out" || status=$?
    [[ $(scheduled_snapshots) == *"$1"* ]] || return 1
    # The earliest ones may be from before a program began.
    grep -q "fsx.: No such file" "$home/snapshot.out" && [[ ! -e $home/counts/"snapshots expired" ]] && return 1
    ((status == 0)) || die "snapshot $1: $(<"$home/snapshot.out")"
}

# The room that df shows must be there, and so must what was reserved at the start.
check_brim() {
    local promised written
    promised=$(df -B1 --output=avail "$mnt" | tail -n 1)
    dd if=/dev/urandom of="$mnt/brim" bs=1M status=none 2>"$home/brim.out" && die "the volume never filled"
    grep -q "No space left" "$home/brim.out" || die "$(<"$home/brim.out")"
    written=$(stat -c %s "$mnt/brim")
    note "df showed $((promised >> 20)) MiB free, and $((written >> 20)) MiB could be written."
    ((written >= promised - promised / 50)) || die "that is too little"
    dd if=/dev/urandom of="$mnt/reserved" bs=1M count=32 iflag=fullblock conv=notrunc,fsync status=none
    # A snapshot may have taken the file in already, and then holds its room.
    rm "$mnt/brim"
}

has_all_its_room() {
    (($(fullness) <= 5))
}

# With every snapshot and file deleted, all the room must come back.
check_emptying() {
    local name
    for name in "$snapshots"/*; do
        blrcfs snapshot delete "$mnt" "${name##*/}" >/dev/null
    done
    rm -r "${mnt:?}"/*
    patience=600 eventually has_all_its_room
    note "Emptied, the volume has $(($(query .space.used_bytes) >> 10)) KiB in use."
}
