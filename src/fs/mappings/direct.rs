//! Keeping a direct write from being undone by a mapping of the same page.
//!
//! The kernel drops the cached pages of a direct write before it, and again after it. A fault in between may
//! read the old bytes, and if its program stores to any other byte of that page, the second drop writes them back.
//! So a write-back leaves out what a direct write has changed since the page was read.

use std::ops::Range;

use rangemap::RangeSet;

/// Of one file.
#[derive(Default)]
pub struct DirectWrites {
    under_way: Vec<Range<u64>>,
    /// What the last system call wrote, less what the kernel has been given since. The kernel lets one caller write
    /// at a time, so the pages of earlier calls have been dropped.
    written: RangeSet<u64>,
    end: u64,
}

impl DirectWrites {
    pub fn begin(&mut self, offsets: Range<u64>) {
        // A large call comes as several requests, each where the last ended.
        if offsets.start != self.end {
            self.written.clear();
        }
        self.end = offsets.end;
        self.under_way.push(offsets);
    }

    /// It has written its first `bytes`.
    pub fn end(&mut self, offsets: &Range<u64>, bytes: u64) {
        self.under_way.retain(|other| other != offsets);
        self.written.extend(Some(offsets.start..offsets.start + bytes).filter(|part| !part.is_empty()));
    }

    /// Whatever the kernel has at these offsets is current from now on, but for writes that are under way.
    pub fn note_refreshed(&mut self, offsets: Range<u64>) {
        if !offsets.is_empty() {
            self.written.remove(offsets);
        }
    }

    /// The parts of a write-back that cannot be out of date.
    pub fn current_in(&self, offsets: &Range<u64>) -> Vec<Range<u64>> {
        let newer = self.written.overlapping(offsets).chain(&self.under_way).filter(|part| !part.is_empty());
        RangeSet::from_iter(newer.cloned()).gaps(offsets).collect()
    }
}
