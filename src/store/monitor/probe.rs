//! Checking on every disk without waking it.

use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Drive, Pending};
use crate::locks::Mutex;
use crate::store::context::Context;
use crate::store::ids::{DiskSet, PerDisk};
use crate::store::io::SlowDisks;

/// Every `fsync` waits for an SSD, so one that the volume can do without is soon set aside.
const SSD_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Prober {
    cx: Arc<Context>,
    slow_disks: Arc<SlowDisks>,
    /// A disk that has not answered its last probe gets no other.
    last: Mutex<PerDisk<Option<Pending<()>>>>,
}

impl Prober {
    pub fn new(cx: &Arc<Context>, slow_disks: &Arc<SlowDisks>) -> Prober {
        Prober { cx: cx.clone(), slow_disks: slow_disks.clone(), last: Mutex::default() }
    }

    /// Never waits for a disk.
    pub fn probe(&self) {
        let members = self.cx.members.view();
        let sources = Vec::from_iter(members.all().iter().filter_map(|disk| members.replace_source(disk)));
        let drives =
            Vec::from_iter(members.drives(DiskSet::ALL).map(|(_, drive)| drive).chain(sources.iter().copied()));
        let timeout = self.cx.current_options().disk_timeout;
        let is_ssd_needed = members.drives(members.ssds()).count() == 1 && self.cx.held.read().data_live() > 0;
        let ssd_timeout = if is_ssd_needed { timeout } else { timeout.min(SSD_TIMEOUT) };
        drives.iter().for_each(|drive| drive.set_timeout(if drive.is_ssd() { ssd_timeout } else { timeout }));
        Drive::share_spin_ups(&drives);
        drives.iter().for_each(|drive| drive.enforce_deadline());
        sources.iter().filter(|source| !source.has_writes_outstanding()).for_each(|source| _ = source.probe(false));
        self.note_departures();
        self.slow_disks.review();
        let (is_writable, now) = (!self.cx.is_read_only(), self.cx.host.uptime());
        let (mut last, rooms) = (self.last.lock(), self.cx.rooms());
        for (disk, drive) in rooms.members().drives(DiskSet::ALL) {
            if last[disk].as_ref().is_some_and(|probe| probe.peek().is_none()) {
                continue;
            }
            drive.probe(is_writable);
            if let Some(device) = rooms.members().responsive_device(disk)
                && is_writable
                && rooms.members().voters().contains(disk)
            {
                device.reserve.maintain(drive, rooms.geometry.stock, now);
            }
            last[disk] = Some(drive.measure());
        }
    }

    fn note_departures(&self) {
        let (members, now) = (self.cx.members.view(), self.cx.host.uptime());
        for disk in (members.all() - members.online()).iter().filter(|&disk| members.slot(disk).away_since.is_none()) {
            let news = self.cx.members.change(|members| members.note_departure(disk, now));
            news.filter(|_| !self.cx.options.inspect).inspect(|(level, text)| log::log!(*level, "{text}"));
        }
    }

    /// Starts watching new disks, preallocates their files and measures what is left.
    pub fn probe_and_measure(&self) {
        self.measure();
        self.probe();
        self.measure();
    }

    /// Waits for all that is queued for writing, but on disks that are bypassed.
    pub(in crate::store) fn measure(&self) {
        let members = self.cx.members.view();
        let measured = Vec::from_iter(members.all_drives().filter(|drive| !drive.is_bypassed()).map(Drive::measure));
        SlowDisks::wait_unless_bypassed(&measured);
    }
}
