//! Telling whether any program has a file open for writing, which its times do not show.
#![allow(unsafe_code)]

use std::collections::HashSet;
use std::fs::{File, read_dir};
use std::io::Result;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nix::errno::Errno;
use nix::libc::{F_RDLCK, F_SETLEASE, F_UNLCK, fcntl};
use nix::unistd::{Uid, setfsuid};
use rustix::fs::{AtFlags, CWD, Mode, StatxFlags, makedev, statx};

use super::node::Node;

/// The magic numbers of NFS, CIFS and SMB2.
const NETWORKED: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// Asks for a lease, or where there is none to be had, goes by a list of the files that programs have open.
#[derive(Default)]
pub struct Writers(Option<HashSet<(u64, u64)>>);

impl Writers {
    /// Call [`survive_writers`] first.
    pub fn have_open(&mut self, node: &Node) -> Result<bool> {
        if !node.about.is_file() {
            return Ok(false);
        }
        let file = node.read()?;
        let mut outcome = try_lease(&file);
        // Root in a container may lack the right to lease the files of others.
        if outcome == Err(Errno::EACCES) {
            let ours = setfsuid(Uid::from_raw(node.about.uid()));
            outcome = try_lease(&file);
            setfsuid(ours);
        }
        Ok(match outcome {
            Ok(()) => false,
            // NFS gives the same refusal for a file that it merely has no delegation for.
            Err(Errno::EAGAIN) if !is_networked(node) => true,
            Err(_) => self.0.get_or_insert_with(open_for_writing).contains(&(node.about.dev(), node.about.ino())),
        })
    }

    /// The next answer takes in every file that has been opened until now.
    pub fn forget(&mut self) {
        self.0 = None;
    }
}

/// A writer that opens a file just as we ask for a lease on it sends SIGIO, which would end the process.
pub fn survive_writers() -> Result<()> {
    signal_hook::flag::register(signal_hook::consts::SIGIO, Arc::new(AtomicBool::new(false))).map(drop)
}

pub fn is_networked(node: &Node) -> bool {
    rustix::fs::fstatfs(&node.fd).is_ok_and(|about| NETWORKED.contains(&(about.f_type as u32)))
}

fn try_lease(file: &File) -> nix::Result<()> {
    // SAFETY: this request takes an integer, and touches none of our memory.
    let set = |kind: i32| Errno::result(unsafe { fcntl(file.as_raw_fd(), F_SETLEASE, kind) });
    set(F_RDLCK).and_then(|_| set(F_UNLCK)).map(drop)
}

/// By device and inode, in the processes that we may look into.
fn open_for_writing() -> HashSet<(u64, u64)> {
    let processes = read_dir("/proc").into_iter().flatten().flatten();
    let lists = processes.flat_map(|process| ["fd", "map_files"].map(|list| read_dir(process.path().join(list))));
    // The mode of each link says how its file was opened.
    let links = lists.flatten().flatten().flatten();
    let links = links.filter(|link| link.metadata().is_ok_and(|about| about.mode() & Mode::WUSR.bits() != 0));
    // A filesystem that hangs is not asked.
    let files = links.filter_map(|link| statx(CWD, link.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok());
    files.map(|it| (makedev(it.stx_dev_major, it.stx_dev_minor), it.stx_ino)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_leases_a_writer_is_still_told_from_a_reader() {
        let files = [tempfile::tempfile().unwrap(), File::open("/proc/self/exe").unwrap()];
        let ids = files.each_ref().map(|file| file.metadata().map(|about| (about.dev(), about.ino())).unwrap());
        assert_eq!(ids.map(|id| open_for_writing().contains(&id)), [true, false]);
    }
}
