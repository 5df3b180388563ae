# Watches the daemon and the volume, and judges what it saw.
# shellcheck shell=bash disable=SC2154

# Twice disk_timeout. No fault here takes more disks than the code can do without.
stall_seconds_max=60

# Times a small write and its fsync, each second.
run_stall_probe() {
    local before
    while is_running; do
        before=${EPOCHREALTIME//[.,]/}
        limited dd if=/dev/urandom of="$mnt/probe" bs=4K count=1 conv=notrunc,fsync status=none
        printf '%(%T)T %d\n' -1 $(((${EPOCHREALTIME//[.,]/} - before) / 1000)) >>"$logs/fsync-ms.txt"
        sleep 1
    done
}

take_samples() {
    local proc=/proc/$daemon files volume
    echo "time fullness memory_MiB files mappings threads state snapshot_MiB waiting_MiB" >"$logs/samples.txt"
    while is_running; do
        volume=$(query '"\(.state) \(.space.snapshot_bytes / 1048576 | floor) \(.waiting_bytes // 0 | . / 1048576 | floor)"')
        [[ $volume != failed* ]] || die "status says that data is lost"
        files=("$proc"/fd/*)
        printf '%(%T)T %s %s %s %s %s %s\n' -1 "$(fullness)" \
            "$(awk '/^(RssAnon|RssShmem|VmSwap)/ { kib += $2 } END { print int(kib / 1024) }' "$proc/status")" \
            "${#files[@]}" "$(wc -l <"$proc/maps")" "$(awk '/^Threads/ { print $2 }' "$proc/status")" \
            "${volume:-silent 0 0}" >>"$logs/samples.txt"
        sleep 5
    done
}

# Prints the least, the median and the greatest of the numbers read.
spread() {
    sort -n | awk '{ value[NR] = $1 } END { print value[1], value[int((NR + 1) / 2)], value[NR] }'
}

# quarter N COLUMN prints that column for a quarter of the samples in which the volume was healthy.
quarter() {
    awk -v n="$1" -v column="$2" '$7 == "healthy" { value[count++] = $column }
        END { for (i = int(count * (n - 1) / 4); i < count * n / 4; i++) print value[i] }' "$logs/samples.txt"
}

# expect_flat NAME COLUMN PERCENT: the last quarter's median may exceed the second's by that much. The
# first is left for caches to fill.
expect_flat() {
    local n medians=() greatest
    for n in 1 2 3 4; do
        medians+=("$(quarter "$n" "$2" | spread | cut -d' ' -f2)")
    done
    greatest=$(tail -n +2 "$logs/samples.txt" | cut -d' ' -f"$2" | spread | cut -d' ' -f3)
    echo "$1, the median of each quarter: ${medians[*]}; at most $greatest"
    ((medians[3] * 100 <= medians[1] * (100 + $3))) || grown+=("$1")
}

judge_samples() {
    local least median greatest grown=()
    expect_flat "Memory in MiB" 3 15
    expect_flat "Open files" 4 15
    expect_flat Mappings 5 15
    expect_flat Threads 6 5
    echo "status did not answer in time $(grep -c silent "$logs/samples.txt") times"
    read -r least median greatest < <(tail -n +2 "$logs/samples.txt" | cut -d' ' -f2 | spread)
    echo "Fullness in thousandths: $least at least, $median in the median, $greatest at most"
    ((least >= 880 && median >= 900)) || die "the volume was not kept full enough"
    read -r least median greatest < <(cut -d' ' -f2 "$logs/fsync-ms.txt" | spread)
    echo "The longest wait for a write and its fsync: $greatest ms"
    ((greatest <= stall_seconds_max * 1000)) || die "that is a stall"
    ((${#grown[@]} == 0)) || die "these grew: ${grown[*]}"
}
