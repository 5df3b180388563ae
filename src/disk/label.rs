//! The label that says which disk of which volume a directory is.
//!
//! It never changes. One copy is the file `label` and the other is the first block of `roots`, so
//! damage to either does not cost the disk its identity.

use serde::{Deserialize, Serialize};

use super::record::{self, Magic, Unusable};

pub const MAGIC: Magic = *b"BLRCFS-L";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VolumeId(pub [u64; 2]);

/// Identifies a member, wherever it is plugged in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u64);

impl VolumeId {
    pub fn bytes(self) -> Vec<u8> {
        self.0.map(u64::to_le_bytes).concat()
    }
}

impl std::fmt::Display for VolumeId {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{:016x}{:016x}", self.0[0], self.0[1])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub volume: VolumeId,
    pub disk: DiskId,
    /// Always zero. The volume's features are in its roots, which can change at one stroke.
    pub features: u64,
}

impl Label {
    pub fn new(volume: VolumeId, disk: DiskId) -> Label {
        Label { volume, disk, features: 0 }
    }

    pub fn encode(&self) -> Vec<u8> {
        record::seal(&MAGIC, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Label, Unusable> {
        match record::unseal::<Label>(&MAGIC, bytes)? {
            (label, _) if label.features == 0 => Ok(label),
            _ => Err(Unusable::Newer(record::FORMAT_VERSION)),
        }
    }
}
