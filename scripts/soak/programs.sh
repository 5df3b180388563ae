# The programs that others wrote, each with its own check. Any error from one ends the soak.
# Each rests between rounds, and drops the kernel's cache of its files so that reads reach the daemon.
# shellcheck shell=bash disable=SC2154

evict() {
    vmtouch -eq "$@" 2>/dev/null || true
}

prepare_programs() {
    prepare_sqlite
    prepare_postgres
    copy_tree
}

program_versions() {
    echo "$("$tools/bin/fsx" --version), SQLite $(sqlite3 --version | cut -d' ' -f1)," \
        "PostgreSQL $("$postgres_bin/postgres" --version | cut -d' ' -f3)," \
        "rsync $(rsync --version | awk 'NR == 1 { print $3 }')"
}

run_fsx() {
    local next=$seed
    while is_running; do
        fsx_batch 2000 "$((next++))" "$mnt/fsx"
        count "fsx steps" 2000
        sleep 5
    done
}

# SQLite moves money between accounts, in a database with each kind of journal.

sqlite() {
    limited sqlite3 -bail -cmd '.timeout 900000' "$@"
}

prepare_sqlite() {
    local mode
    mkdir "$mnt/sqlite"
    for mode in wal delete; do
        sqlite "$mnt/sqlite/$mode.db" >/dev/null <<END
PRAGMA journal_mode = $mode;
CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance, changes, body, hash);
CREATE INDEX by_hash ON accounts(hash);
INSERT INTO accounts SELECT value, 0, 0, randomblob(2000), NULL FROM generate_series(0, 999);
UPDATE accounts SET hash = sha3(body);
END
    done
}

transfers() {
    local id amount
    echo "PRAGMA mmap_size = $((RANDOM % 2 << 30));"
    for _ in {1..20}; do
        echo "BEGIN IMMEDIATE;"
        amount=$RANDOM
        for amount in "$amount" "-$amount"; do
            id=$((SRANDOM % 1000))
            echo "UPDATE accounts SET balance = balance + $amount, changes = changes + 1,
                body = randomblob($((RANDOM % 6000))) WHERE id = $id;
                UPDATE accounts SET hash = sha3(body) WHERE id = $id;"
        done
        echo "COMMIT;"
    done
}

