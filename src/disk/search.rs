//! Looking through a real directory tree for the disks of volumes. It follows no link, enters no other mount and
//! writes nothing.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, openat};
use nix::sys::stat::Mode;

use super::label::Label;
use super::record::Unusable;
use super::{BLOCK, names};
use crate::mountinfo;

/// That wait to be looked at.
const DIRS_MAX: usize = 200_000;

/// A directory with a label.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub path: PathBuf,
    /// `None` if it is of a newer format.
    pub label: Option<Label>,
}

pub enum Finding {
    Disk(Sighting),
    Unreadable(PathBuf, io::Error),
    /// Some directories within the depth were not reached.
    CutShort,
}

/// Follows no link at the end of `path`. Only a file's owner may ask that its access time stay.
pub(super) fn open_quietly(base: impl AsFd, path: &Path, flags: OFlag) -> io::Result<File> {
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
    let mode = Mode::S_IRUSR | Mode::S_IWUSR;
    let opened = match openat(&base, path, flags | OFlag::O_NOATIME, mode) {
        Err(Errno::EPERM) => openat(&base, path, flags, mode),
        other => other,
    };
    Ok(opened?.into())
}

/// The disk that this very directory is.
pub fn disk_at(dir: &Path) -> io::Result<Option<Sighting>> {
    let mut outcome = Ok(None);
    let files = [names::LABEL, names::ROOTS].map(|name| dir.join(name));
    for file in files.iter().filter(|file| file.symlink_metadata().is_ok_and(|about| about.is_file())) {
        let mut bytes = Vec::new();
        let opened = open_quietly(AT_FDCWD, file, OFlag::O_RDONLY | OFlag::O_NONBLOCK);
        let read = opened.and_then(|file| file.take(BLOCK as u64).read_to_end(&mut bytes));
        match read.map(|_| Label::decode(&bytes)) {
            Ok(Err(Unusable::Damaged)) => {}
            Ok(label) => return Ok(Some(Sighting { path: dir.into(), label: label.ok() })),
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

/// Looks at `top`, a real path, and down to `depth` levels below it, the nearest first. The time counts from the first
/// listing, since the drive may have had to spin up for that.
pub fn search(top: &Path, depth: usize, time: Duration, mut report: impl FnMut(Finding)) {
    let mounts = BTreeSet::from_iter(mountinfo::read().into_iter().map(|mount| mount.point));
    let (mut queue, mut start, mut is_cut_short) = (VecDeque::from([(top.to_owned(), 0)]), None::<Instant>, false);
    let is_late = |start: Option<Instant>| start.is_some_and(|start| start.elapsed() > time);
    while !is_late(start)
        && let Some((dir, level)) = queue.pop_front()
    {
        let mut look = || {
            let disk = disk_at(&dir)?;
            if disk.is_some() || level == depth {
                return Ok(disk);
            }
            for entry in Dir::from_fd(open_quietly(AT_FDCWD, &dir, OFlag::O_DIRECTORY)?.into())?.iter() {
                let entry = entry?;
                let name = OsStr::from_bytes(entry.file_name().to_bytes());
                let path = dir.join(name);
                if is_late(Some(*start.get_or_insert_with(Instant::now))) || queue.len() >= DIRS_MAX {
                    is_cut_short = true;
                    break;
                }
                // Some filesystems do not give the type with the name.
                let is_dir = || path.symlink_metadata().is_ok_and(|about| about.is_dir());
                if [".", "..", "lost+found"].map(OsStr::new).contains(&name)
                    || mounts.contains(&path)
                    || !entry.file_type().map_or_else(is_dir, |kind| kind == Type::Directory)
                {
                    continue;
                } else if name == "blrcfs" {
                    queue.push_front((path, level + 1));
                } else {
                    queue.push_back((path, level + 1));
                }
            }
            io::Result::Ok(None)
        };
        match look() {
            Ok(disk) => disk.into_iter().for_each(|disk| report(Finding::Disk(disk))),
            // It has just been deleted, or is a file that is mounted.
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
            Err(error) => report(Finding::Unreadable(dir, error)),
        }
    }
    if is_cut_short || !queue.is_empty() {
        report(Finding::CutShort);
    }
}

#[test]
fn a_search_ends_at_its_depth_and_says_when_time_has_run_out() {
    use super::label::{DiskId, VolumeId};
    let home = tempfile::tempdir().unwrap();
    let disk = home.path().join("a/b");
    std::fs::create_dir_all(&disk).unwrap();
    std::fs::write(disk.join(names::ROOTS), Label::new(VolumeId([1, 2]), DiskId(3)).encode()).unwrap();
    std::os::unix::fs::symlink(&disk, home.path().join("link")).unwrap();
    nix::unistd::mkfifo(&home.path().join(names::LABEL), Mode::S_IRWXU).unwrap();
    let run = |depth, time| {
        let mut found = Vec::new();
        search(home.path(), depth, time, |it| {
            found.push(if let Finding::Disk(it) = it { Some(it.path) } else { None })
        });
        found
    };
    assert_eq!(run(2, Duration::MAX), [Some(disk.clone())]);
    assert_eq!(run(1, Duration::MAX), [None; 0]);
    assert_eq!(run(2, Duration::ZERO), [None]);
}
