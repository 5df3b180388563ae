//! Comparing the shard files on a disk with the table of segments.

use std::sync::Arc;

use super::slow::SlowDisks;
use crate::disk::{BLOCK, Dir, Drive, Fault, Lane, Pending, names};
use crate::locks::Mutex;
use crate::store::context::Context;
use crate::store::format::shard;
use crate::store::ids::{Column, DiskIndex, DiskSet, MembershipEpoch, SegmentId};
use crate::store::segments::{ShardFile, Shortfall};
use crate::text::escape_path;

/// Files handled by one request, so that each stays well within the disk's deadline.
const FILES_AT_ONCE: usize = 256;

/// A scan under way.
pub struct Scan(Vec<Pending<Shortfall>>);

impl Scan {
    fn start(drive: &Drive, owed: &[(SegmentId, Option<Column>, u32)]) -> Scan {
        let start = |shards: Vec<_>| drive.submit(Lane::Background, move |_, dir| measure(dir, &shards));
        Scan(owed.chunks(FILES_AT_ONCE).map(Vec::from).map(start).collect())
    }

    pub fn wait(&self) -> Result<Shortfall, Fault> {
        self.0.iter().try_fold(Vec::new(), |mut all, part| {
            all.extend(part.wait().map_err(Fault::clone)?);
            Ok(all)
        })
    }
}

pub struct Rescanner {
    cx: Arc<Context>,
    /// When a writer last looked for strays.
    searched_in: Mutex<Option<MembershipEpoch>>,
}

/// Each shard comes with the rows that it should have.
fn measure(dir: &dyn Dir, shards: &[(SegmentId, Option<Column>, u32)]) -> Result<Shortfall, Fault> {
    let (mut shortfall, mut faults) = (Vec::new(), Vec::new());
    for &(id, column, rows) in shards {
        let length = dir.length(&shard::name(id, column)).map_err(Fault::from).unwrap_or_else(|fault| {
            faults.extend(Some(fault).filter(|fault| !fault.is_missing() && !fault.is_corrupt()));
            0
        });
        if length / (BLOCK as u64) < u64::from(rows) {
            shortfall.push((id.number, (length / BLOCK as u64) as u32));
        }
    }
    // One bad sector costs a few inodes, and must not cost the whole disk.
    match faults.first() {
        Some(fault) if faults.len() == shards.len() || dir.list(names::TOP).is_err() => Err(fault.clone()),
        _ => Ok(shortfall),
    }
}

impl Rescanner {
    pub fn new(cx: &Arc<Context>) -> Rescanner {
        Rescanner { cx: cx.clone(), searched_in: Mutex::default() }
    }

    /// Measures the shards that `drive` should hold. They have no holes, so lengths tell all that
    /// an old clone of a disk lacks.
    pub(in crate::store) fn start_scan(&self, disk: DiskIndex, drive: &Drive) -> Scan {
        let segments = self.cx.segments.read();
        let held = segments.iter().filter(|segment| segment.disks().contains(disk) && segment.rows_on(disk) > 0);
        let owed = Vec::from_iter(held.map(|segment| (segment.id, segment.shard_column(disk), segment.rows_on(disk))));
        drop(segments);
        Scan::start(drive, &owed)
    }

    /// Makes sure that each replace source which counts towards `tolerates` has what its successor lacks.
    pub(in crate::store) fn check_sources(&self) {
        let members = self.cx.members.view();
        for (disk, (source, end)) in members.all().iter().filter_map(|disk| Some((disk, members.whole_source(disk)?))) {
            if !source.drive.take_rescan_request() && source.is_checked {
                continue;
            }
            let segments = self.cx.segments.read();
            let lacked = segments.iter().filter(|it| it.number() < end && it.incomplete().contains(disk));
            let owed = Vec::from_iter(lacked.map(|segment| (segment.id, segment.shard_column(disk), segment.rows)));
            drop(segments);
            match Scan::start(&source.drive, &owed).wait() {
                Ok(shortfall) => {
                    self.cx.members.change(|it| it.note_source_checked(disk, &source.drive, shortfall.is_empty()))
                }
                Err(fault) => source.drive.fail(fault),
            }
        }
    }

    pub fn is_due(&self) -> bool {
        let members = self.cx.members.view();
        members.drives(members.responsive()).any(|(_, drive)| drive.needs_rescan())
    }

    pub fn request_for_all(&self) {
        self.cx.members.view().drives(DiskSet::ALL).for_each(|(_, drive)| drive.request_rescan());
    }

