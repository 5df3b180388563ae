# pjdfstest and fsx on this kernel, and what it is too old for.
# shellcheck shell=bash disable=SC2154

need_tool pjdfstest
need_tool fsx
prepare_nas {0..5}
start_unit

step "What is turned off, and what still works"
# shellcheck disable=SC2016
inside bash -exc 'cd /srv/pool; mkdir /mnt/old films; cp /bin/busybox /mnt/old/film
    blrcfs import /mnt/old films; blrcfs snapshot create . one; rm films/film
    blrcfs snapshot restore . one films/film; cmp /bin/busybox films/film
    [[ $(stat -c %W films/film) == 0 ]]
    chattr +i films/film; rm -f films/film && exit 1; chattr -i films/film
    fallocate -l 8M reserved; (($(stat -c %b reserved) == 16384))
    cd /; mount -o remount,ro /srv/pool; touch /srv/pool/new && exit 1; mount -o remount,rw /srv/pool'
status_has 'all(.disks[]; .uuid != null)'
feed python3 - <<'END'
import ctypes, errno, os, struct, subprocess
libc = ctypes.CDLL(None, use_errno=True)
child = subprocess.Popen(["unshare", "--map-root-user", "sh", "-c", "echo; exec cat"], stdin=-1, stdout=-1)
child.stdout.readline()
idmap = struct.pack("4Q", 0x100000, 0, 0, os.open(f"/proc/{child.pid}/ns/user", os.O_RDONLY))
def is_idmapped(path):
    open_tree, mount_setattr = 428, 442
    return libc.syscall(mount_setattr, libc.syscall(open_tree, -100, path, 1), b"", 0x1000, idmap, ctypes.c_long(32)) == 0
assert is_idmapped(b"/mnt/disk0") and not is_idmapped(b"/srv/pool") and ctypes.get_errno() == errno.EINVAL
END
inside systemctl stop blrcfs@pool

tar -cC "$repo" scripts/{lib,rig,conformance}.sh -C "$tools/.." conformance/bin | feed tar -xC /opt
limit=2h inside env BLRCFS=/usr/bin/blrcfs CARGO_TARGET_DIR=/opt FSX_STEPS="${FSX_STEPS:-3000}" FSX_SEED="$seed" \
    /opt/scripts/conformance.sh pjdfstest fsx-healthy fsx-degraded fsx-rebuilding
