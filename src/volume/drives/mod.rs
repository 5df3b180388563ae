//! What is known of the drives behind each disk. The catalog keeps it, since it matters most once a drive
//! has gone.

mod memory;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use memory::{Format2, KnownDrive, Remembered};

use crate::disk::hardware::{Backing, PhysicalDrive};
use crate::disk::label::DiskId;
use crate::fs::{Fs, Note};
use crate::locks::{Mutex, MutexGuard};
use crate::status::{DiskStatus, DriveStatus, Hardware, Smart};
use crate::store::{DiskIndex, DiskSet, Element, MembershipEpoch, Store};

/// A disk stays marked for this long after one of its counts last rose.
const RISE_MARKS_FOR_SECONDS: u64 = 30 * 24 * 3600;
const TEMPERATURE_HOLDS_FOR_SECONDS: u64 = 3600;

/// A drive that may be asked for its SMART data now.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Candidate {
    pub device: String,
    /// Those that are on it, with their directories.
    pub disks: Vec<(DiskId, PathBuf)>,
    pub is_one_of_several: bool,
    /// After a change of disks, the device may be another drive.
    pub epoch: MembershipEpoch,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub reading: Result<Reading, Silence>,
    pub model: Option<String>,
    pub serial: Option<String>,
    /// A USB bridge that is asked in SCSI answers for itself.
    pub is_scsi: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    pub smart: Smart,
    pub counters: Vec<Counter>,
}

/// One of a drive's counts of bad sectors.
#[derive(Clone, Debug, PartialEq)]
pub struct Counter {
    /// Such as `pending`.
    pub kind: &'static str,
    /// Tells it from the drive's others.
    pub name: String,
    pub count: u64,
}

/// Why a drive gave no reading.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Silence {
    #[error("smartctl has found the drive in standby each time, and leaves it there")]
    Standby,
    #[error(
        "smartctl takes the drive to be asleep, as it does when a bridge fails the power query; it will be asked again while it is moving data"
    )]
    PowerQueryFailed,
    #[error("{0}")]
    Other(String),
}

impl Answer {
    pub fn silent(why: Silence) -> Answer {
        Answer { reading: Err(why), model: None, serial: None, is_scsi: false }
    }
}

#[derive(Default)]
struct Drives {
    known: BTreeMap<DiskId, Remembered>,
    saved: BTreeMap<DiskId, Remembered>,
    /// During this mount, by the disk and the drive's key.
    readings: BTreeMap<(DiskId, String), Smart>,
    /// Of the last question, by the disk and the device.
    silences: BTreeMap<(DiskId, String), Silence>,
    is_smart_on: bool,
}

impl Drives {
    /// A serial number that another drive has too is an enclosure's, whatever it claims.
    fn see(&mut self, here: &[(DiskId, Arc<Backing>)]) {
        for (disk, backing) in here {
            let mut backing = Backing::clone(backing);
            for drive in &mut backing.drives {
                let mut others = here.iter().flat_map(|(_, it)| &it.drives).filter(|other| other.unit != drive.unit);
                let is_shared = |serial: &mut String| {
                    others.any(|other| other.serial.as_ref() == Some(serial))
                        || self.known.iter().any(|(other, known)| other != disk && known.has_bridge(serial))
                };
                drive.bridge_serial = drive.serial.take_if(is_shared).or(drive.bridge_serial.take());
            }
            self.known.entry(*disk).or_default().see(&backing);
        }
    }

