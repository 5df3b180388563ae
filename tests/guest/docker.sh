# Docker: a container with a bind mount, and one whose image and layers are on the volume.
# shellcheck shell=bash disable=SC2154

# contain SCRIPT runs it in a container that has the manual's bind mount.
contain() {
    inside bash -c "$(manual recipes '^docker run ' | sed s/IMAGE/image/) sh -ec ${1@Q}"
}

prepare_nas {0..5}
start_unit
make_wait_for_volume docker
inside mkdir -p /etc/docker
manual recipes '^\{ "data-root"' | append /etc/docker/daemon.json
inside systemctl enable --now docker
[[ $(inside docker info --format '{{.Driver}} {{.DockerRootDir}}') == 'overlay2 /srv/pool/docker' ]] ||
    die "Docker does not keep its layers on the volume with overlay2"

step "Making an image of two layers"
# shellcheck disable=SC2016
inside bash -ec 'mkdir -p /tmp/image/{bin,old,gone}; cd /tmp/image; cp /bin/busybox bin; echo lower | tee old/file gone/file
    for name in sh cat cp cmp ls mv rm test chown stat; do ln bin/busybox "bin/$name"; done
    tar -c . | docker import - base
    printf "%s\n" "FROM base" "RUN rm -r /gone; echo upper >>/old/file; mv /old /new" | docker build --tag image -'

step "A bind mount"
! contain true || die "the container started without its directory"
inside mkdir /srv/pool/media
# shellcheck disable=SC2016
contain 'test ! -e /gone -a ! -e /old; test "$(cat /new/file)" = "lower
upper"; cp /bin/busybox /media/film; chown 1000 /media/film'
inside sh -ec 'cmp /bin/busybox /srv/pool/media/film; stat -c %u /srv/pool/media/film | grep -x 1000'

step "A container's own files, through a restart of the daemon and a reboot"
inside docker run --detach --init --restart always --name kept image busybox sleep 1000000
inside docker exec kept sh -ec 'cp /bin/busybox /copy; rm /new/file'
for event in restart reboot; do
    if [[ $event == restart ]]; then inside systemctl restart blrcfs@pool; else shut_down reboot && boot; fi
    eventually inside docker exec kept ls /
    inside docker exec kept sh -ec 'cmp /bin/busybox /copy; test ! -e /new/file'
done
inside sh -ec 'docker rm --force kept; docker system prune --all --force; docker --version'
expect_clean_scrub
