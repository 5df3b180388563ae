//! How much room writes would need, for those who must know before they write.

use std::ops::Range;

use super::{Fs, Ino, Inode, Result, reservations};

impl Fs {
    /// The parts of these offsets that a write would need new room for. They are few enough for one
    /// view, and count only within the file.
    pub fn unprovided(&self, ino: Ino, offsets: Range<u64>) -> Result<Vec<Range<u64>>> {
        self.view(|view| {
            let file = Inode::load_file(view, ino)?;
            let within = offsets.start..offsets.end.min(file.size);
            if within.is_empty() { Ok(Vec::new()) } else { reservations::unprovided(view, &file, &within) }
        })
    }

    /// The new room that a write to any offsets would need.
    pub(super) fn unprovided_bytes(&self, ino: Ino, mut left: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        while !left.is_empty() {
            let (gaps, end) = self.view(|view| -> Result<_> {
                let file = Inode::load_file(view, ino)?;
                let end = reservations::batch_end(view, &file, &left)?;
                Ok((reservations::unprovided(view, &file, &(left.start..end))?, end))
            })?;
            bytes += gaps.iter().map(|gap| gap.end - gap.start).sum::<u64>();
            left.start = end;
        }
        Ok(bytes)
    }

    pub fn free_bytes(&self) -> u64 {
        self.catalog.space().free
    }

    pub fn is_any_data_shared(&self) -> bool {
        self.catalog.is_any_data_shared() || self.roster.summary().0 > 0
    }

    /// Whether mappings could claim `growth` more bytes. One that is not known to store anything is
    /// given the benefit of the doubt for a little longer.
    pub fn has_room_to_map(&self, growth: u64, is_storing: bool) -> bool {
        self.catalog.admission.has_room_to_map(growth, is_storing)
    }
}
