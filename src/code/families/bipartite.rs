//! BG: local groups whose global checks spell each column's place in its group.

use crate::code::bits::Word;
use crate::code::construct::{Built, grouped, length, require};

pub fn bg(n: usize, r: usize) -> Built {
    require(r >= 1, "r must be at least 1")?;
    require(n.is_multiple_of(r + 1), "r + 1 must divide n")?;
    let places: Vec<Word> = (0..length(n)?).map(|column| (column % (r + 1)) as Word).collect();
    Ok(grouped(r + 1, &places))
}
