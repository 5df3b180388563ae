//! What deleting one snapshot would free.

use std::collections::BTreeMap;
use std::ops::Range;

use super::manage::Snapshots;
use crate::catalog;
use crate::catalog::Tables;
use crate::error::Result;
use crate::fs::records::history::{addresses_in, needed_by, saved_since};
use crate::fs::records::snapshot::{INDEX, has_tag, read_index};
use crate::fs::records::{Epoch, Snapshot, Tag};

const KEYS_PER_VIEW: usize = 512;

/// The data that no live file has, of an extent that only this snapshot reads, with the saved extents that
/// refer to each part.
fn held_by(tables: &impl Tables, snapshot: &Snapshot, key: &[u8], epoch: Epoch) -> Result<Vec<(Range<u64>, u64)>> {
    let is_its_alone = has_tag(key, Tag::Extent)
        && needed_by(tables, key, epoch, snapshot.epoch)? == Some(snapshot.epoch)
        && needed_by(tables, key, epoch, snapshot.epoch.previous())?.is_none();
    let value = if is_its_alone { saved_since(tables, key, epoch)?.and_then(|saved| saved.value) } else { None };
    addresses_in(key, value.as_deref())?.map_or(Ok(Vec::new()), |addresses| catalog::held(tables, addresses))
}

impl Snapshots {
    /// It takes as long as there were changes between this snapshot and the next.
    pub fn held_bytes(&self, snapshot: &Snapshot) -> Result<u64> {
        let (mut from, mut bytes) = (snapshot.epoch.key(INDEX), 0);
        // Data with several references goes only if all are this snapshot's. At each address, these say
        // by how much the count of its own changes, and how many there are in all from there on.
        let mut steps = BTreeMap::<u64, (i64, u64)>::new();
        loop {
            let (parts, next) = self.catalog.view(|view| -> Result<_> {
                let (keys, next) = read_index(view, &from, snapshot.next_epoch(view)?, KEYS_PER_VIEW)?;
                let parts = keys.iter().map(|(key, epoch)| held_by(view, snapshot, key, *epoch));
                Ok((parts.collect::<Result<Vec<_>>>()?, next))
            })?;
            if parts.is_empty() {
                break;
            }
            for (range, references) in parts.into_iter().flatten() {
                if references == 1 {
                    bytes += range.end - range.start;
                } else {
                    let start = steps.entry(range.start).or_default();
                    *start = (start.0 + 1, references);
                    steps.entry(range.end).or_default().0 -= 1;
                }
            }
            from = next;
        }
        let (mut since, mut own, mut all) = (0, 0, 0);
        for (address, (step, references)) in steps {
            bytes += if own > 0 && own as u64 == all { address - since } else { 0 };
            (since, own, all) = (address, own + step, if references > 0 { references } else { all });
        }
        Ok(bytes)
    }
}
