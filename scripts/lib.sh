# What the scripts share. Sourced, not run.
# shellcheck shell=bash

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

step() {
    printf '\n== %s\n' "$*"
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# need COMMAND:PACKAGE... installs the Debian packages whose commands are missing.
need() {
    local pair missing=()
    for pair; do
        PATH=$PATH:/usr/sbin:/sbin command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    install_packages "${missing[@]}"
}

install_packages() {
    command -v apt-get >/dev/null || die "install these first: $*"
    step "Installing $*"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"
}

need_cargo() {
    command -v cargo >/dev/null || PATH=$PATH:$HOME/.cargo/bin
    command -v cargo >/dev/null || die "install Rust 1.95 or later first; see https://rustup.rs"
    need cc:build-essential
}

# Sets python_linters to a directory that has ruff and mypy. Debian 12 has no ruff, so they come
# from PyPI, pinned so that a new release cannot fail an old commit.
need_python_linters() {
    local venv=${CARGO_TARGET_DIR:-$repo/target}/python-linters
    local pins=(ruff==0.17.8 mypy==2.5.0 ast_serialize==0.13.1 librt==0.17.0 mypy_extensions==1.2.0
        pathspec==1.1.1 typing_extensions==4.16.0)
    python_linters=$venv/bin
    [[ -x $python_linters/python && -e $venv/pins && $(<"$venv/pins") == "${pins[*]}" ]] && return
    need python3:python3
    python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
    step "Installing ruff and mypy"
    python3 -m venv --clear "$venv"
    "$python_linters/pip" install --quiet --disable-pip-version-check "${pins[@]}"
    echo "${pins[*]}" >"$venv/pins"
}

need_packages() {
    local missing=() package
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    install_packages "${missing[@]}"
}

# need_tool pjdfstest|fsx builds it into $tools/bin. Debug builds take a fraction of the time, and only the
# loops of fsx itself need optimising.
tools=$(realpath -m "${CARGO_TARGET_DIR:-$repo/target}/conformance")
need_tool() {
    local -A versions=([pjdfstest]=0.2.2 [fsx]=0.3.2)
    [[ ! -x $tools/bin/$1 ]] || return 0
    need_cargo
    [[ $1 != pjdfstest ]] || need_packages libacl1-dev
    CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug \
        --config 'profile.dev.package.fsx.opt-level=2' \
        --root "$tools" --target-dir "$tools/build" "$1@${versions[$1]}"
}

# Prints the mirror from which this host takes the Debian release named.
debian_mirror() {
    # shellcheck disable=SC2016 # apt fills this in.
    apt-get indextargets --format '$(REPO_URI)' "Codename: $1" | sort -u | sed -n 1p
}

# eventually COMMAND... tries until it succeeds, for $patience seconds.
patience=60
eventually() {
    local deadline=$((SECONDS + patience))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || die "still not true after $patience s: $*"
        sleep "$((patience / 300)).2"
    done
}

# Sets BLRCFS to a fresh release build, unless it already names a binary.
find_binary() {
    if [[ -z ${BLRCFS:-} ]]; then
        need_cargo
        step "Building blrcfs"
        (cd "$repo" && cargo build --release --locked)
        BLRCFS=$(cd "$repo" && realpath "${CARGO_TARGET_DIR:-target}/release/blrcfs")
    fi
    BLRCFS=$(realpath -e "$BLRCFS")
}

# show STATUS ARGUMENT... prints and runs a blrcfs command, which must exit with STATUS.
# The working directory is shortened in its output.
show() {
    local wanted=$1 status=0
    shift
    echo "\$ blrcfs $*"
    "$BLRCFS" "$@" 2>&1 | awk -v here="$PWD/" '{
        while (at = index($0, here)) $0 = substr($0, 1, at - 1) ".../" substr($0, at + length(here))
        print
    }' || status=$?
    ((status == wanted)) || die "that exited with $status rather than $wanted"
}

# Takes what `scrub --json` prints.
expect_clean_report() {
    local report
    report=$(jq -c .)
    jq -e '.checked_bytes > 0 and .repaired_blocks == 0 and .unrecoverable_blocks == 0' <<<"${report:-null}" >/dev/null ||
        die "the scrub read nothing, or found damage: $report"
}

# Copies real files into the directory given: the binary, this project, and the system's manuals.
copy_samples() {
    mkdir "$1"
    cp "$BLRCFS" "$1"
    cp -R "$repo/src" "$repo/docs" "$1"
    if [[ -d /usr/share/man/man8 ]]; then cp -R /usr/share/man/man8 "$1"; fi
}

# Lists a checksum for every file under a directory.
checksums() {
    (cd "$1" && find . -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum)
}

# Overwrites a few spots in a disk's largest file, as a failing disk would.
rot() {
    local size file spot
    read -r size file < <(find "$1" -type f -printf '%s %p\n' | sort -n | tail -n 1)
    for spot in 1 2 3 4 5 6 7; do
        printf 'bit rot' | dd of="$file" bs=1 seek=$((size * spot / 8)) conv=notrunc,fsync status=none
    done
    echo "Overwrote 7 spots in $file"
}

need_postgres() {
    local setting=/etc/postgresql-common/createcluster.d/blrcfs.conf
    if ! compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null; then
        # Installing the package would otherwise start a server.
        as_root mkdir -p "${setting%/*}"
        as_root tee "$setting" <<<"create_main_cluster = false" >/dev/null
        need_packages postgresql
        as_root rm "$setting"
    fi
}
