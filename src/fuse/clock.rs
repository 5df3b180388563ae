//! The clock that the kernel stamps files with.
//!
//! The kernel stamps writes by itself, from a clock that runs up to a tick behind the system's and
//! has no name that a program can read. Were new files stamped from the system's, a file written
//! later could look older, and `make` would be misled. So we touch a file in memory and read its
//! time.

use std::fs::File;
use std::io;
use std::time::SystemTime;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::futimens;
use nix::sys::time::TimeSpec;

pub struct FileClock(File);

impl FileClock {
    pub fn new() -> io::Result<FileClock> {
        let file = memfd_create("clock", MFdFlags::MFD_CLOEXEC)?;
        Ok(FileClock(file.into()))
    }

    pub fn now(&self) -> io::Result<SystemTime> {
        futimens(&self.0, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW)?;
        self.0.metadata()?.modified()
    }
}
