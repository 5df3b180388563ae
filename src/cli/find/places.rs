//! Where `find` looks. Each filesystem has a thread of its own, which is left behind if it does not answer.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossbeam::channel::{RecvTimeoutError, unbounded};

use crate::daemon::mounts::{Mount, MountTable};
use crate::daemon::{paths, process};
use crate::disk::search::{Finding, search};
use crate::text::escape_path;

pub const DEPTH: usize = 5;
const FILESYSTEMS_MAX: usize = 1024;

/// They hold no disks, or only show what another filesystem holds.
const NO_STORAGE: &str = "autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs fusectl \
    hugetlbfs mqueue nfsd nsfs overlay proc pstore rpc_pipefs securityfs selinuxfs squashfs sysfs tracefs \
    fuse.gvfsd-fuse fuse.lxcfs fuse.portal fuse.snapfuse";
const NETWORK: &str =
    "9p afs beegfs ceph cifs coda gfs2 glusterfs lustre ncpfs nfs nfs4 ocfs2 smb3 smbfs vboxsf virtiofs";

/// Whether it hangs when a server or daemon does.
fn is_remote(mount: &Mount) -> bool {
    mount.kind.starts_with("fuse") || NETWORK.split_whitespace().any(|kind| kind == mount.kind)
}

/// How long the first answer may take, and the search after it. A drive may have to spin up.
fn patience(table: &MountTable, path: &Path) -> [Duration; 2] {
    if table.holding(path).is_some_and(is_remote) { [5, 5] } else { [60, 20] }.map(Duration::from_secs)
}

/// The real path of a directory that the user has named. `None` if it does not answer.
fn locate(table: &MountTable, given: &Path) -> Result<Option<PathBuf>> {
    let ([wait, _], dir) = (patience(table, &std::path::absolute(given).unwrap_or_default()), given.to_owned());
    let locate = move || {
        let (real, name) = (paths::real(&dir)?, escape_path(&dir));
        if MountTable::read()?.volume_holding(&real).is_none() {
            let about = real.join(".").metadata();
            about.with_context(|| format!("cannot search {name}; give a directory where disks are mounted"))?;
        }
        Ok(real)
    };
    process::within(wait, locate).transpose()
}

/// Those directories and the filesystems beneath them, or every filesystem.
fn tops(table: &MountTable, given: Option<&[PathBuf]>, notices: &mut Vec<String>) -> Vec<PathBuf> {
    let is_in_volume = |path: &Path| path.ancestors().any(|above| table.volume_at(above).is_some());
    let (inside, mut tops): (Vec<_>, Vec<_>) =
        given.unwrap_or_default().iter().cloned().partition(|it| is_in_volume(it));
    let inside = inside.iter().map(|dir| escape_path(dir));
    notices.extend(inside.map(|dir| format!("{dir} is in a mounted volume, and was not searched")));
    let visible = BTreeMap::from_iter(table.all().iter().map(|mount| (&mount.point, mount)));
    let mut skipped = Vec::<&PathBuf>::new();
    for (point, mount) in visible {
        let is_wanted = given.is_none_or(|dirs| dirs.iter().any(|dir| point.starts_with(dir)));
        if !is_wanted || tops.contains(point) || is_in_volume(point) || skipped.iter().any(|it| point.starts_with(it)) {
            continue;
        } else if point == Path::new("/") {
            tops.push(point.clone());
        } else if NO_STORAGE.split_whitespace().any(|kind| kind == mount.kind) {
            continue;
        } else if is_remote(mount) {
            skipped.push(point);
            notices.push(format!("{} ({}) was not searched; name it to search it", escape_path(point), mount.kind));
        } else {
            tops.push(point.clone());
        }
    }
    tops
}

/// The directories that have a label, the shallowest first. What was not searched goes to `notices`.
pub fn labelled(given: &[PathBuf], notices: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    ensure!(given.len() <= paths::DIRS_MAX, "give at most {} directories, or one above them", paths::DIRS_MAX);
    let silent = |dir: &Path| format!("{} does not answer, so it was not searched to the end", escape_path(dir));
    let (table, mut dirs) = (MountTable::read()?, Vec::new());
    for dir in given {
        match locate(&table, dir)? {
            Some(real) => dirs.push(real),
            None => notices.push(silent(dir)),
        }
    }
    // Looking for them may have had the automounter mount some.
    let table = MountTable::read()?;
    let tops = tops(&table, (!given.is_empty()).then_some(&dirs), notices);
    ensure!(
        tops.len() <= FILESYSTEMS_MAX,
        "that is over {FILESYSTEMS_MAX} filesystems; name the directories to search"
    );
    let mut searches = Vec::new();
    for top in tops {
        let ([wait, time], (findings, heard), dir) = (patience(&table, &top), unbounded(), top.clone());
        process::spawn("find", move || search(&dir, DEPTH, time, |finding| drop(findings.send(finding))))?;
        searches.push((top, heard, Instant::now() + wait + time));
    }
    let (mut found, mut unreadable) = (Vec::new(), Vec::new());
    for (top, heard, deadline) in searches {
        loop {
            match heard.recv_deadline(deadline) {
                Ok(Finding::Disk(disk)) => found.push(disk.path),
                Ok(Finding::Unreadable(dir, error)) => unreadable.push((dir, error)),
                Ok(Finding::CutShort) => notices
                    .push(format!("{} is too large to search in full; name a directory in it", escape_path(&top))),
                Err(RecvTimeoutError::Timeout) => break notices.push(silent(&top)),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
    }
    let (denied, broken): (Vec<_>, Vec<_>) =
        unreadable.iter().partition(|it| it.1.kind() == ErrorKind::PermissionDenied);
    for (dirs, remedy) in [(denied, "run this with sudo"), (broken, "check that disk")] {
        let more = if dirs.len() > 1 { format!(" and {} more", dirs.len() - 1) } else { String::new() };
        let notice =
            |(dir, error): &&(PathBuf, _)| format!("{}{more} cannot be read: {error}; {remedy}", escape_path(dir));
        notices.extend(dirs.first().map(notice));
    }
    found.sort_by_cached_key(|dir| (dir.iter().count(), dir.clone()));
    found.dedup();
    if found.len() > paths::DIRS_MAX {
        found.truncate(paths::DIRS_MAX);
        notices.push(format!("only the first {} disks were read; name the directories to search", paths::DIRS_MAX));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_local_filesystems_are_searched_unasked_and_never_a_volume() {
        let mounts = "/ overlay,/proc proc,/mnt/a autofs,/mnt/a xfs,/mnt/idle autofs,/mnt/nas nfs4,/mnt/nas/b ext4,\
        /mnt/pool fuseblk.blrcfs,/mnt/pool/c ext4,/union fuse.mergerfs,/tank zfs";
        let line = |mount: &str| format!("1 1 0:1 / {} source rw\n", mount.replace(' ', " rw - "));
        let table = MountTable::parse(String::from_iter(mounts.split(',').map(line)).as_bytes());
        let run = |given: Option<&[PathBuf]>| {
            let mut notices = Vec::new();
            (
                Vec::from_iter(tops(&table, given, &mut notices).iter().map(|it| escape_path(it))).join(" "),
                notices.len(),
            )
        };
        assert_eq!(run(None), ("/ /mnt/a /tank".into(), 2));
        assert_eq!(run(Some(&["/mnt".into()])), ("/mnt /mnt/a".into(), 1));
        assert_eq!(run(Some(&["/mnt/nas".into(), "/mnt/pool/c".into()])), ("/mnt/nas /mnt/nas/b".into(), 1));
    }
}
