# The kernel's NFS server, versions 3 and 4: a client writes while the daemon restarts and dies, and the power fails.
# shellcheck shell=bash disable=SC2154

versions=(3 4)

await_all() {
    for version in "${versions[@]}"; do await_steps "$1$version" "$2"; done
}

# A client's writes can arrive in any order.
check_all() {
    for version in "${versions[@]}"; do check_writer "$1$version" /srv/pool/share unordered; done
}

start_all() {
    for version in "${versions[@]}"; do on otherhost start_writer "$1$version" "/mnt/$version/share"; done
    await_all "$1" 5
}

on otherhost power_on
prepare_nas {0..5}
start_unit
inside install -d -m 777 /srv/pool/share
printf '%s\n' '[nfsd]' grace-time=15 lease-time=15 | append /etc/nfs.conf
inside systemctl enable --now nfs-server
manual recipes '^/srv/pool .*fsid' | append /etc/exports
inside exportfs -ra
on otherhost eventually connect
on otherhost install_writer
for version in "${versions[@]}"; do
    on otherhost inside mount --mkdir -o "vers=$version,timeo=50" nas:/srv/pool "/mnt/$version"
done

on otherhost inside sh -c 'head -c 48M /dev/urandom >/tmp/film'
for version in "${versions[@]}"; do
    step "Version $version: the daemon dies between a write and its commit, and the server is none the wiser"
    on otherhost inside dd if=/tmp/film of="/mnt/$version/share/film$version" bs=4M conv=fsync status=none &
    copy=$!
    # shellcheck disable=SC2016
    inside sh -ec 'daemon=$(systemctl show --value --property MainPID blrcfs@pool)
        until [ -s "$0" ]; do sleep 0.1; done
        ip link set "$1" down; sleep 1; kill -KILL "$daemon"
        while kill -0 "$daemon" 2>/dev/null; do sleep 0.1; done' "/srv/pool/share/film$version" "$lan_card"
    eventually inside ls /srv/pool/share
    inside sh -c "exportfs -f; ip link set $lan_card up"
    # Version 4 keeps the file open in the mount that has died, so its client gets an error.
    wait "$copy" || { ((version == 4)) && continue; }
    [[ $(inside cksum "/srv/pool/share/film$version") == "$(on otherhost inside sh -c 'cksum </tmp/film') "* ]] ||
        die "the client was told that its file was durable, and it differs"
done

step "Restarting the daemon"
make_wait_for_volume nfs-server
inside sync
start_all steady
inside systemctl restart blrcfs@pool
await_all steady 10

for cut in 1 2 3; do
    step "Power cut $cut"
    cut_power
    on otherhost cable off
    boot
    eventually inside systemctl is-active nfs-server
    check_all steady
    on otherhost cable on
    await_all steady $((5 + cut))
done
for version in "${versions[@]}"; do stop_writer "steady$version"; done
check_all steady

step "Browsing a snapshot"
inside blrcfs snapshot create /srv/pool kept
inside sh -c 'rm -r /srv/pool/share/*'
for version in "${versions[@]}"; do
    snapshots=/mnt/$version/.blrcfs/snapshots
    [[ $(on otherhost inside ls "$snapshots") == kept ]] || die "the client does not see the snapshot"
    on otherhost check_writer "steady$version" "$snapshots/kept/share"
    ! on otherhost inside touch "$snapshots/kept/share/new" || die "the client wrote to a snapshot"
done

step "Working in a snapshot while the server forgets it"
for version in "${versions[@]}"; do
    on otherhost inside sh -ec "cd /mnt/$version/.blrcfs/snapshots/kept/share; touch /run/entered$version
        until [ -e /run/forgotten$version ]; do sleep 0.1; done
        echo 3 >/proc/sys/vm/drop_caches; ls . .. ../.. >/dev/null" &
    worker=$!
    eventually on otherhost inside test -e "/run/entered$version"
    inside sh -c 'exportfs -f; echo 3 >/proc/sys/vm/drop_caches'
    on otherhost inside touch "/run/forgotten$version"
    wait "$worker" || die "the client lost its working directory in a snapshot"
done

step "Killing the daemon; the client may get errors, and loses nothing that it has fsynced"
start_all killed
inside systemctl kill --signal KILL blrcfs@pool
for version in "${versions[@]}"; do
    on otherhost inside touch "/run/stop-killed$version"
    reap_writer "killed$version"
    tail -n 1 "$home/killed$version.errors"
done
eventually inside ls /srv/pool/share
check_all killed
eventually on otherhost inside sh -c 'touch /mnt/3/share/a /mnt/4/share/b'

step "Importing from a source on version 4, whose files have ACLs of its own kind"
inside sh -ec 'mkdir -p /mnt/old/films; cp /bin/busybox /mnt/old/films/film
    exportfs -o rw,no_root_squash,fsid=7 127.0.0.1:/mnt/old; mount --mkdir -o vers=4 127.0.0.1:/mnt/old /mnt/remote
    getfattr -m - /mnt/remote/films/film | grep system.nfs4_acl
    blrcfs import /mnt/remote /srv/pool; cmp /bin/busybox /srv/pool/films/film'
inside dpkg-query --show nfs-kernel-server
