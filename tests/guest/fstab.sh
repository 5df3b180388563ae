# The same with a line in fstab.
# shellcheck shell=bash disable=SC2154

prepare_nas {0..5}
inside sh -c 'blrcfs init /mnt/disk* && mkdir /srv/pool'
manual installing '^/mnt/disk\* .* fuse.blrcfs ' |
    sed -E "s|(,x-systemd.after=/mnt/disk.)+|$(printf ',x-systemd.after=/mnt/disk%s' {0..5})|" | append /etc/fstab
inside systemctl daemon-reload
inside mount /srv/pool
boot_in_every_way srv-pool.mount