    fn describe(&self, disk: DiskId, known: &Remembered, drive: &KnownDrive, now: u64) -> DriveStatus {
        let smart = self.readings.get(&(disk, drive.key().into())).map(|reading| {
            let is_fresh = now.abs_diff(reading.checked) < TEMPERATURE_HOLDS_FOR_SECONDS;
            Smart { celsius: reading.celsius.filter(|_| is_fresh), ..reading.clone() }
        });
        let has_failed = smart.as_ref().is_some_and(|smart| smart.passed == Some(false));
        let rise = known.last_rise(drive).filter(|(time, _)| now.abs_diff(*time) < RISE_MARKS_FOR_SECONDS);
        let silence = self.silences.get(&(disk, drive.device.clone()));
        let silence = silence.filter(|&why| self.is_smart_on && (*why != Silence::Standby || smart.is_none()));
        DriveStatus {
            device: drive.device.clone(),
            model: drive.model.clone(),
            serial: drive.serial.clone(),
            smart_warning: has_failed
                .then(|| "it has failed its own health check".into())
                .or(rise.map(|it| it.1.clone())),
            smart_error: silence.map(Silence::to_string),
            smart,
        }
    }
}

/// What one drive says, or what each of several does.
fn remarks(drives: &[DriveStatus], of: fn(&DriveStatus) -> &Option<String>) -> Option<String> {
    if let [only] = drives {
        return of(only).clone();
    }
    let name = |drive: &DriveStatus| drive.serial.as_ref().map_or(drive.device.clone(), |it| format!("serial {it}"));
    let all = drives.iter().filter_map(|drive| Some(format!("{}: {}", name(drive), of(drive).as_ref()?)));
    all.reduce(|all, next| format!("{all}; {next}"))
}

pub struct DriveWatch {
    store: Arc<Store>,
    fs: Arc<Fs>,
    drives: Mutex<Drives>,
}

impl DriveWatch {
    pub(super) fn load(store: &Arc<Store>, fs: &Arc<Fs>) -> DriveWatch {
        // The note starts with the list of format 2, which is empty if ours follows.
        let ours = fs.files.note::<(u8, _)>(Note::Drives).filter(|(before, _)| *before == 0).map(|(_, ours)| ours);
        let saved: BTreeMap<DiskId, Remembered> = ours.unwrap_or_else(|| {
            let earlier: BTreeMap<DiskId, Format2> = fs.files.note(Note::Drives).unwrap_or_default();
            earlier.into_iter().map(|(disk, known)| (disk, known.into())).collect()
        });
        let drives = Mutex::new(Drives { known: saved.clone(), saved, ..Drives::default() });
        DriveWatch { store: store.clone(), fs: fs.clone(), drives }
    }

    /// Of the disks that are here.
    fn backings(&self) -> Vec<(DiskId, Arc<Backing>)> {
        let members = self.store.members();
        let drives = members.drives(DiskSet::ALL);
        drives.filter_map(|(disk, drive)| Some((members.records()[&disk].disk, drive.backing()?))).collect()
    }

