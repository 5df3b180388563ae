//! Sums over ranges of offsets or addresses.

use std::borrow::Borrow;
use std::ops::Range;

pub fn length(ranges: impl IntoIterator<Item: Borrow<Range<u64>>>) -> u64 {
    ranges.into_iter().map(|range| range.borrow().end - range.borrow().start).sum()
}
