#!/usr/bin/env bash
# Tests an aarch64 build under qemu-user: the XOR kernels, checksums and formats, then the fixture volumes on a mount.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$repo"

usage() {
    cat <<'EOF'
usage: scripts/arm.sh [PAGE_BYTES...]   default: 4096 16384 65536

Everything runs once for each page size. Only the program sees that size: the kernel's pages stay as they are.
EOF
}

[[ ${1:-} != -h && ${1:-} != --help ]] || { usage && exit; }
page_sizes=("$@")
(($#)) || page_sizes=(4096 16384 65536)
for bytes in "${page_sizes[@]}"; do
    [[ $bytes =~ ^(4096|16384|65536)$ ]] || die "aarch64 has no pages of $bytes bytes; see --help"
done

triple=aarch64-unknown-linux-gnu
home=$(realpath -m "${CARGO_TARGET_DIR:-target}/arm")

# Debian's compiler conflicts with other Rust packages, so it is unpacked here and not installed.
unpack_debians_rust() {
    local lists=(-o "Dir::State::Lists=$home/apt" -o "Dir::Cache=$home/apt" -o APT::Architectures::=arm64) runtime llvm deb
    command -v apt-get >/dev/null || die "install Rust's standard library for $triple first"
    step "Unpacking Debian's rustc-web"
    mkdir -p "$home"/apt/partial
    apt-get "${lists[@]}" update -qq
    runtime=$(apt-cache "${lists[@]}" depends libstd-rust-web-dev | awk '/Depends: libstd-rust/ { print $2 }')
    llvm=$(apt-cache "${lists[@]}" depends "$runtime" | awk '/Depends: libllvm/ { print $2 }')
    install_packages "$llvm"
    (cd "$home/apt" && apt-get "${lists[@]}" download -qq rustc-web {libstd-rust-web-dev,"$runtime"}{,:arm64})
    for deb in "$home"/apt/*.deb; do
        dpkg-deb --extract "$deb" "$home/apt/rust"
    done
    mv "$home/apt/rust" "$home/rust"
    rm -r "$home/apt"
}

find_compiler() {
    [[ ! -d $(rustc --print target-libdir --target $triple) ]] || return 0
    if [[ ! -d $home/rust ]]; then
        ! rustup target add $triple || return 0
        unpack_debians_rust
    fi
    export RUSTC=$home/rust/usr/bin/rustc
    LD_LIBRARY_PATH=$home/rust/usr/lib/$(cc -print-multiarch)
    export LD_LIBRARY_PATH
}

need_cargo
need qemu-aarch64:qemu-user aarch64-linux-gnu-gcc:gcc-aarch64-linux-gnu fusermount3:fuse3 getfattr:attr
[[ -e /usr/aarch64-linux-gnu/lib/libc.so ]] || install_packages libc6-dev-arm64-cross
find_compiler
need jq:jq

step "Building for $triple with $("${RUSTC:-rustc}" --version)"
mkdir -p "$home"
CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc CARGO_INCREMENTAL=0 \
    cargo test --locked --no-run --target $triple --target-dir "$home/build" --lib --test formats \
    --message-format json-render-diagnostics >"$home/built.json"
unset LD_LIBRARY_PATH

built() {
    jq -r --arg kind "$1" 'select(.executable and .target.kind == [$kind]) | .executable' "$home/built.json"
}

# The tests start the binary by its path, and this kernel may not know what to do with one for ARM.
binary=$(built bin)
rm -f "$home/blrcfs"
mv "$binary" "$home/blrcfs"
printf '#!/bin/sh\nexec qemu-aarch64 "%s" "$@"\n' "$home/blrcfs" | install /dev/stdin "$binary"

for bytes in "${page_sizes[@]}"; do
    step "With pages of $bytes bytes"
    # With larger pages, QEMU crashes while a backtrace is printed.
    emulated=(env RUST_BACKTRACE=0 QEMU_LD_PREFIX=/usr/aarch64-linux-gnu "QEMU_PAGESIZE=$bytes" qemu-aarch64)
    "${emulated[@]}" "$(built lib)" --quiet xor:: disk:: store::format:: catalog::records:: fs::tests:: fuse:: sim::tests::codes
    as_root "${emulated[@]}" "$(built test)" --quiet
done
