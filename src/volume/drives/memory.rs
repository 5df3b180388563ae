//! What is remembered of the drives behind one disk, and how one drive is told from the next.
//!
//! A device's name says nothing of which drive it is, and a disk can be copied to another drive, label and all. So
//! what a drive has told SMART is kept only while the kernel describes the same drive, and its counts go by its serial
//! number.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Answer, Counter};
use crate::disk::hardware::{Backing, PhysicalDrive};
use crate::status::Hardware;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Remembered {
    pub uuid: Option<String>,
    pub drives: Vec<KnownDrive>,
    /// By [`KnownDrive::key`].
    histories: BTreeMap<String, History>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KnownDrive {
    pub device: String,
    /// As the drive has told SMART, or else as the kernel has them.
    pub model: Option<String>,
    pub serial: Option<String>,
    /// All that the kernel has to tell it from another drive.
    fingerprint: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct History {
    /// By [`Counter::name`].
    counts: BTreeMap<String, u64>,
    rise: Option<Rise>,
}

/// When a count last rose, in seconds since 1970, and how.
type Rise = (u64, String);

/// What format 2 has in place of [`Remembered`]. The counts are of reallocated, pending and uncorrectable sectors.
#[derive(Deserialize)]
pub struct Format2(Hardware, [Option<u64>; 3], Option<Rise>);

impl From<Format2> for Remembered {
    fn from(Format2(Hardware { device, model, serial, uuid }, counts, rise): Format2) -> Remembered {
        let drive = KnownDrive { device: device.unwrap_or_default(), model, serial, fingerprint: String::new() };
        // The third count was the largest of several, so it is the baseline of none.
        let names = ["5 Reallocated_Sector_Ct", "197 Current_Pending_Sector"];
        let counts = names.into_iter().zip(counts).filter_map(|(name, count)| Some((name.into(), count?))).collect();
        Remembered { uuid, histories: [(drive.key().into(), History { counts, rise })].into(), drives: vec![drive] }
    }
}

impl KnownDrive {
    pub fn key(&self) -> &str {
        self.serial.as_ref().unwrap_or(&self.fingerprint)
    }
}

fn fingerprint(drive: &PhysicalDrive, uuid: &Option<String>) -> String {
    let hints = [&drive.bridge_serial, &drive.model, &drive.sectors, uuid];
    drive.serial.clone().unwrap_or_else(|| hints.map(|hint| hint.as_deref().unwrap_or_default()).join("|"))
}

impl Remembered {
    pub fn see(&mut self, now: &Backing) {
        let before = std::mem::take(&mut self.drives);
        for drive in &now.drives {
            let (device, fingerprint) = (drive.device.clone(), fingerprint(drive, &now.uuid));
            let alike = Vec::from_iter(before.iter().filter(|known| known.fingerprint == fingerprint));
            // Two bays of one enclosure differ only by their names.
            let is_unique = alike.len() == 1 && (drive.serial.is_some() || now.drives.len() == 1);
            self.drives.push(match alike.into_iter().find(|known| is_unique || known.device == device) {
                Some(known) => KnownDrive { device, ..known.clone() },
                None => KnownDrive { device, fingerprint, model: drive.model.clone(), serial: drive.serial.clone() },
            });
        }
        self.uuid.clone_from(&now.uuid);
    }

    /// Takes in what the drive at `device` has said at the time `now`, and returns its key.
    pub fn hear(&mut self, device: &str, answer: &Answer, now: u64) -> Option<String> {
        let drive = self.drives.iter_mut().find(|drive| drive.device == device)?;
        drive.model = answer.model.clone().or(drive.model.take());
        drive.serial = answer.serial.clone().or(drive.serial.take());
        if let Ok(reading) = &answer.reading {
            self.histories.entry(drive.key().into()).or_default().compare(&reading.counters, now);
        }
        Some(drive.key().into())
    }

    /// Whether this has been seen to be the number of a drive's enclosure.
    pub fn has_bridge(&self, serial: &str) -> bool {
        self.drives.iter().any(|drive| drive.fingerprint.strip_prefix(serial).is_some_and(|rest| rest.starts_with('|')))
    }

    /// For when every drive has said which it is.
    pub fn forget_other_drives(&mut self) {
        self.histories.retain(|key, _| self.drives.iter().any(|drive| drive.key() == key));
    }

    pub fn last_rise(&self, drive: &KnownDrive) -> Option<&Rise> {
        self.histories.get(drive.key())?.rise.as_ref()
    }
}

impl History {
    fn compare(&mut self, counters: &[Counter], now: u64) {
        let rises = Vec::from_iter(counters.iter().filter_map(|Counter { kind, name, count }| {
            let was = self.counts.insert(name.clone(), *count).filter(|was| was < count)?;
            Some(format!("its {kind} sectors rose from {was} to {count} ({name})"))
        }));
        if !rises.is_empty() {
            self.rise = Some((now, rises.join(", and ")));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Reading, Silence};
    use super::*;
    use crate::disk::record;

    fn in_bay(device: &str, serial: Option<&str>, sectors: &str) -> Backing {
        let (device, serial, sectors) = (device.into(), serial.map(String::from), Some(sectors.into()));
        Backing { uuid: None, drives: vec![PhysicalDrive { device, serial, sectors, ..PhysicalDrive::default() }] }
    }

    fn hear(known: &mut Remembered, serial: &str, counts: &[(&str, u64)]) -> Option<String> {
        let counters = counts.iter().map(|&(name, count)| Counter { kind: "bad", name: name.into(), count }).collect();
        let reading = Ok(Reading { counters, ..Reading::default() });
        let answer = Answer { reading, serial: Some(serial.into()), ..Answer::silent(Silence::Standby) };
        known.hear(&known.drives[0].device.clone(), &answer, 1);
        known.last_rise(&known.drives[0]).map(|(_, how)| how.clone())
    }

    #[test]
    fn a_larger_count_hides_no_rise() {
        let mut known = Remembered::default();
        known.see(&in_bay("/dev/sda", None, "8"));
        assert_eq!(hear(&mut known, "A", &[("187", 500), ("198", 0)]), None);
        assert_eq!(
            hear(&mut known, "A", &[("187", 400), ("198", 8)]).unwrap(),
            "its bad sectors rose from 0 to 8 (198)"
        );
    }

    #[test]
    fn another_drive_inherits_nothing_and_a_moved_one_keeps_its_mark() {
        let mut known = Remembered::default();
        known.see(&in_bay("/dev/sda", None, "8"));
        hear(&mut known, "A", &[("5", 0)]);
        assert!(hear(&mut known, "A", &[("5", 1)]).is_some());
        let after = |backing: Backing| {
            let mut known = known.clone();
            known.see(&backing);
            (known.drives[0].serial.clone().unwrap_or_default(), known.last_rise(&known.drives[0]).is_some())
        };
        assert_eq!(after(in_bay("/dev/sdc", None, "8")), ("A".into(), true));
        assert_eq!(after(in_bay("/dev/sdc", Some("A"), "8")), ("A".into(), true));
        assert_eq!(after(in_bay("/dev/sda", None, "16")), ("".into(), false));
        assert_eq!(after(in_bay("/dev/sda", Some("B"), "8")), ("B".into(), false));
        assert_eq!(hear(&mut known, "B", &[("5", 7)]), None);
    }

    #[test]
    fn a_baseline_of_format_2_still_counts() {
        let hardware = Hardware { serial: Some("A".into()), ..Hardware::default() };
        let bytes = record::encode(&(hardware, [Some(0u64), Some(2), Some(0)], None::<Rise>));
        let mut known = Remembered::from(record::decode::<Format2>(&bytes).unwrap());
        known.see(&in_bay("/dev/sda", Some("A"), "8"));
        assert!(hear(&mut known, "A", &[("197 Current_Pending_Sector", 3)]).unwrap().contains("from 2 to 3"));
    }
}
