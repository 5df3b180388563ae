//! What is known of the drive behind each disk. The catalog keeps it, since it matters most once the drive
//! has gone.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::disk::label::DiskId;
use crate::fs::Note;
use crate::status::{DiskStatus, Hardware, Smart};
use crate::store::{DiskIndex, DiskSet, Element};

/// A disk stays marked for this long after one of its counts last rose.
const RISE_MARKS_FOR_SECONDS: u64 = 30 * 24 * 3600;
const TEMPERATURE_HOLDS_FOR_SECONDS: u64 = 3600;
const COUNTS: [&str; 3] = ["reallocated", "pending", "uncorrectable"];

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Remembered {
    hardware: Hardware,
    /// As in [`COUNTS`].
    counts: [Option<u64>; 3],
    /// When one last rose, in seconds since 1970, and how.
    rise: Option<(u64, String)>,
}

#[derive(Default)]
pub struct Drives {
    known: BTreeMap<DiskId, Remembered>,
    saved: BTreeMap<DiskId, Remembered>,
    readings: BTreeMap<DiskId, Smart>,
}

impl Remembered {
    /// What is no longer said, such as a serial number that only SMART gives, is kept.
    fn see(&mut self, now: &Hardware) {
        let was = std::mem::take(&mut self.hardware);
        if was.serial.as_ref().zip(now.serial.as_ref()).is_some_and(|(was, now)| was != now) {
            // The disk has been copied to another drive.
            *self = Remembered { hardware: now.clone(), ..Remembered::default() };
            return;
        }
        let Hardware { device, model, serial, uuid } = now.clone();
        self.hardware =
            Hardware { device, model: model.or(was.model), serial: serial.or(was.serial), uuid: uuid.or(was.uuid) };
    }
}

impl Volume {
    pub(super) fn load_drives(&self) {
        let saved: BTreeMap<DiskId, Remembered> = self.fs.note(Note::Drives).unwrap_or_default();
        *self.drives.lock() = Drives { known: saved.clone(), saved, readings: BTreeMap::new() };
    }

    fn review_drives(&self) -> crate::locks::MutexGuard<'_, Drives> {
        let (members, mut drives) = (self.store.members.view(), self.drives.lock());
        drives.known.retain(|id, _| members.index_of(*id).is_some());
        for (disk, drive) in members.drives(DiskSet::ALL) {
            if let Some(hardware) = drive.hardware().filter(|&hardware| *hardware != Hardware::default()) {
                drives.known.entry(members.records()[&disk].disk).or_default().see(hardware);
            }
        }
        drives
    }

    /// It is durable with the next commit.
    pub(super) fn save_drives(&self) {
        let known = Some(self.review_drives()).filter(|it| it.known != it.saved).map(|it| it.known.clone());
        if let Some(known) = known.filter(|_| !self.is_read_only() && self.store.allocator.check_writable().is_ok())
            && self.fs.save_note(Note::Drives, Some(&known)).is_ok()
        {
            self.drives.lock().saved = known;
        }
    }

    /// The disks that are spinning, each with its drive.
    pub fn spinning_drives(&self) -> Vec<(DiskId, String)> {
        let members = self.store.members.view();
        let spinning = members.drives(DiskSet::ALL).filter(|(_, drive)| !drive.may_be_asleep());
        spinning
            .filter_map(|(disk, drive)| Some((members.records()[&disk].disk, drive.hardware()?.device.clone()?)))
            .collect()
    }

    /// `named` is what the drive has said of its model and serial number.
    pub fn note_smart(&self, disk: DiskId, reading: Smart, named: &Hardware) {
        let (drives, now) = (&mut *self.review_drives(), self.fs.now().seconds().max(0) as u64);
        let known = drives.known.entry(disk).or_default();
        known.hardware.model = known.hardware.model.take().or(named.model.clone());
        known.hardware.serial = known.hardware.serial.take().or(named.serial.clone());
        let counts = [reading.reallocated, reading.pending, reading.uncorrectable];
        let mut rises = Vec::new();
        for ((name, was), count) in COUNTS.iter().zip(&mut known.counts).zip(counts) {
            let rise = was.zip(count).filter(|(was, count)| count > was);
            rises.extend(rise.map(|(was, count)| format!("its {name} sectors rose from {was} to {count}")));
            *was = count.or(*was);
        }
        known.rise = (!rises.is_empty()).then(|| (now, rises.join(", and "))).or(known.rise.take());
        drives.readings.insert(disk, Smart { checked: now, ..reading });
    }

    pub(super) fn describe_drives(&self, disks: &mut [DiskStatus]) {
        let (members, now) = (self.store.members.view(), self.fs.now().seconds().max(0) as u64);
        let drives = self.review_drives();
        for disk in disks {
            let Some(member) = DiskIndex::new(disk.index).and_then(|index| members.records().get(&index)) else {
                continue;
            };
            let known = drives.known.get(&member.disk).cloned().unwrap_or_default();
            disk.smart = drives.readings.get(&member.disk).map(|reading| {
                let is_fresh = now.abs_diff(reading.checked) < TEMPERATURE_HOLDS_FOR_SECONDS;
                Smart { celsius: reading.celsius.filter(|_| is_fresh), ..reading.clone() }
            });
            let has_failed = disk.smart.as_ref().is_some_and(|smart| smart.passed == Some(false));
            let rise = known.rise.filter(|(time, _)| now.abs_diff(*time) < RISE_MARKS_FOR_SECONDS).map(|(_, how)| how);
            disk.smart_warning = has_failed.then(|| "it has failed its own health check".into()).or(rise);
            (disk.hardware, disk.failing) = (known.hardware, disk.failing || disk.smart_warning.is_some());
        }
    }
}
