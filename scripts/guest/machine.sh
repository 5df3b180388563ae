# Starts, stops and reaches virtual machines, and plugs in their drives. Sourced by guest.sh.
#
# There are two, nas and otherhost. They share a link, and can reach nothing else. Each keeps its files in
# $home/NAME. Functions act on $machine, so `on otherhost boot` starts the second.
# shellcheck shell=bash disable=SC2154

machine=nas
# shellcheck disable=SC2034
lan_card=eth1
declare -A qemu_pids=()

# A /dev/kvm without the processor's support, such as PVM's, opens well but cannot boot a stock kernel.
accelerators=(-accel tcg)
if grep -qwE 'vmx|svm' /proc/cpuinfo; then accelerators=(-accel kvm -accel tcg); fi

on() {
    local machine=$1
    "${@:2}"
}

# make_drive NAME ext4|xfs gives the machine a drive with that label, and the serial number SN-NAME.
# QEMU holds back a qcow2 file's tables until the guest flushes. So a kill loses unflushed writes to new
# clusters, as a power cut loses a drive's cache.
make_drive() {
    local dir=$home/$machine/drives
    mkdir -p "$dir"
    truncate -s 2G "$dir/raw"
    "mkfs.$2" -q -L "$1" "$dir/raw"
    qemu-img convert -O qcow2 -o cluster_size=16k "$dir/raw" "$dir/$1"
    rm "$dir/raw"
}

drive_options() {
    echo "if=none,id=$1-file,format=qcow2,cache=unsafe,file=$home/$machine/drives/$1"
}

device_options() {
    echo "scsi-hd,id=$1,drive=$1-file,serial=SN-$1"
}

monitor() {
    echo "$*" | socat -t 60 - "UNIX-CONNECT:$home/$machine/monitor"
}

is_plugged() {
    [[ $(monitor info block) == *"$1-file"* ]]
}

is_unplugged() {
    ! is_plugged "$1"
}

plug() {
    monitor drive_add 0 "$(drive_options "$1")" >/dev/null
    monitor device_add "$(device_options "$1")" >/dev/null
    is_plugged "$1" || die "QEMU did not take $1"
}

unplug() {
    monitor device_del "$1" >/dev/null
    eventually is_unplugged "$1"
}

# cable on|off
cable() {
    monitor set_link lan "$1" >/dev/null
}

# power_on [DRIVE...] starts the machine with every drive but these.
power_on() {
    local dir=$home/$machine number=1 other=otherhost drives=() drive
    [[ $machine == nas ]] || number=2 other=nas
    mkdir -p "$dir/drives"
    [[ -e $dir/root ]] || qemu-img create -q -f qcow2 -b "$image/root.img" -F raw "$dir/root"
    while read -r drive; do
        [[ " $* " == *" $drive "* ]] || drives+=(-drive "$(drive_options "$drive")" -device "$(device_options "$drive")")
    done < <(ls "$dir/drives")
    rm -f "$dir"/{monitor,ssh}
    qemu-system-x86_64 "${accelerators[@]}" -m 1536 -nodefaults -display none -no-reboot \
        -kernel "$image/vmlinuz" -initrd "$image/initrd.img" \
        -append "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0 systemd.hostname=$machine" \
        -chardev "file,id=console,path=$dir/console,append=on" -serial chardev:console \
        -monitor "unix:$dir/monitor,server,nowait" -device virtio-rng-pci \
        -drive "if=virtio,format=qcow2,cache=unsafe,file=$dir/root" -device virtio-scsi-pci "${drives[@]}" \
        -netdev user,id=host,restrict=on,hostfwd=tcp:127.0.0.1:0-:22 \
        -device virtio-net-pci,netdev=host,mac=52:54:00:00:00:00,romfile= \
        -netdev "dgram,id=lan,local.type=unix,local.path=$home/$machine.lan,remote.type=unix,remote.path=$home/$other.lan" \
        -device "virtio-net-pci,netdev=lan,mac=52:54:00:00:00:0$number,romfile=" </dev/null &>>"$dir/console" &
    qemu_pids[$machine]=$!
}

# Opens the one connection that all commands share.
connect() {
    local port
    port=$(monitor info usernet | awk '/HOST_FORWARD/ { print $4 }')
    ssh -F none -fNM -S "$home/$machine/ssh" -i "$image/key" -p "$port" -o BatchMode=yes -o IdentitiesOnly=yes \
        -o ConnectTimeout=10 -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null root@127.0.0.1
}

# boot [DRIVE...] returns once the machine takes commands. Its volume may be yet to start.
boot() {
    power_on "$@"
    eventually connect
}

# feed COMMAND... runs it in the machine, with our standard input.
feed() {
    timeout "${limit:-$patience}" ssh -F none -S "$home/$machine/ssh" -o ProxyCommand=false "root@$machine" "${*@Q}"
}

inside() {
    feed "$@" </dev/null
}

# append FILE adds our standard input to a file in the machine.
append() {
    feed tee -a "$1" >/dev/null
}

is_off() {
    ! kill -0 "${qemu_pids[$machine]}"
}

# shut_down poweroff|reboot returns once the kernel has done so. QEMU then exits in either case.
shut_down() {
    inside systemctl "$1" 2>/dev/null || true
    eventually is_off
    wait "${qemu_pids[$machine]}"
    unset "qemu_pids[$machine]"
    tail -n 3 "$home/$machine/console" | grep -Eq 'reboot: (Power down|Restarting system|machine restart)' ||
        die "the kernel did not shut down"
}

cut_power() {
    kill -KILL "${qemu_pids[$machine]}" || true
    wait "${qemu_pids[$machine]}" 2>/dev/null || true
    unset "qemu_pids[$machine]"
}

# clear_machines STATUS DIR ends them all. After a failure, it keeps their logs in the directory.
clear_machines() {
    local machine
    rm -rf "$2"
    if (($1 != 0)); then
        mkdir "$2"
        for machine in "${!qemu_pids[@]}"; do
            limit=120 inside journalctl --no-pager --output short-monotonic >"$2/$machine.journal" || true
        done
        for machine in nas otherhost; do
            [[ ! -e $home/$machine/console ]] || cp "$home/$machine/console" "$2/$machine.console"
        done
        echo "Failed. The logs are in $2" >&2
    fi
    for machine in "${!qemu_pids[@]}"; do cut_power; done
    rm -rf "$home"
}
