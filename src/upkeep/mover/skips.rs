//! What a defrag leaves as it lies, and why.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::{Fs, Ino};
use crate::status::{SkipReason, Skipped};

const PATHS_MAX: usize = 10;

#[derive(Default)]
pub struct Skips(BTreeMap<SkipReason, Tally>);

#[derive(Default)]
struct Tally {
    bytes: u64,
    files: u64,
    first: BTreeSet<Ino>,
    last: Option<Ino>,
}

impl Skips {
    /// The parts of one file must be noted in a row. No file is given where it is not known which.
    pub fn note(&mut self, reason: SkipReason, file: Option<Ino>, bytes: u64) {
        if bytes == 0 && reason != SkipReason::Unreadable {
            return;
        }
        let tally = self.0.entry(reason).or_default();
        tally.bytes = tally.bytes.saturating_add(bytes);
        if file.is_some() && file != tally.last {
            tally.files += 1;
            tally.last = file;
        }
        tally.first.extend(file.filter(|_| tally.first.len() < PATHS_MAX));
    }

    pub fn report(&self, fs: &Fs) -> Vec<Skipped> {
        let describe = |(&reason, tally): (&SkipReason, &Tally)| {
            let paths = tally.first.iter().map(|&ino| fs.files.describe(ino)).collect();
            Skipped { reason, bytes: tally.bytes, files: tally.files, paths }
        };
        self.0.iter().map(describe).collect()
    }
}
