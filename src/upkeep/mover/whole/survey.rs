//! What one file needs in order to lie as its directory says.

use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::{FileRun, Fs, Ino, Result};
use crate::store::{DiskIndex, DiskSet, Membership, PerDisk, Segment};

/// A file with more pieces than this is moved in several rounds.
const RANGES_MAX: usize = 1 << 16;

#[derive(Default)]
pub struct Needs {
    /// What has to move, in the order of the file.
    pub ranges: Vec<Range<u64>>,
    pub bytes: u64,
    /// All that the file stores, and the disk that the part which stays is on.
    pub file_bytes: u64,
    pub disk: Option<DiskIndex>,
    /// The disk on which plain copies would keep it whole while it waits, and the part of `ranges` that they do already.
    pub copied_to: Option<DiskIndex>,
    pub copied: RangeSet<u64>,
    /// Some of it is packed in a segment that has to go.
    pub is_displaced: bool,
    /// There is more than `ranges`, in memory or for another round.
    pub is_partial: bool,
}

impl Needs {
    /// What keeps it from being whole meanwhile.
    pub fn uncopied(&self) -> impl Iterator<Item = Range<u64>> {
        self.ranges.iter().flat_map(|range| self.copied.gaps(range))
    }

    fn add(&mut self, addresses: Range<u64>) {
        let (bytes, is_full) = (addresses.end - addresses.start, self.ranges.len() == RANGES_MAX);
        match self.ranges.last_mut() {
            Some(last) if last.end == addresses.start => last.end = addresses.end,
            _ if is_full => {
                self.is_partial = true;
                return;
            }
            _ => self.ranges.push(addresses),
        }
        self.bytes += bytes;
    }
}

/// The file keeps the disk that most of it is packed on. Packed data that it shares stays where it is, since
/// moving it could break up another file.
pub fn to_be_whole(fs: &Fs, ino: Ino, members: &Membership, has_to_go: impl Fn(&Segment) -> bool) -> Result<Needs> {
    let is_copy = |run: &FileRun| run.segment.is_some_and(|segment| members.is_copies(segment));
    let staying = |run: &FileRun| run.disk.filter(|_| !is_copy(run) && !run.segment.is_some_and(&has_to_go));
    let ([mut packed, mut copied], mut file_bytes) = (<[PerDisk<u64>; 2]>::default(), 0);
    fs.defragmenter.each_run(ino, |run| {
        let bytes = run.addresses.end - run.addresses.start;
        file_bytes += bytes;
        staying(&run).inspect(|&disk| packed[disk] += bytes);
        run.disk.filter(|_| is_copy(&run)).inspect(|&disk| copied[disk] += bytes);
    })?;
    let most =
        |bytes: &PerDisk<u64>| DiskSet::ALL.iter().filter(|&disk| bytes[disk] > 0).max_by_key(|&disk| bytes[disk]);
    let disk = most(&packed);
    let mut needs = Needs { file_bytes, disk, copied_to: disk.or(most(&copied)), ..Needs::default() };
    if disk.map_or(0, |disk| packed[disk]) < file_bytes {
        fs.defragmenter.each_run(ino, |run| {
            if staying(&run).is_none_or(|on| Some(on) != disk && !run.is_shared) {
                needs.is_displaced |= run.disk.is_some() && staying(&run).is_none() && !is_copy(&run);
                needs.is_partial |= run.segment.is_none();
                if is_copy(&run) && (run.is_shared || run.disk == needs.copied_to) && needs.ranges.len() < RANGES_MAX {
                    needs.copied.insert(run.addresses.clone());
                }
                needs.add(run.addresses);
            }
        })?;
    }
    Ok(needs)
}

/// Shared data stays packed, since the other file may be meant to be whole.
pub fn to_be_striped(fs: &Fs, ino: Ino) -> Result<Needs> {
    let mut needs = Needs::default();
    fs.defragmenter.each_run(ino, |run| {
        if run.disk.is_some() && !run.is_shared {
            needs.add(run.addresses);
        }
    })?;
    Ok(needs)
}
