//! A set of offsets that knows its size, and stays small by growing coarser.

use std::ops::Range;

use rangemap::RangeSet;

use crate::ranges::length;

const RANGES_MAX: usize = 1 << 16;

/// It may come to hold more offsets than were put in, and never fewer.
#[derive(Clone, Default)]
pub struct Ranges {
    set: RangeSet<u64>,
    bytes: u64,
}

impl Ranges {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn as_set(&self) -> &RangeSet<u64> {
        &self.set
    }

    /// The parts of these offsets that it has.
    pub fn within(&self, offsets: &Range<u64>) -> Vec<Range<u64>> {
        let clip = |range: &Range<u64>| range.start.max(offsets.start)..range.end.min(offsets.end);
        self.set.overlapping(offsets).map(clip).filter(|part| !part.is_empty()).collect()
    }

    /// How many bytes adding these offsets would add.
    pub fn lacks(&self, offsets: &Range<u64>) -> u64 {
        offsets.end.saturating_sub(offsets.start) - length(self.within(offsets))
    }

    pub fn add(&mut self, offsets: Range<u64>) {
        if !offsets.is_empty() {
            self.bytes += self.lacks(&offsets);
            self.set.insert(offsets);
            self.coarsen();
        }
    }

    /// Returns the parts that were there.
    pub fn remove(&mut self, offsets: &Range<u64>) -> Vec<Range<u64>> {
        let parts = self.within(offsets);
        if !parts.is_empty() {
            self.bytes -= length(&parts);
            self.set.remove(offsets.clone());
            self.coarsen();
        }
        parts
    }

    /// Fills the smaller half of the gaps.
    fn coarsen(&mut self) {
        if self.set.len() > RANGES_MAX {
            let mut gaps = Vec::from_iter(self.set.iter().zip(self.set.iter().skip(1)).map(|(a, b)| a.end..b.start));
            gaps.sort_by_key(|gap| gap.end - gap.start);
            gaps.truncate(RANGES_MAX / 2);
            self.bytes += length(&gaps);
            self.set.extend(gaps);
        }
    }
}

#[test]
fn many_ranges_become_fewer_and_lose_no_offset() {
    let (mut ranges, starts) = (Ranges::default(), (0..3 * RANGES_MAX as u64).map(|index| index * index));
    starts.clone().for_each(|start| ranges.add(start..start + 1));
    assert!(ranges.set.len() <= RANGES_MAX && starts.clone().all(|start| ranges.set.contains(&start)));
    assert_eq!(ranges.bytes(), length(ranges.set.iter()));
    let removed = length(ranges.remove(&(0..u64::MAX)));
    assert!(removed < starts.max().unwrap() && ranges.bytes() == 0);
}
