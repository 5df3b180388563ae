# Builds the guest's kernel, initramfs and root filesystem, which scenarios only read. Sourced by guest.sh.
# shellcheck shell=bash disable=SC2154

image=$(realpath -m "${CARGO_TARGET_DIR:-$repo/target}/guest")

guest_packages=(tiny-initramfs linux-image-amd64 systemd-sysv udev dbus openssh-server iproute2 procps
    fuse3 e2fsprogs xfsprogs smartmontools python3 jq rsync attr acl
    nfs-kernel-server nbd-client nbd-server docker.io apparmor busybox-static)

# Builds the image unless this very file has built it. A build that fails keeps what it has downloaded.
need_image() {
    local root=$image/root recipe=${BASH_SOURCE[0]}
    ! cmp -s "$recipe" "$image/built-by" || return 0
    step "Building the guest"
    mkdir -p "$image"
    rm -f "$image/built-by"
    install_debian "$root"
    configure_debian "$root"
    cp "$root/vmlinuz" "$root/initrd.img" "$image"
    rm -f "$image/root.img"
    mkfs.ext4 -q -E lazy_itable_init=0 -d "$root" "$image/root.img" 6G
    rm -rf --one-file-system "$root"
    cp "$recipe" "$image/built-by"
}

install_debian() {
    local root=$1 mirror
    if [[ ! -x $root/usr/bin/apt-get || -e $root/debootstrap ]]; then
        mirror=$(debian_mirror bookworm)
        # On another release of Debian, its mirror will have bookworm too.
        # shellcheck source=/dev/null
        mirror=${mirror:-$(debian_mirror "$(. /etc/os-release && echo "$VERSION_CODENAME")")}
        [[ -n $mirror ]] || die "apt knows no Debian mirror; run apt-get update"
        rm -rf --one-file-system "$root"
        debootstrap --variant=minbase bookworm "$root" "$mirror" >"$image/debootstrap.log" ||
            die "debootstrap failed; see $image/debootstrap.log"
    fi
    # Nothing may start on the host.
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d"
    # The namespaces take the mount, and any stray process, with them.
    # shellcheck disable=SC2016
    unshare --mount --pid --fork --mount-proc="$root/proc" chroot "$root" \
        env DEBIAN_FRONTEND=noninteractive LC_ALL=C sh -ec '
        apt-get update
        apt-get install -y --no-install-recommends -o Dpkg::Options::=--force-unsafe-io "$@"
        apt-get clean
        mktirfs -o "$(realpath /initrd.img)" -m no -M no --include-modules=virtio_pci,virtio_blk,crc32c_generic,ext4 \
            "$(ls /lib/modules)"' sh "${guest_packages[@]}" &>"$image/apt.log" || die "apt failed; see $image/apt.log"
    rm -rf "$root/usr/sbin/policy-rc.d" "$root"/var/lib/apt/lists/*_*
}

configure_debian() {
    local root=$1 address
    echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
    printf '%s\n' '127.0.0.1 localhost' '192.0.2.1 nas' '192.0.2.2 otherhost' >"$root/etc/hosts"
    : >"$root/etc/resolv.conf"
    rm -f "$root/etc/hostname"
    mkdir -p "$root/var/log/journal"

    # One card leads to the host's ssh, and the other to the second machine.
    for address in 00:10.0.2.15 01:192.0.2.1 02:192.0.2.2; do
        printf '%s\n' '[Match]' "MACAddress=52:54:00:00:00:${address%:*}" '[Network]' "Address=${address#*:}/24" \
            LinkLocalAddressing=no IPv6AcceptRA=no ConfigureWithoutCarrier=yes \
            >"$root/etc/systemd/network/${address%:*}.network"
    done
    [[ -e $image/key ]] || ssh-keygen -q -t ed25519 -N '' -C guest -f "$image/key"
    install -Dm600 "$image/key.pub" "$root/root/.ssh/authorized_keys"
    printf '%s\n' 'UsePAM no' 'PasswordAuthentication no' 'LoginGraceTime 0' 'MaxSessions 50' \
        'KexAlgorithms curve25519-sha256' >"$root/etc/ssh/sshd_config.d/guest.conf"

    # A scenario starts what it needs, which keeps each boot short.
    systemctl --quiet --root "$root" enable systemd-networkd.service
    systemctl --quiet --root "$root" disable docker.{service,socket} containerd.service nfs-{server,blkmap}.service \
        nfs-client.target rpcbind.{service,socket} smartmontools.service e2scrub_reap.service apparmor.service
    systemctl --quiet --root "$root" mask timers.target getty.target systemd-logind.service
    rm -f "$root"/etc/rc?.d/S*
}
