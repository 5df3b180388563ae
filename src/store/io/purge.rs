//! Deleting the shard files that the table of segments has let go of.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::slow::SlowDisks;
use crate::disk::{Drive, Fault, Lane, Pending, names};
use crate::locks::Mutex;
use crate::store::context::Context;
use crate::store::ids::{DiskIndex, DiskSet};
use crate::store::members::Device;
use crate::store::segments::{Release, SegmentTable, is_pinned};

/// Most reads, and many turns of a job, are over by then.
const RECALL_PINS_AFTER: Duration = Duration::from_millis(250);
const KEPT_POLL: Duration = Duration::from_millis(100);
/// How long writers wait for kept shards in all, and in each what time.
const KEPT_WAITS: (Duration, Duration) = (Duration::from_secs(11), Duration::from_secs(300));
const PIN_POLL: Duration = Duration::from_millis(10);

/// Deletions on one disk. Their bytes count as in use until the disk has been measured after them.
struct Deletions {
    disk: DiskIndex,
    /// Whoever first sees that takes them out.
    bytes: Arc<AtomicU64>,
    /// `None` if the disk is away. Its next rescan finds the files.
    measured: Option<Pending<()>>,
}

#[derive(Default)]
struct Patience {
    left: Duration,
    renewed_at: Duration,
}

impl Patience {
    fn left(&mut self, now: Duration) -> &mut Duration {
        if now >= self.renewed_at {
            *self = Patience { left: KEPT_WAITS.0, renewed_at: now + KEPT_WAITS.1 };
        }
        &mut self.left
    }

    /// Returns whether there was that much left.
    fn spend(&mut self, time: Duration, now: Duration) -> bool {
        let left = self.left(now);
        std::mem::replace(left, left.saturating_sub(time)) >= time
    }
}

pub struct Purger {
    cx: Arc<Context>,
    segments: Arc<SegmentTable>,
    under_way: Mutex<Vec<Deletions>>,
    pin_recalls: AtomicU64,
    patience: Mutex<Patience>,
}

fn delete(device: &Device, name: String) {
    let reserve = device.reserve.clone();
    device.drive.must(move |drive, dir| {
        drive.forget_reader(&name);
        if reserve.recycle(dir, &name).unwrap_or(false) {
            return Ok(());
        }
        let is_harmless = |fault: &Fault| fault.is_missing() || fault.is_full() || fault.is_corrupt();
        dir.remove(&name).map_err(Fault::from).or_else(|fault| if is_harmless(&fault) { Ok(()) } else { Err(fault) })
    });
}

impl Purger {
    pub fn new(cx: &Arc<Context>, segments: &Arc<SegmentTable>) -> Purger {
        Purger {
            cx: cx.clone(),
            segments: segments.clone(),
            under_way: Mutex::default(),
            pin_recalls: 0.into(),
            patience: Mutex::default(),
        }
    }

    /// Starts deleting a few shards on each disk that has finished its last few. Never waits, and
    /// returns whether there may be more to do.
    pub fn purge_some(&self) -> bool {
        let mut under_way = self.under_way.lock();
        self.count_finished(&mut under_way);
        let mut has_started = false;
        if !self.cx.is_read_only() && self.segments.may_have_deletes() {
            let members = self.cx.members.view();
            let busy = DiskSet::from_iter(under_way.iter().map(|batch| batch.disk));
            let queue =
                |disk, name| members.device(disk).into_iter().for_each(|device| delete(device, String::clone(&name)));
            let started = self.segments.start_deletes(!busy, queue);
            for disk in DiskSet::from_iter(started.iter().map(|(disk, _)| *disk)) {
                let bytes = started.iter().filter(|(other, _)| *other == disk).map(|(_, bytes)| bytes).sum();
                under_way.push(self.follow(disk, members.drive(disk), bytes));
            }
            has_started = !started.is_empty();
            self.count_finished(&mut under_way);
        }
        has_started || !under_way.is_empty()
    }

