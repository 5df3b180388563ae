# Two members are on another host, over NBD: the link is cut, that host dies, and this one reboots.
# shellcheck shell=bash disable=SC2154

# for_disk NUMBER rewrites the manual's lines, which are for disk5 on nbd0.
for_disk() {
    sed "s/disk5/disk$1/g; s/nbd0/nbd$((5 - $1))/g; s/ext4/$(filesystem_of "$1")/"
}

attach() {
    for number in 4 5; do
        inside sh -exc "$(manual recipes '^(modprobe nbd|nbd-client |mount /dev/nbd)' | for_disk "$number")"
    done
}

expect_both_lost() {
    eventually status_has '.state == "degraded" and all(.disks[4, 5]; .state | IN("failed", "missing"))'
    await_steps busy 20
}

on otherhost make_drives 4 5
on otherhost power_on
prepare_nas {0..3}
on otherhost eventually connect
printf '%s\n' '[generic]' | on otherhost feed tee /etc/nbd-server/config >/dev/null
for number in 4 5; do
    manual recipes '^(\[disk5\]|exportname|flush|fua)' | for_disk "$number" | on otherhost append /etc/nbd-server/config
    inside mkdir "/mnt/disk$number"
done
on otherhost inside sh -c 'sync; systemctl restart nbd-server'
attach
start_unit
start_writer busy
await_steps busy 20

step "Cutting the link"
cable off
expect_both_lost
step "Restoring it"
cable on
eventually status_has 'all(.disks[]; .state == "online")'

step "The other host loses its power"
await_steps busy 20
on otherhost cut_power
on otherhost boot
on otherhost inside systemctl start nbd-server
expect_both_lost
for number in 4 5; do
    inside nbd-client -d "/dev/nbd$((5 - number))"
    eventually inside umount "/mnt/disk$number"
done
attach
stop_writer busy
await_health
expect_clean_scrub

step "Rebooting during a copy, with the disks in nbdtab and fstab"
for number in 4 5; do
    manual recipes '^nbd0 ' | for_disk "$number" | append /etc/nbdtab
    manual recipes '^/dev/nbd0 ' | for_disk "$number" | append /etc/fstab
done
manual recipes '^nbd$' | append /etc/modules
shut_down reboot
boot
eventually inside systemctl is-active blrcfs@pool
await_health
stop_during_copy reboot copy
boot
eventually inside systemctl is-active blrcfs@pool
status_has '.state == "healthy" and all(.events[]; .severity == "info")'
check_copy copy

step "Reading with two local disks left out"
check_without '0 1' busy
inside dpkg-query --show nbd-client