# Checks the databases in a directory, and sets $sqlite_commits to what they hold.
check_sqlite_files() {
    local mode found
    sqlite_commits=0
    for mode in wal delete; do
        found=$(sqlite "$1/$mode.db" 'PRAGMA integrity_check' \
            'SELECT count(*), sum(balance), sum(changes) / 2 FROM accounts WHERE hash = sha3(body)')
        [[ $found == $'ok\n1000|0|'* ]] || die "SQLite found in $1/$mode.db: $found"
        sqlite_commits=$((sqlite_commits + ${found##*|}))
    done
}

check_sqlite() {
    evict "$1"
    check_sqlite_files "$1"
    [[ $sqlite_commits == $(total "SQLite transactions") ]] ||
        die "SQLite has $sqlite_commits of $(total "SQLite transactions") transactions"
}

run_sqlite() {
    local round=0 mode writer writers
    while is_running; do
        writers=()
        for mode in wal wal delete; do
            transfers | sqlite "$mnt/sqlite/$mode.db" >/dev/null &
            writers+=($!)
        done
        for writer in "${writers[@]}"; do
            wait "$writer"
        done
        count "SQLite transactions" 60
        ((++round % 5)) || check_sqlite "$mnt/sqlite"
        sleep 3
    done
}

# PostgreSQL runs pgbench, with data checksums. Only its own user can reach its socket, and it has no port.

find_postgres() {
    need_postgres
    postgres_bin=$(printf '%s\n' /usr/lib/postgresql/*/bin/postgres | sort -V | tail -n 1)
    postgres_bin=${postgres_bin%/*}
}

pg() {
    limited setpriv --reuid postgres --regid postgres --init-groups \
        env -i PGHOST="$home/postgres" PGDATA="$postgres_data" PGCTLTIMEOUT=900 "$postgres_bin/$1" "${@:2}"
}

start_postgres() {
    pg pg_ctl start --silent --log "$home/postgres/log"
}

stop_postgres() {
    [[ -z ${postgres_data:-} ]] || pg pg_ctl stop --silent --mode "$1"
}

prepare_postgres() {
    postgres_data=$mnt/postgres
    install -d -m 700 -o postgres "$home/postgres" "$postgres_data"
    pg initdb --data-checksums --wal-segsize 4 --auth peer --no-instructions >/dev/null
    cat >>"$postgres_data/postgresql.conf" <<END
listen_addresses = ''
unix_socket_directories = '$home/postgres'
# Far less than the tables, so that pages keep going to the volume and back.
shared_buffers = 2MB
min_wal_size = 8MB
max_wal_size = 32MB
checkpoint_timeout = 30s
log_checkpoints = off
END
    start_postgres
    pg pgbench --initialize --quiet --scale 2 2>"$home/pgbench.out" || die "$(<"$home/pgbench.out")"
    pg psql -qc 'CREATE EXTENSION amcheck'
}

# Checks the running server's data, and sets $postgres_commits to what it holds.
check_postgres_data() {
    local found
    found=$(pg psql -Atc 'SELECT count(*), sum(delta) = ALL (ARRAY[(SELECT sum(abalance) FROM pgbench_accounts),
        (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches)])
        FROM pgbench_history')
    [[ $found == *'|t' ]] || die "pgbench's balances differ: $found"
    postgres_commits=${found%|*}
    pg pg_amcheck --heapallindexed --parent-check postgres
}

check_postgres() {
    check_postgres_data
    [[ $postgres_commits == $(total "PostgreSQL transactions") ]] ||
        die "PostgreSQL has $postgres_commits of $(total "PostgreSQL transactions") transactions"
    if grep -E 'ERROR|FATAL|PANIC|WARNING|could not' "$home/postgres/log" |
        grep -Ev 'autovacuum (task|worker took too long)|is starting up'; then
        die "PostgreSQL has logged trouble"
    fi
}

# For a server that has stopped.
check_postgres_files() {
    evict "$postgres_data"
    pg pg_checksums --check >"$home/pg_checksums.out" || die "$(<"$home/pg_checksums.out")"
    start_postgres
    check_postgres
    stop_postgres fast
}

# A snapshot of a busy server is like its disk after a crash, so it must recover.
check_postgres_snapshot() {
    postgres_data=$home/recovered
    cp -a "$snapshots/busy/postgres" "$postgres_data"
    rm "$postgres_data/postmaster.pid"
    mv "$home/postgres/log" "$home/postgres/live.log"
    start_postgres
    check_postgres_data
    stop_postgres fast
    mv "$home/postgres/live.log" "$home/postgres/log"
    postgres_data=$mnt/postgres
    ((postgres_commits >= $(<"$home/commits-before-busy"))) || die "a snapshot lacks transactions"
    note "PostgreSQL recovers from a snapshot, with $postgres_commits transactions."
}

run_postgres() {
    local round=0
    while is_running; do
        pg pgbench --no-vacuum --client 2 --transactions 150 --rate 30 >"$home/pgbench.out" 2>&1 ||
            die "$(<"$home/pgbench.out")"
        count "PostgreSQL transactions" 300
        evict "$postgres_data"
        ((++round % 12)) || check_postgres
    done
}

# rsync mirrors a tree in which files keep being rewritten, renamed and linked.

copy_tree() {
    mkdir "$home/tree"
    cp -R "$repo"/{src,docs,scripts} "$home/tree"
    limited rsync -aHAX "$home/tree" "$mnt"
}

change_tree() {
    local file
    while IFS= read -rd '' file; do
        case $((RANDOM % 6)) in
            0) mv "$file" "${file%/*}/$SRANDOM" ;;
            1) ln -f "$file" "${file%/*}/link" 2>/dev/null || true ;;
            2) chmod "6$((RANDOM % 8))4" "$file" ;;
            *) head -c "$((RANDOM % 2 ? RANDOM : RANDOM % 500))" /dev/urandom >"$file" ;;
        esac
    done < <(find "$home/tree" -type f ! -name link -print0 | shuf -zn 60)
}

check_rsync() {
    local changes
    evict "$mnt/tree"
    changes=$(limited rsync -aHAX --checksum --delete --dry-run --itemize-changes "$home/tree" "$mnt")
    [[ -z $changes ]] || die "rsync finds differences: $changes"
}

run_rsync() {
    local ways=(--whole-file --no-whole-file --preallocate --sparse --fsync)
    while is_running; do
        change_tree
        limited rsync -aHAX --delete --modify-window=-1 "${ways[RANDOM % ${#ways[@]}]}" "$home/tree" "$mnt"
        check_rsync
        count "rsync rounds"
        sleep 10
    done
}