    /// The disk's own thread counts them as done, or `df` would have their room twice until the next look.
    fn follow(&self, disk: DiskIndex, drive: Option<&Drive>, bytes: u64) -> Deletions {
        let batch = Deletions { disk, bytes: Arc::new(bytes.into()), measured: drive.map(Drive::measure) };
        let (segments, bytes) = (self.segments.clone(), batch.bytes.clone());
        if let Some(drive) = drive {
            drive.submit(Lane::Write, move |_, _| {
                segments.note_deleted(disk, bytes.swap(0, SeqCst));
                Ok(())
            });
        }
        batch
    }

    /// Writers must not wait for room on a disk that they bypass, so its deletions count as done. It
    /// rejoins only once they are.
    fn count_finished(&self, under_way: &mut Vec<Deletions>) {
        let is_finished = |batch: &mut Deletions| {
            batch.measured.as_ref().is_none_or(|measured| measured.peek().is_some() || measured.drive().is_bypassed())
        };
        under_way
            .extract_if(.., is_finished)
            .for_each(|batch| self.segments.note_deleted(batch.disk, batch.bytes.swap(0, SeqCst)));
    }

    /// Returns once every shard that may go has gone, but for those on slow disks.
    pub fn purge_all(&self) {
        while self.purge_some() {
            self.wait_for_disks(|device| device.drive.measure());
        }
    }

    /// Waits until the shards that are dead now have no pin, or until that uptime. Returns whether there
    /// are any that can go. The caller must hold no pin, nor anything that a job with one may wait for.
    pub fn wait_for_pins(&self, deadline: Duration) -> bool {
        let (host, mut pinned) = (&self.cx.host, self.segments.pins_of_dead());
        let (dead, start, mut recall_after) = (pinned.len(), host.uptime(), RECALL_PINS_AFTER);
        loop {
            pinned.retain(is_pinned);
            if pinned.is_empty() || host.uptime() >= deadline {
                return pinned.len() < dead;
            } else if host.uptime() >= start + recall_after {
                // A segment that has only moved a shard lives on, so the job's next turn may pin it again.
                recall_after *= 2;
                self.pin_recalls.fetch_add(1, SeqCst);
            }
            host.sleep(PIN_POLL);
        }
    }

    /// If one of these disks keeps more than `bytes` for earlier roots, waits until the time of some is up. Writers
    /// that keep needing that room cannot go on waiting, and get it at once. Returns whether any can go.
    pub fn wait_for_kept(&self, disks: DiskSet, bytes: u64) -> bool {
        let (host, segments) = (&self.cx.host, &self.segments);
        let bytes = if self.patience.lock().left(host.uptime()).is_zero() { 0 } else { bytes };
        let Some(disk) = disks.iter().find(|&disk| segments.read().kept_on(disk) > bytes) else { return false };
        let oldest = segments.read().kept_since(disk);
        while oldest.is_some() && segments.read().kept_since(disk) == oldest {
            if self.patience.lock().spend(KEPT_POLL, host.uptime()) {
                host.sleep(KEPT_POLL);
                segments.release_kept(Release::Expired(host.uptime()));
            } else {
                segments.release_kept(Release::On(disks));
            }
        }
        true
    }

    /// When this changes, a job that pins dead shards must end its turn.
    pub fn pin_recalls(&self) -> u64 {
        self.pin_recalls.load(SeqCst)
    }

    /// Measures every disk anew. Some filesystems show freed space only after a flush.
    pub fn measure_freed(&self) {
        self.wait_for_disks(|Device { drive, reserve, .. }| {
            drive.must(|_, dir| Ok(dir.sync(names::SHARDS)?));
            reserve.restock(drive);
            drive.measure()
        });
    }

    /// Waits for a request that queues behind the deletions.
    fn wait_for_disks(&self, request: impl Fn(&Device) -> Pending<()>) {
        let members = self.cx.members.view();
        let deleting = DiskSet::from_iter(self.under_way.lock().iter().map(|batch| batch.disk));
        let devices = (members.voters() | deleting).iter().filter_map(|disk| members.responsive_device(disk));
        SlowDisks::wait_unless_bypassed(&Vec::from_iter(devices.map(request)));
    }
}