    fn review_drives(&self) -> MutexGuard<'_, Drives> {
        let (members, backings) = (self.store.members(), self.backings());
        let mut drives = self.drives.lock();
        drives.see(&backings);
        drives.known.retain(|id, known| members.index_of(*id).is_some() && *known != Remembered::default());
        drives
    }

    /// It is durable with the next commit.
    pub(super) fn save(&self) {
        let known = Some(self.review_drives()).filter(|it| it.known != it.saved).map(|it| it.known.clone());
        if let Some(known) = known.filter(|_| !self.store.is_read_only() && self.store.check_writable().is_ok())
            && self.fs.files.save_note(Note::Drives, Some(&(0u8, &known))).is_ok()
        {
            self.drives.lock().saved = known;
        }
    }

    /// Whether the status should explain the readings that it lacks.
    pub fn expect_smart(&self, is_on: bool) {
        self.drives.lock().is_smart_on = is_on;
    }

    pub fn spinning_drives(&self) -> Vec<Candidate> {
        let (members, mut found) = (self.store.members(), BTreeMap::<String, (Candidate, bool)>::new());
        for (disk, drive) in members.drives(DiskSet::ALL) {
            let backing = drive.backing().unwrap_or_default();
            for PhysicalDrive { device, .. } in &backing.drives {
                let (candidate, is_spinning) = found.entry(device.clone()).or_default();
                (candidate.device, candidate.epoch) = (device.clone(), members.epoch());
                candidate.disks.push((members.records()[&disk].disk, drive.path().into()));
                candidate.is_one_of_several |= backing.drives.len() > 1;
                *is_spinning |= !drive.may_be_asleep();
            }
        }
        found.into_values().filter_map(|(candidate, is_spinning)| is_spinning.then_some(candidate)).collect()
    }

    pub fn note_smart(&self, asked: &Candidate, answer: &Answer) {
        if self.store.epoch() != asked.epoch {
            return;
        }
        let is_bridged = |drive: &PhysicalDrive| drive.device == asked.device && drive.bridge_serial.is_some();
        let is_bridge = answer.is_scsi && self.backings().iter().any(|(_, it)| it.drives.iter().any(is_bridged));
        let answer = &Answer { serial: answer.serial.clone().filter(|_| !is_bridge), ..answer.clone() };
        let (now, mut news) = (self.fs.files.now().seconds().max(0) as u64, None);
        let mut drives = self.review_drives();
        let Drives { known, readings, silences, .. } = &mut *drives;
        for &(disk, _) in &asked.disks {
            let Some(known) = known.get_mut(&disk) else { continue };
            let Some(key) = known.hear(&asked.device, answer, now) else { continue };
            let place = (disk, asked.device.clone());
            match &answer.reading {
                Ok(reading) => {
                    readings.insert((disk, key), Smart { checked: now, ..reading.smart.clone() });
                    silences.remove(&place);
                }
                Err(why) if silences.insert(place, why.clone()).as_ref() != Some(why) => news = Some(why),
                Err(_) => {}
            }
            if known.drives.iter().all(|drive| readings.contains_key(&(disk, drive.key().into()))) {
                known.forget_other_drives();
            }
        }
        drop(drives);
        if let Some(why) = news.filter(|&why| *why != Silence::Standby) {
            log::info!("{} gives no SMART data: {why}", asked.device);
        }
    }

    pub(super) fn describe(&self, disks: &mut [DiskStatus]) {
        let (members, now) = (self.store.members(), self.fs.files.now().seconds().max(0) as u64);
        let (backings, drives) = (self.backings(), self.review_drives());
        for disk in disks {
            let Some(member) = DiskIndex::new(disk.index).and_then(|index| members.records().get(&index)) else {
                continue;
            };
            let known = drives.known.get(&member.disk).cloned().unwrap_or_default();
            disk.drives = known.drives.iter().map(|drive| drives.describe(member.disk, &known, drive, now)).collect();
            disk.hardware = Hardware::of(disk.drives.iter().map(|it| (&it.device, &it.model, &it.serial)), known.uuid);
            disk.smart = disk.drives.iter().filter_map(|drive| drive.smart.clone()).reduce(Smart::worst);
            disk.smart_warning = remarks(&disk.drives, |drive| &drive.smart_warning);
            disk.failing |= disk.smart_warning.is_some();
            disk.smart_error = match backings.iter().find(|(id, _)| *id == member.disk).filter(|_| drives.is_smart_on) {
                Some((_, backing)) if backing.drives.is_empty() => {
                    Some("no drive was found under its filesystem; watch that with smartd".into())
                }
                Some(_) => remarks(&disk.drives, |drive| &drive.smart_error),
                None => None,
            };
        }
    }
}

#[test]
fn a_serial_number_that_two_drives_share_is_neithers_even_once_one_has_gone() {
    let on = |disk, unit: &str, serial: &str| {
        let drive = PhysicalDrive { unit: unit.into(), serial: Some(serial.into()), ..PhysicalDrive::default() };
        (DiskId(disk), Arc::new(Backing { uuid: None, drives: vec![drive] }))
    };
    let all = [on(0, "bay0", "BOX"), on(1, "bay1", "BOX"), on(2, "nvme0", "S4"), on(3, "nvme0", "S4")];
    let mut drives = Drives::default();
    for here in [&all[..], &all[1..]] {
        drives.see(here);
        let serials = Vec::from_iter(drives.known.values().map(|known| known.drives[0].serial.as_deref()));
        assert_eq!(serials, [None, None, Some("S4"), Some("S4")]);
    }
}
