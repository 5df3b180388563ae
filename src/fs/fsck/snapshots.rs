//! What a salvage does for snapshots, after records were lost with a page of the catalog.
//!
//! A snapshot cannot be repaired, since it may have read any lost record, live or saved. It notes the gaps
//! instead, and gives errors there, rather than a later state of a file or a directory that lacks entries.

use std::ops::Range;

use crate::catalog::{self, Gaps, Tables, Txn};
use crate::disk::record::encode;
use crate::error::Result;
use crate::fs::records::history::addresses_in;
use crate::fs::records::keys::{FOLDERS, INODES, PREFIX_BYTES, each_record};
use crate::fs::records::snapshot::{self, INDEX, NAMES, SAVED, SNAPSHOTS, SWEEPS, Sweep, TALLY, Tally};
use crate::fs::records::{Epoch, Snapshot, folders};
use crate::status::AffectedFile;
use crate::text::escape;

/// Past this many, the last is stretched over the rest.
const GAPS_MAX: usize = 64;
/// Deleted snapshots may have had any epoch up to one that was lost.
const EPOCHS_SKIPPED: u64 = 1 << 14;

/// The addresses of every saved extent.
pub fn saved_extents(txn: &mut Txn) -> Result<Vec<Range<u64>>> {
    let mut extents = Vec::new();
    each_record(txn, SAVED, |_, saved, value| -> Result<()> {
        let value: Option<Vec<u8>> = catalog::decode(value)?;
        extents.extend(addresses_in(&snapshot::split_saved(saved)?.0, value.as_deref())?);
        Ok(())
    })?;
    Ok(extents)
}

/// Makes later snapshots take epochs well beyond `issued`, since the numbers of their inodes hold the epoch.
pub fn skip_epochs(txn: &mut Txn, issued: u64) -> Result<()> {
    let tally = catalog::load::<Tally>(txn, TALLY)?.unwrap_or_default();
    let last_epoch = Epoch(tally.last_epoch.0.max(issued).saturating_add(EPOCHS_SKIPPED)).min(Epoch::NOW.previous());
    txn.put(TALLY, encode(&Tally { last_epoch, ..tally }));
    Ok(())
}

/// The live keys whose own values, or saved ones, may be among those lost.
fn doubtful_keys(gaps: &Gaps) -> Gaps {
    let mut keys = Gaps::new();
    for range in [INODES, SAVED] {
        for gap in gaps.overlapping(&(range[0].to_vec()..range[1].to_vec())) {
            // A bound may be any string, and one of a saved key ends in an epoch. Whole tags are safe.
            let tag_of = |bound: &[u8]| Some([INODES[0], bound.strip_prefix(range[0])?].concat());
            let length = if range == SAVED { PREFIX_BYTES } else { usize::MAX };
            let cut = |bound: &[u8]| tag_of(bound).map(|key| key[..key.len().min(length)].to_vec());
            let end = cut(&gap.end).map(|end| if range == SAVED { [&end[..], &[0xff; 257]].concat() } else { end });
            let gap = cut(&gap.start).unwrap_or(INODES[0].into())..end.unwrap_or(INODES[1].into());
            keys.extend((!gap.is_empty()).then_some(gap));
        }
    }
    keys
}

/// Returns the snapshots that are affected.
pub fn repair(txn: &mut Txn, gaps: &Gaps) -> Result<Vec<AffectedFile>> {
    let is_hit = |range: [&[u8]; 2]| gaps.overlaps(&(range[0].to_vec()..range[1].to_vec()));
    let (mut snapshots, tally) = (Snapshot::from(txn, Epoch(0), usize::MAX)?, catalog::load::<Tally>(txn, TALLY)?);
    if tally.is_none() && txn.scan(SNAPSHOTS[0], FOLDERS[1], 1)?.is_empty() {
        return Ok(Vec::new());
    }
    let (doubtful, mut affected) = (doubtful_keys(gaps), Vec::new());
    let mut note = |name: &[u8], lost: &str| {
        affected.push(AffectedFile { path: format!("/.blrcfs/snapshots/{}", escape(name)), lost: lost.into() })
    };
    each_record(txn, NAMES, |txn, key, _| -> Result<()> {
        if Snapshot::named(txn, &key[1..])?.is_none() {
            note(&key[1..], "the whole snapshot");
            txn.delete(key);
        }
        Ok(())
    })?;
    for snapshot in &mut snapshots {
        let mut all = doubtful.clone();
        all.extend(snapshot.gaps.drain(..).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()));
        snapshot.gaps = all.into_iter().map(|gap| (gap.start, gap.end)).collect();
        if let Some((_, end)) = snapshot.gaps.split_off(snapshot.gaps.len().min(GAPS_MAX)).pop() {
            snapshot.gaps[GAPS_MAX - 1].1 = end;
        }
        snapshot.save(txn);
        if !doubtful.is_empty() && !snapshot.is_lingering() {
            note(&snapshot.name, "perhaps some of its files, which give errors");
        }
    }
    if folders::repair(txn, gaps)? {
        note(b"", "any owner, permissions or ACLs that it was given, so it is closed to other users");
    }
    let mut last_epoch = snapshots.last().map(|last| last.epoch).unwrap_or_default();
    each_record(txn, SAVED, |txn, saved, _| -> Result<()> {
        let (key, epoch) = snapshot::split_saved(saved)?;
        last_epoch = last_epoch.max(epoch);
        let index = snapshot::index_key(&key, epoch);
        gaps.contains(&index).then(|| txn.put(&index, Vec::new()));
        Ok(())
    })?;
    let last_epoch = tally.map_or(Epoch(last_epoch.0 + EPOCHS_SKIPPED), |tally| tally.last_epoch);
    if is_hit(SNAPSHOTS) || is_hit(SWEEPS) {
        txn.put(&Epoch(0).key(SWEEPS), encode(&Sweep { from: INDEX[0].into(), until: last_epoch.next() }));
    }
    let count = snapshots.iter().filter(|snapshot| !snapshot.is_lingering()).count() as u32;
    txn.put(TALLY, encode(&Tally { last_epoch, count, changed: txn.now().into() }));
    Ok(affected)
}
