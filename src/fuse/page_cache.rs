//! What we need to know of the kernel's page cache.

use std::time::Instant;

use fuser::{InitFlags, KernelConfig};

use crate::fs::PageCache;
use crate::locks::Mutex;

/// Asks to map descriptors that do direct I/O, where the kernel does that correctly.
pub fn negotiate(config: &mut KernelConfig) -> PageCache {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    PageCache {
        bytes_max: nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |system| system.ram_total()),
        maps_direct: keeps_mappings_current(&release)
            && config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok(),
    }
}

/// Earlier kernels drop cached pages only before a direct write, so a fault during it can cache old bytes for good.
/// Nothing in the protocol tells them apart.
fn keeps_mappings_current(release: &str) -> bool {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version: [u32; 3] = std::array::from_fn(|_| numbers.next().unwrap_or(0));
    version >= [6, 18, 9] || ([6, 12, 69]..[6, 13, 0]).contains(&version)
}

/// How many dirty pages are being written, and when the last were.
#[derive(Default)]
pub struct WriteBacks(Mutex<(usize, Option<Instant>)>);

impl WriteBacks {
    pub fn during<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.lock().0 += 1;
        let outcome = write();
        let (running, last) = &mut *self.0.lock();
        (*running, *last) = (*running - 1, Some(Instant::now()));
        outcome
    }

    /// When pages last arrived, which is now while some are being written.
    pub fn last(&self) -> Option<Instant> {
        let (running, last) = *self.0.lock();
        if running > 0 { Some(Instant::now()) } else { last }
    }
}

#[test]
fn only_kernels_with_the_fix_map_direct_descriptors() {
    let fixed = ["7.3.0-fc\n", "6.19.0-rc1", "6.18.44", "6.12.69+deb13-amd64"];
    let others = ["6.1.0-37-amd64", "6.12.63+deb13-amd64", "6.17.0-5-generic", "6.18.2", ""];
    assert!(fixed.into_iter().all(keeps_mappings_current) && !others.into_iter().any(keeps_mappings_current));
}
