//! The ring of roots on each disk.
//!
//! Each entry goes to the next of four positions, so a torn write spares the one before. It is
//! written twice there, so that rot does not turn the disk's clock back.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::features::Features;
use super::root::Root;
use crate::disk::BLOCK;
use crate::disk::label::{DiskId, Label};
use crate::disk::record::{self, Magic, Unusable};
use crate::store::ids::MountEpoch;

const MAGIC: Magic = *b"BLRCFS-R";
const ENTRIES: u64 = 4;
const ENTRY_BYTES_MAX: usize = 128 << 10;
pub const ROOTS_BYTES: usize = BLOCK + ENTRIES as usize * ENTRY_BYTES_MAX;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RingEntry {
    pub disk: DiskId,
    /// Counts this disk's entries. The highest is the one in force.
    pub serial: u64,
    /// The highest epoch that a mount has announced to this disk.
    pub promised: MountEpoch,
    pub root: Option<Arc<Root>>,
}

impl RingEntry {
    pub fn none(disk: DiskId) -> RingEntry {
        RingEntry { disk, serial: 0, promised: MountEpoch(0), root: None }
    }

    /// The entry in force in the bytes of a `roots` file, and how many copies of it are sound.
    pub fn newest(label: &Label, roots: &[u8]) -> Result<(RingEntry, usize), Unusable> {
        let mut copies = Vec::new();
        for at in (BLOCK..roots.len()).step_by(BLOCK) {
            let Some((version, body, _)) = record::open(&MAGIC, &roots[at..]) else { continue };
            let (features, body) = split_features(version, body).ok_or(Unusable::Newer(version))?;
            if let Ok((disk, serial)) = postcard::from_bytes::<(DiskId, u64)>(body)
                && disk == label.disk
            {
                copies.push((serial, features, body));
            }
        }
        copies.sort_by_key(|(serial, ..)| std::cmp::Reverse(*serial));
        let usable = |copy @ &(_, features, body): &(u64, Features, &[u8])| {
            let mut entry: RingEntry = postcard::from_bytes(body).ok()?;
            entry.root.iter_mut().for_each(|root| Arc::make_mut(root).features = features);
            let is_sane = entry.serial.max(entry.promised.0) < 1 << 62
                && entry.root.as_ref().is_none_or(|root| root.volume == label.volume && root.is_sane());
            is_sane.then(|| (entry, copies.iter().filter(|&other| other == copy).count()))
        };
        Ok(copies.iter().find_map(usable).unwrap_or((RingEntry::none(label.disk), 0)))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut copy = match self.root.as_ref().map(|root| root.features).filter(|features| !features.is_empty()) {
            Some(features) => record::seal_as(features.format_version(), &MAGIC, &(features.bits(), self)),
            None => record::seal(&MAGIC, self),
        };
        copy.resize(copy.len().next_multiple_of(BLOCK), 0);
        assert!(2 * copy.len() <= ENTRY_BYTES_MAX, "every part of a root is bounded");
        copy.repeat(2)
    }

    /// Where it goes in the file.
    pub fn offset(&self) -> u64 {
        BLOCK as u64 + self.serial % ENTRIES * ENTRY_BYTES_MAX as u64
    }
}

/// From format 2 an entry starts with the features of its root. `None` if any is unknown, or the version is.
fn split_features(version: u32, body: &[u8]) -> Option<(Features, &[u8])> {
    let (bits, rest) =
        if version == record::FORMAT_VERSION { (0, body) } else { postcard::take_from_bytes(body).ok()? };
    Features::from_bits(bits).filter(|features| features.format_version() == version).map(|features| (features, rest))
}
