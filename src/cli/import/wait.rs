//! Waiting for a volume that cannot protect new files just now, as while a disk stalls or catches up.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::cli::say;
use crate::daemon::control::{Daemon, Request};
use crate::daemon::events::word;
use crate::status::{DiskState, DiskStatus, Status};
use crate::units::format_duration;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How long nothing may get better while a disk is silent, which usually passes, and while one has failed or gone.
const SILENCE_MAX: Duration = Duration::from_secs(3600);
const ABSENCE_MAX: Duration = Duration::from_secs(60);
/// A file on a bad sector fails each time, and each time stalls the member that is on the same disk.
const ATTEMPTS_MAX: usize = 3;
const STOPPED: &str = "the import has stopped with nothing lost; see `blrcfs status`, and run it again";

pub fn is_protected(status: &Status) -> bool {
    status.tolerates > 0 || status.code.d == 1
}

/// Only its reason tells a disk that was set aside for hanging from one that gave an error.
fn is_silent(disk: &DiskStatus) -> bool {
    disk.slow || disk.state == DiskState::Failed && disk.reason.as_ref().is_some_and(|why| why.contains("answer"))
}

/// Whether a disk is expected back without the owner's help.
pub fn is_recovering(status: &Status) -> bool {
    status.disks.iter().any(|disk| is_silent(disk) || disk.state == DiskState::Stale && !disk.crowded_out)
}

fn awaited(status: &Status) -> String {
    let disks =
        status.disks.iter().filter(|disk| !disk.spare && !disk.ssd && disk.state != DiskState::Online).map(|disk| {
            let how = match disk.state {
                _ if is_silent(disk) => "does not answer".to_owned(),
                DiskState::Stale if disk.crowded_out => "is full".to_owned(),
                DiskState::Stale => "is catching up".to_owned(),
                DiskState::Failed => "has failed".to_owned(),
                state => format!("is {}", word(state)),
            };
            format!("{}, which {how}", disk.name())
        });
    let disks = Vec::from_iter(disks).join(", and ");
    if disks.is_empty() { "the volume to be writable and protected again".into() } else { disks }
}

pub struct VolumeWatch<'a> {
    pub daemon: &'a Daemon,
    /// False only while a forced import has never seen the volume protected.
    needs_protection: Cell<bool>,
}

impl<'a> VolumeWatch<'a> {
    pub fn new(daemon: &'a Daemon, needs_protection: bool) -> VolumeWatch<'a> {
        VolumeWatch { daemon, needs_protection: needs_protection.into() }
    }

    pub fn status(&self) -> Result<Status> {
        Ok(self.daemon.report()?.status)
    }

    /// Returns once the volume takes writes and protects them, with whether that took a wait. It waits for as long
    /// as disks are being filled.
    pub fn wait(&self) -> Result<bool> {
        let (mut told, mut least_lacking, mut since) = (None, u64::MAX, Instant::now());
        loop {
            let status = self.status().context(STOPPED)?;
            self.needs_protection.set(self.needs_protection.get() || is_protected(&status));
            if status.writable && (is_protected(&status) || !self.needs_protection.get()) {
                if told.is_some() {
                    say("blrcfs: the volume is ready again, and the import goes on");
                }
                return Ok(told.is_some());
            }
            let (what, lacking) = (awaited(&status), status.disks.iter().map(|disk| disk.lacking_bytes).sum());
            if told.as_ref() != Some(&what) {
                say(&format!("blrcfs: waiting for {what}"));
                (told, least_lacking) = (Some(what.clone()), u64::MAX);
            }
            if lacking < least_lacking {
                (least_lacking, since) = (lacking, Instant::now());
            }
            let limit = if is_recovering(&status) { SILENCE_MAX } else { ABSENCE_MAX };
            let lost = if status.writable { "has lost its redundancy" } else { "takes no writes" };
            ensure!(
                since.elapsed() < limit,
                "the volume {lost}, and nothing has changed in {} of waiting for {what}; {STOPPED}",
                format_duration(limit)
            );
            std::thread::sleep(LOOK_EVERY);
        }
    }

    /// Makes all changes durable, and has the disks measured anew.
    pub fn commit(&self) -> Result<()> {
        loop {
            let committed = self.daemon.ask(&Request::Commit);
            if !self.wait()? {
                return committed.map(drop).context(STOPPED);
            }
        }
    }

    /// Tries again if it failed while the volume was not ready.
    pub fn retrying<T, E>(&self, attempt: impl FnMut() -> Result<T, E>) -> Result<Result<T, E>> {
        retry(attempt, || self.wait())
    }
}

fn retry<T, E>(mut attempt: impl FnMut() -> Result<T, E>, wait: impl Fn() -> Result<bool>) -> Result<Result<T, E>> {
    let mut attempts = 0;
    loop {
        let outcome = attempt();
        attempts += 1;
        if outcome.is_ok() || !wait()? || attempts == ATTEMPTS_MAX {
            return Ok(outcome);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_stalls_the_volume_each_time_is_given_up() {
        let errors = |is_stalled| {
            let mut outcomes = (1..100).map(Err).chain([Ok(())]);
            retry(|| outcomes.next().unwrap(), || Ok(is_stalled)).unwrap()
        };
        assert_eq!([errors(false), errors(true)], [Err(1), Err(ATTEMPTS_MAX)]);
    }
}
