//! Bypassing a disk that holds up writes.
//!
//! A disk is slow only beside others: they have done their part of the same work, and some seconds
//! later it still has not. So disks that all spin up, or all flush for long, are waited for. So is a
//! disk that merely streams more slowly than the rest, since it would never catch up.
//!
//! If the code can do without a slow disk, it is *bypassed*. What it has not flushed goes on record
//! as lacking, and new writes leave it out, just as if it were away. But it stays attached, and reads
//! may still fall back on it. Whatever of its writes lands late does no harm, since its queue keeps
//! their order and a shard's rows are only ever written with the same bytes. Once that queue is empty
//! it rejoins, and a rebuild catches it up. If it stays silent for `disk_timeout`, it is set aside.
//!
//! Writes may come to need it meanwhile, because the other disks fill up. It is then *recalled*: they
//! wait for it rather than fail.

use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Drive, Pending};
use crate::locks::{self, Mutex};
use crate::store::context::Context;
use crate::store::ids::{DiskIndex, DiskSet, PerDisk};
use crate::store::members::Membership;

/// After the last of the others a disk may take as long again as they did, within these limits. So
/// disks that spin up one after another are waited for.
const PATIENCE_MIN: Duration = Duration::from_secs(3);
const PATIENCE_MAX: Duration = Duration::from_secs(15);
/// A disk that is slow again within this time of rejoining stays out twice as long, up to the limit.
const RELAPSE_WITHIN: Duration = Duration::from_secs(60);
const STAY_OUT_MAX: Duration = Duration::from_secs(32);
/// A disk that was recalled is waited for this long, however slow it is.
const NEEDED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Bypass {
    since: Duration,
    at_least: Duration,
    rejoined: Option<Duration>,
    recalled: Option<Duration>,
}

pub struct SlowDisks {
    cx: Arc<Context>,
    /// The latest of each disk. Held while one begins or ends, so that two cannot together take
    /// more disks than the code can spare.
    bypasses: Mutex<PerDisk<Bypass>>,
}

impl SlowDisks {
    pub fn new(cx: &Arc<Context>) -> SlowDisks {
        SlowDisks { cx: cx.clone(), bypasses: Mutex::default() }
    }

    /// Waits for requests that were sent to several disks' write queues together. Returns before the
    /// slow ones have answered if `is_enough` says that the answers so far will do.
    pub fn wait_for<'a, T: 'a>(&self, writes: impl IntoIterator<Item = &'a Pending<T>>, is_enough: impl Fn() -> bool) {
        locks::before_waiting();
        let (mut late, host) = (Vec::from_iter(writes), &self.cx.host);
        let (began, mut last_answer) = (host.uptime(), None);
        loop {
            let waited_for = late.len();
            late.retain(|write| write.peek().is_none());
            if late.is_empty() {
                return;
            } else if late.len() < waited_for {
                last_answer = Some(host.uptime());
            }
            let laggards = Vec::from_iter(late.iter().map(|write| write.drive()).filter(|drive| !drive.is_bypassed()));
            let are_slow = |since: Duration| {
                let patience = (since - began).clamp(PATIENCE_MIN, PATIENCE_MAX);
                host.uptime() > since + patience && laggards.iter().all(|drive| drive.has_stalled_since(since))
            };
            if (laggards.is_empty() || last_answer.is_some_and(are_slow)) && is_enough() && self.bypass(&laggards) {
                return;
            }
            late.iter().find(|write| !write.drive().is_bypassed()).unwrap_or(&late[0]).wait_briefly();
        }
    }

    /// Waits for requests that only some disks may have work in front of, so that none can be called
    /// slow for them. Gives up on a disk once it has been bypassed for other writes.
    pub fn wait_unless_bypassed<T>(requests: &[Pending<T>]) {
        requests.iter().for_each(|request| while !request.drive().is_bypassed() && request.wait_briefly().is_none() {});
    }

    /// Does nothing, and returns false, unless writes can go on without all of them.
    fn bypass(&self, drives: &[&Drive]) -> bool {
        if drives.is_empty() {
            return true;
        }
        let (mut bypasses, now) = (self.bypasses.lock(), self.cx.host.uptime());
        let (members, rooms) = (self.cx.members.view(), self.cx.rooms());
        let is_slow = |&disk: &_| drives.iter().any(|drive| members.is_attached(disk, drive));
        let disks = DiskSet::from_iter(rooms.responsive().iter().filter(is_slow));
        let is_needed = |disk| bypasses[disk].recalled.is_some_and(|recalled| now < recalled + NEEDED_FOR);
        if disks.iter().any(is_needed) || !rooms.can_do_without(disks) {
            return false;
        }
        drives.iter().for_each(|drive| drive.bypass());
        for disk in disks {
            let bypass = &mut bypasses[disk];
            let has_relapsed = bypass.rejoined.is_some_and(|rejoined| now < rejoined + RELAPSE_WITHIN);
            let doubled = (bypass.at_least * 2).clamp(Duration::from_secs(2), STAY_OUT_MAX);
            (bypass.since, bypass.at_least) = (now, if has_relapsed { doubled } else { Duration::ZERO });
        }
        drop(bypasses);
        for disk in disks {
            log::warn!("{} is slow to answer, so writes bypass it for now", members.name(disk));
        }
        true
    }

    /// Ends the bypass of each disk that has worked off its queue.
    pub fn review(&self) {
        let (members, now) = (self.cx.members.view(), self.cx.host.uptime());
        for (disk, drive) in members.drives(!members.responsive()).filter(|(_, drive)| !drive.has_writes_outstanding())
        {
            let is_over = |bypass: &Bypass| now >= bypass.since + bypass.at_least;
            if is_over(&self.bypasses.lock()[disk]) || self.cx.check_writable().is_err() {
                self.rejoin(disk, drive);
            }
        }
    }

    /// Waits for the bypassed disks, until each has rejoined or been set aside. Returns whether there
    /// were any.
    pub fn recall(&self) -> bool {
        let members = self.cx.members.view();
        let slow = Vec::from_iter(members.drives(members.voters() - members.responsive()));
        for &(disk, drive) in &slow {
            let _ = drive.measure().wait();
            self.bypasses.lock()[disk].recalled = Some(self.cx.host.uptime());
            self.rejoin(disk, drive);
        }
        !slow.is_empty()
    }

    fn rejoin(&self, disk: DiskIndex, drive: &Drive) {
        let mut bypasses = self.bypasses.lock();
        let rejoin = |members: &mut Membership| {
            (drive.is_alive() && drive.is_bypassed() && members.is_attached(disk, drive)).then(|| members.rejoin(disk))
        };
        if self.cx.members.change(rejoin).is_some() {
            bypasses[disk].rejoined = Some(self.cx.host.uptime());
            drop(bypasses);
            log::info!("{} answers again, and will catch up", self.cx.members.view().name(disk));
        }
    }
}
