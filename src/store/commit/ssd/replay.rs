//! Finding the records that extend a root, on whichever of its SSDs are here.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::bases;
use crate::crypto::MasterKey;
use crate::disk::{BLOCK, Drive, Lane, names};
use crate::store::commit::journal::Replay;
use crate::store::context::Context;
use crate::store::format::journal::{Record, SSD_JOURNAL_BYTES_MAX, Stamp, end_mark};
use crate::store::format::recovery::SsdLogRecord;
use crate::store::members::device::read_file;

/// The places and the sequence numbers that are tried for a record which has lost its first block.
const GUESSES_MAX: usize = 8;

/// `None` if no SSD that is here has the log.
pub fn replay(cx: &Context, log: &SsdLogRecord) -> Option<Replay> {
    let members = cx.members.view();
    let present = log.holders.iter().filter_map(|&id| members.drive(members.index_of(id)?));
    let (drives, sequences): (Vec<&Drive>, Vec<u64>) =
        present.filter_map(|drive| Some((drive, bases::newest(drive, log.id)?))).unzip();
    let (newest, mut records, mut next) = (sequences.into_iter().max()?, Vec::new(), log.first);
    if newest >= log.first
        && let Some(base) = bases::read(cx, &drives, (log.id, newest)).filter(|base| base.first == log.first)
    {
        records.push(base.record);
        next = newest + 1;
    }
    let (mut found, id, mark, mut has_log) = (BTreeMap::new(), log.id, end_mark(), false);
    for drive in &drives {
        let request = drive.submit(Lane::Read, |drive, dir| {
            let len = dir.length(names::JOURNAL)?.min(SSD_JOURNAL_BYTES_MAX as u64) as usize;
            read_file(drive, dir, names::JOURNAL, len / BLOCK * BLOCK)
        });
        match request.wait() {
            Ok(journal) => {
                scan(journal, members.key(), id, next, &mut found);
                has_log |= journal.chunks(BLOCK).any(|block| block == &mark[..BLOCK]);
            }
            // It must not count as an SSD that has no records.
            Err(fault) => drive.fail(fault.clone()),
        }
    }
    while let Some(record) = found.remove(&next) {
        records.push(record);
        next += 1;
    }
    // Each is written only once the one before is safe, so any that follows a gap shows that a record is lost.
    let later = found.len() as u64 + u64::from(newest >= next);
    has_log.then(|| Replay { records, lost: later + u64::from(!found.is_empty()) })
}

/// Adds the log's records from `first` on.
fn scan(journal: &[u8], key: Option<&MasterKey>, log: u64, first: u64, found: &mut BTreeMap<u64, Record>) {
    let (mut ends, mut successors, mut at) =
        (BTreeSet::from([0, journal.len() / BLOCK / 2 * BLOCK]), BTreeSet::from([first]), 0);
    let mut seen = BTreeSet::new();
    while at < journal.len() {
        let (rest, mut len) = (&journal[at..], BLOCK);
        if let Some(sequence) = Stamp::claimed_in(log, rest) {
            let stamp = Stamp::in_log(log, sequence);
            let is_wanted = sequence >= first && !found.contains_key(&sequence);
            if let Some((record, after)) =
                is_wanted.then(|| stamp.decode(rest, key).or_else(|| stamp.rebuild(rest, key))).flatten()
            {
                found.insert(sequence, record);
                len = after.offset;
            }
            ends.remove(&at);
            ends.extend(stamp.claimed_end(rest).map(|end| at + end).filter(|&end| end < journal.len()));
            seen.insert(sequence);
            successors.insert(sequence + 1);
        }
        at += len;
    }
    let missing = successors.range(first..).filter(|sequence| !seen.contains(sequence)).take(GUESSES_MAX);
    for (&sequence, &at) in missing.cartesian_product(ends.iter().take(GUESSES_MAX)) {
        found.extend(Stamp::in_log(log, sequence).rebuild(&journal[at..], key).map(|(record, _)| (sequence, record)));
    }
}
