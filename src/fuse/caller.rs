//! Who sent a request, and what for.
//!
//! Requests carry no capabilities, so root stands for having them. They carry no supplementary
//! groups either, and no ids at all once idmapped mounts are allowed, so `/proc` is asked. That is
//! slow, and is needed only for files with set-id bits or trusted attributes.

use std::time::Duration;

use fuser::Request;
use nix::libc::{self, c_long};

/// The sender of a request is about to sleep until the reply, unless it is only reading ahead.
const LOOKS_MAX: usize = 50;
const LOOK_EVERY: Duration = Duration::from_millis(1);

/// One who cannot be identified is nobody: not root, and in no group.
#[derive(Debug, Default, PartialEq)]
pub struct Caller {
    uid: Option<u32>,
    groups: Vec<u32>,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let mut caller = Caller::parse(&String::from_utf8_lossy(&status));
        caller.uid = request.uid().or(caller.uid);
        caller.groups.extend(request.gid());
        caller
    }

    pub fn parse(status: &str) -> Caller {
        let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name));
        let ids = |name| field(name).unwrap_or("").split_whitespace().filter_map(|id| id.parse::<u32>().ok());
        // A kernel thread has no memory of its own. An NFS server's shows as root whoever it acts for.
        if field("VmSize:").is_none() {
            return Caller::default();
        }
        // Of the four ids on a line, the last is the one for files.
        Caller { uid: ids("Uid:").nth(3), groups: ids("Gid:").skip(3).chain(ids("Groups:")).collect() }
    }

    pub fn is_root(&self) -> bool {
        self.uid == Some(0)
    }

    pub fn may_keep_setgid(&self, gid: u32) -> bool {
        self.is_root() || self.groups.contains(&gid)
    }
}

/// Whether a read is for a mapping. It looks the same to us as one for `read(2)`, but `/proc` says
/// which call its thread waits in, if we may trace it.
pub fn is_in_page_fault(request: &Request) -> Option<bool> {
    for _ in 0..LOOKS_MAX {
        let line = std::fs::read_to_string(format!("/proc/{}/syscall", request.pid())).ok()?;
        if !line.starts_with("running") {
            return Some(is_page_fault(&line));
        }
        std::thread::sleep(LOOK_EVERY);
    }
    // Refusing to read ahead costs nothing: the kernel asks again for a page that is needed.
    Some(true)
}

/// The line holds the call's number or -1, any arguments, the stack pointer and the program counter.
pub fn is_page_fault(line: &str) -> bool {
    match line.split_whitespace().next().and_then(|number| number.parse::<c_long>().ok()) {
        // A worker of io_uring is in no call either, but has no program counter.
        Some(-1) => !line.trim_end().ends_with(" 0x0"),
        Some(libc::SYS_madvise | libc::SYS_mlock | libc::SYS_mlockall) | None => true,
        #[cfg(target_pointer_width = "64")]
        Some(libc::SYS_mmap) => true,
        Some(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_known_by_its_file_ids_and_a_kernel_thread_is_nobody() {
        let ids = "Name:\tUid: 0 0 0 0\nUid:\t0\t0\t0\t7\nGid:\t0\t0\t0\t8\nGroups:\t9 10 \n";
        assert_eq!(Caller::parse(&format!("{ids}VmSize:\t1 kB\n")), Caller { uid: Some(7), groups: vec![8, 9, 10] });
        assert_eq!(Caller::parse(ids), Caller::default());
    }
}
