//! Where in an SSD's journal file the next record goes. No record is written over while a mount could need it.

use std::collections::VecDeque;

struct Entry {
    sequence: u64,
    start: usize,
    len: usize,
    data_bytes: usize,
}

pub struct Ring {
    pub len: usize,
    /// Oldest first.
    needed: VecDeque<Entry>,
    head: usize,
    /// The lengths of those records, and the file data in them.
    pub used: usize,
    pub data_bytes: usize,
}

impl Ring {
    pub fn new(len: usize) -> Ring {
        Ring { len, needed: VecDeque::new(), head: 0, used: 0, data_bytes: 0 }
    }

    /// Returns the record's offset, if it fits.
    pub fn add(&mut self, sequence: u64, len: usize, data_bytes: usize) -> Option<usize> {
        let start = match self.needed.front().map(|oldest| oldest.start) {
            Some(tail) if self.head <= tail => Some(self.head).filter(|head| head + len <= tail),
            _ if self.head + len <= self.len => Some(self.head),
            tail => Some(0).filter(|_| len <= tail.unwrap_or(self.len)),
        }?;
        self.needed.push_back(Entry { sequence, start, len, data_bytes });
        (self.head, self.used, self.data_bytes) = (start + len, self.used + len, self.data_bytes + data_bytes);
        Some(start)
    }

    pub fn release_before(&mut self, sequence: u64) {
        while let Some(entry) = self.needed.pop_front_if(|oldest| oldest.sequence < sequence) {
            (self.used, self.data_bytes) = (self.used - entry.len, self.data_bytes - entry.data_bytes);
        }
    }
}

#[test]
fn no_record_that_is_needed_is_written_over() {
    for seed in 0..200 {
        let (mut rng, mut ring, mut added) = (fastrand::Rng::with_seed(seed), Ring::new(40), 0);
        for sequence in 0..300u64 {
            let (len, was_empty) = (rng.usize(1..12), ring.used == 0);
            let start = ring.add(sequence, len, 0);
            assert!(start.is_some() || !was_empty, "seed {seed}");
            added += usize::from(start.is_some());
            let mut blocks = Vec::from_iter(ring.needed.iter().flat_map(|it| it.start..it.start + it.len));
            blocks.sort_unstable();
            blocks.dedup();
            assert!(blocks.len() == ring.used && blocks.last() < Some(&ring.len), "seed {seed}");
            ring.release_before(sequence.saturating_sub(rng.u64(..20)));
        }
        assert!(added > 100, "seed {seed}");
    }
}
