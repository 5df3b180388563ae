//! Small records that the volume keeps for itself. None does harm when it is out of date or lost.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::files::Files;
use crate::catalog::{Need, Tables};
use crate::disk::record;

/// Each is its key.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Note {
    Drives = b'd',
    /// What is still to be defragmented.
    Defrag = b'f',
    /// All that the rebuild under way has had to do.
    Rebuild = b'g',
    /// The last scrub could not check everything.
    FailedScrub = b'e',
}

impl Files {
    /// `None` too if it cannot be read.
    pub fn note<T: DeserializeOwned>(&self, note: Note) -> Option<T> {
        record::decode(&self.catalog.view(|view| view.get(&[note as u8])).ok()??)
    }

    /// It is durable with the next commit.
    pub fn save_note(&self, note: Note, value: Option<&impl Serialize>) -> crate::error::Result<()> {
        self.catalog.change(Need::Housekeeping, |txn| {
            match value {
                Some(value) => txn.put(&[note as u8], record::encode(value)),
                None => txn.delete(&[note as u8]),
            }
            Ok(())
        })
    }
}
