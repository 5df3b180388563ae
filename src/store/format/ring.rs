//! The ring of roots on each disk.
//!
//! Each entry goes to the next of four positions, so a torn write spares the one before. It is
//! written twice there, so that rot does not turn the disk's clock back. The older entries lead to
//! earlier commits, which a root of format 1 or 2 does not list.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::features::Features;
use super::recovery::RecoveryRecord;
use super::root::Root;
use crate::disk::BLOCK;
use crate::disk::label::{DiskId, Label};
use crate::disk::record::{self, Magic, Unusable};
use crate::store::ids::MountEpoch;

const MAGIC: Magic = *b"BLRCFS-R";
pub const ENTRIES: u64 = 4;
pub const ENTRY_BYTES_MAX: usize = 128 << 10;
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
        Ok(RingEntry::all(label, roots)?.into_iter().next().unwrap_or((RingEntry::none(label.disk), 0)))
    }

    /// The same for every entry that is sound, newest first.
    pub fn all(label: &Label, roots: &[u8]) -> Result<Vec<(RingEntry, usize)>, Unusable> {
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
        let usable = |same: &[(u64, Features, &[u8])]| {
            let (_, features, body) = same[0];
            let (mut entry, rest): (RingEntry, _) = postcard::take_from_bytes(body).ok()?;
            if let Some(root) = entry.root.as_mut().map(Arc::make_mut) {
                root.features = features;
                let last;
                (root.recovery, last) = match features.contains(Features::RECOVERY) {
                    true => postcard::take_from_bytes(rest).ok()?,
                    false => (RecoveryRecord { parity_from: root.next_segment, ..RecoveryRecord::default() }, rest),
                };
                if features.contains(Features::ENCRYPTION) {
                    root.encryption = Some(postcard::from_bytes(last).ok()?);
                }
            }
            let is_sane = entry.serial.max(entry.promised.0) < 1 << 62
                && entry.root.as_ref().is_none_or(|root| root.volume == label.volume && root.is_sane());
            is_sane.then_some((entry, same.len()))
        };
        Ok(copies.chunk_by(|one, other| one == other).filter_map(usable).take(2 * ENTRIES as usize).collect())
    }

    /// The serial number for an entry that repeats this one's root. It takes the place of the last such
    /// repeat, so that mounts which never commit do not push every earlier root out of the ring.
    pub fn serial_of_repeat(&self, ring: &[(RingEntry, usize)]) -> u64 {
        let repeats = ring.iter().filter(|(other, _)| other.root == self.root);
        let places = Vec::from_iter(repeats.map(|(other, _)| other.serial % ENTRIES));
        (self.serial + 1..self.serial + ENTRIES)
            .find(|next| places.contains(&(next % ENTRIES)))
            .unwrap_or(self.serial + 1)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut copy = match self.root.as_ref().map(|root| (root.features.format_version(), root)) {
            None | Some((1, _)) => record::seal(&MAGIC, self),
            Some((2, root)) => record::seal_as(2, &MAGIC, &(root.features.bits(), self)),
            Some((version, root)) if let Some(encryption) = &root.encryption => {
                record::seal_as(version, &MAGIC, &(root.features.bits(), self, &root.recovery, encryption))
            }
            Some((version, root)) => record::seal_as(version, &MAGIC, &(root.features.bits(), self, &root.recovery)),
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
