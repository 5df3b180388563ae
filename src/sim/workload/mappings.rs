//! Shared mappings, with the workload in the kernel's part. A page that it has been allowed to cache can be
//! stored to at any later time, and that store must be kept.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Workload;
use crate::fs::{Caching, Fs, Ino, PageCache, Result};

const PAGE: usize = 4096;
const FILES_MAX: usize = 3;

/// The numbers of a file's cached pages.
pub type Pages = BTreeSet<usize>;

impl Workload {
    pub(super) fn use_mappings(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let live = &self.timeline.now().0;
        self.mapped
            .extract_if(.., |file, _| !live.contains_key(file))
            .for_each(|(file, _)| fs.mappings.release_mappable(file));
        match (self.rng.u8(..16), self.rng.choice(self.mapped.keys()).copied()) {
            (2..7, Some(mapped)) => self.fault(fs, mapped),
            (7..16, Some(mapped)) => self.store(fs, mapped),
            (_, Some(mapped)) if self.mapped.len() == FILES_MAX || self.mapped.contains_key(&file) => {
                log::debug!("unmap {mapped:?}");
                self.mapped.remove(&mapped);
                fs.mappings.release_mappable(mapped);
                Ok(())
            }
            _ => self.map(fs, file),
        }
    }

    fn map(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        fs.mappings.set_page_cache(PageCache { bytes_max: 1 << 30, maps_direct: self.rng.bool() });
        let (_, caching) = fs.mappings.open_mappable(file, false)?;
        log::debug!("map {file:?}: {caching:?}");
        let cached = if caching == Caching::Keep { self.size_of(file).div_ceil(PAGE) } else { 0 };
        self.mapped.insert(file, (0..cached).collect());
        self.fault(fs, file)
    }

    fn fault(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let part = self.part_of(self.size_of(file));
        let pages = part.start / PAGE..part.end.div_ceil(PAGE);
        let bytes = pages.start * PAGE..pages.end * PAGE;
        log::debug!("fault {bytes:?} of {file:?}");
        // A limit counts all the holes that the kernel has cached, of this file and of the others.
        let others = self.mapped.iter().filter(|(other, _)| **other != file).map(|(_, pages)| pages.len() * PAGE);
        let size = self.size_of(file) + PAGE + others.sum::<usize>();
        self.limited(fs, size as u64, |it| {
            it.within_room(fs, bytes.len() as u64, || {
                fs.mappings.admit_to_cache(file, bytes.start as u64..bytes.end as u64)
            })
        })?;
        self.mapped.entry(file).or_default().extend(pages);
        Ok(())
    }

    /// Dirties a run of cached pages, and writes it back.
    fn store(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let cached = &self.mapped[&file];
        let Some(&first) = self.rng.choice(cached) else { return Ok(()) };
        let count = (first..).take_while(|page| cached.contains(page)).take(self.rng.usize(1..=256)).count();
        let range = first * PAGE..self.size_of(file).min((first + count) * PAGE);
        if range.is_empty() {
            return Ok(());
        }
        log::debug!("write back {range:?} of {file:?}");
        let mut bytes = vec![0; range.len()];
        self.rng.fill(&mut bytes);
        assert_eq!(self.within_room(fs, 0, || fs.writer.write_back(file, range.start as u64, &bytes))?, bytes.len());
        self.timeline.step().edit(file).write(range.start, &bytes);
        self.note_written(file, range);
        self.write_backs += 1;
        Ok(())
    }

    /// A write leaves its whole pages in the cache.
    pub(super) fn cache_written(&mut self, file: Ino, range: &Range<usize>) {
        self.mapped.entry(file).and_modify(|pages| pages.extend(range.start.div_ceil(PAGE)..range.end / PAGE));
    }

    /// The kernel drops the whole pages of a range that is punched, cut off or copied over.
    pub(super) fn drop_cached(&mut self, file: Ino, range: &Range<usize>) {
        let dropped = range.start.div_ceil(PAGE)..range.end / PAGE;
        self.mapped.entry(file).and_modify(|pages| pages.retain(|page| !dropped.contains(page)));
    }

    /// The most that stores could need if every file were shared.
    pub(super) fn mapped_bytes(&self) -> u64 {
        let nodes = self.mapped.keys().filter_map(|file| self.timeline.now().0.get(file));
        nodes.map(|node| (node.bytes.len() + PAGE) as u64).sum()
    }
}