    /// Rescans each disk that needs it. Returns whether any had lost shards.
    pub fn rescan(&self) -> bool {
        let (members, mut any_lost) = (self.cx.members.view(), false);
        let due = members.drives(members.responsive()).filter(|(_, drive)| drive.take_rescan_request());
        for (disk, drive, scan) in Vec::from_iter(due.map(|(disk, drive)| (disk, drive, self.start_scan(disk, drive))))
        {
            drive.forget_readers();
            match scan.wait() {
                Ok(shortfall) => any_lost |= self.record(disk, drive, &shortfall),
                Err(fault) => drive.fail(fault),
            }
            self.delete_strays([(disk, drive)]);
        }
        self.check_sources();
        any_lost
    }

    /// For disks too full to commit on: lets go of what crashed mounts left, if no root can refer to it, and no
    /// journal record either.
    pub fn release_leftovers(&self, may_hide_records: impl FnOnce() -> bool) {
        let members = self.cx.members.view();
        // Reading the journals sets aside a disk that cannot give its own.
        if members.is_last_root_final() && !may_hide_records() && self.cx.members.epoch() == members.epoch() {
            self.delete_all_strays();
            self.cx.segments.release_leftovers(members.quorum().history().mount());
        }
    }

    /// They go after the next commit, so a read-only mount only counts them.
    pub(in crate::store) fn delete_all_strays(&self) {
        let members = self.cx.members.view();
        self.delete_strays(members.drives(members.responsive()));
    }

    /// The same, once for each epoch. A disk that has just come back is crowded by what was freed without it,
    /// and a writer that needs the room cannot wait for the rescan.
    pub fn delete_new_strays(&self) {
        let epoch = self.cx.members.epoch();
        if self.searched_in.lock().replace(epoch) != Some(epoch) {
            self.delete_all_strays();
        }
    }

    fn record(&self, disk: DiskIndex, drive: &Drive, shortfall: &Shortfall) -> bool {
        let count = self.cx.members.while_unchanged(|members| match members.is_attached(disk, drive) {
            true => self.cx.segments.record_shortfall(disk, shortfall),
            false => 0,
        });
        if count > 0 {
            self.cx.members.count_errors(disk, 0, count);
            log::warn!("{} has lost all or part of {count} shard files", escape_path(drive.path()));
        }
        count > 0
    }

    /// Finds shards that no segment owns: those of a mount that crashed before its commit, those that the last
    /// mount still kept, and those freed while the disk was away.
    fn delete_strays<'a>(&self, drives: impl IntoIterator<Item = (DiskIndex, &'a Drive)>) {
        let list = |drive: &Drive| drive.submit(Lane::Background, |_, dir| Ok(dir.list(names::SHARDS)?));
        // The log and the cache look after the files on an SSD.
        let (drives, mut weighings) = (drives.into_iter().filter(|(_, drive)| !drive.is_ssd()), Vec::new());
        with_answers(drives.map(|(disk, drive)| (disk, list(drive))).collect(), |disk, drive, files| {
            let strays = self.strays_among(disk, files.iter().filter_map(|name| name.to_str()));
            let start = |files: Vec<_>| (disk, drive.submit(Lane::Background, move |_, dir| Ok(weigh(dir, files))));
            weighings.extend(strays.chunks(FILES_AT_ONCE).map(Vec::from).map(start));
        });
        with_answers(weighings, |disk, _, files| self.cx.segments.delete_strays(disk, files));
    }

    fn strays_among<'a>(&self, disk: DiskIndex, listing: impl Iterator<Item = &'a str>) -> Vec<ShardFile> {
        let segments = self.cx.segments.read();
        let is_stray = segments.stray_test(disk);
        let file = |name| {
            Some(ShardFile {
                segment: shard::number_in_name(name)?,
                name: format!("{}/{name}", names::SHARDS),
                bytes: 0,
            })
        };
        listing.filter_map(file).filter(|file| is_stray(file.segment, &file.name)).collect()
    }
}

fn weigh(dir: &dyn Dir, mut files: Vec<ShardFile>) -> Vec<ShardFile> {
    let bytes_max = u64::from(shard::ROWS_MAX) * BLOCK as u64;
    files.iter_mut().for_each(|file| file.bytes = dir.length(&file.name).unwrap_or(0).min(bytes_max));
    files
}

/// Shows `visit` each answer. A disk that is too slow to give one is left to its next rescan.
fn with_answers<T: Send + Sync + 'static>(
    requests: Vec<(DiskIndex, Pending<T>)>,
    mut visit: impl FnMut(DiskIndex, &Drive, &T),
) {
    let (disks, requests): (Vec<_>, Vec<_>) = requests.into_iter().unzip();
    SlowDisks::wait_unless_bypassed(&requests);
    for (disk, request) in disks.into_iter().zip(&requests) {
        match request.peek() {
            Some(Ok(answer)) => visit(disk, request.drive(), answer),
            Some(Err(_)) => {}
            None => request.drive().request_rescan(),
        }
    }
}
