//! Telling how a file lies on the disks, and laying it out again.
//!
//! A window of the file is read and stored anew, and each extent is swapped only if it still has the
//! address that was read. Addresses are never reused, so that test cannot pass after a write. The inode is
//! not touched, and so no time changes. Data that other files or snapshots share is left alone, since a copy
//! would take more room.

use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;
use rangemap::RangeSet;

use super::read::{Pieces, locate};
use super::scattered::ScatteredFiles;
use crate::catalog;
use crate::catalog::{Catalog, Located, Need, Spread, StreamId, Tables, Txn, Urge, View, WRITE_BYTES_MAX};
use crate::fs::files::Files;
use crate::fs::records::extent_map::BATCH_EXTENTS;
use crate::fs::records::{Epoch, Extent, Holder, Ino, Inode, Result, extent_map, reservations};
use crate::locks::{Mutex, MutexGuard};
use crate::status::Whereabouts;
use crate::store::{DiskIndex, DiskSet, Element, Segment};

const WINDOW_BYTES_MAX: u64 = 16 << 20;
const WINDOW_EXTENTS_MAX: usize = 8192;
/// Places this short cost more in records than in seeks.
const PLACE_BYTES_MIN: u64 = 32 << 10;

/// How scattered a window must be before it is worth writing again.
#[derive(Clone, Copy)]
pub enum Standard {
    /// Reading it takes a hard disk far longer in seeks than in reading.
    Lenient,
    Strict,
}

/// Part of a file, as it was at one moment.
#[derive(Default)]
pub struct Window {
    ino: Ino,
    /// Where the next one starts.
    pub end: u64,
    pub stored_bytes: u64,
    /// What is not shared, in parts that each fit one change.
    parts: Pieces,
    /// How all of it lies, if some is shared.
    spread: Spread,
    /// What a rewrite has had to leave.
    pub unreadable_bytes: u64,
}

impl Standard {
    fn is_missed_by(self, spread: &Spread, bytes: u64) -> bool {
        let (spare, fragment_bytes) = match self {
            Standard::Lenient => (8, 512 << 10),
            Standard::Strict => (2, 4 << 20),
        };
        spread.fragments > spare + bytes / fragment_bytes || spread.places > 64 + bytes / PLACE_BYTES_MIN
    }
}

impl Window {
    /// The bytes that [`Defragmenter::rewrite`] would write.
    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|(part, _)| part.length).sum()
    }

    /// Where those bytes start.
    pub fn start(&self) -> u64 {
        self.parts.first().map_or(self.end, |(part, _)| part.offset)
    }

    /// Leaves what has not been rewritten to the next window.
    pub fn cut_short(&mut self) {
        self.end = self.start();
        self.parts.clear();
    }

    /// Never if part of it is packed, since a rewrite would stripe that.
    pub fn is_scattered(&self, standard: Standard) -> bool {
        if self.parts.iter().any(|(_, located)| !located.packed_disks().is_empty()) {
            return false;
        }
        let mut spread = Spread::default();
        self.parts.iter().for_each(|(_, located)| spread.add(located));
        standard.is_missed_by(&spread, self.bytes())
    }

    /// The shared bytes that would be worth writing again. Ask before a rewrite.
    pub fn scattered_shared_bytes(&self) -> u64 {
        let is_scattered = Standard::Strict.is_missed_by(&self.spread, self.stored_bytes);
        if is_scattered { self.stored_bytes.saturating_sub(self.bytes()) } else { 0 }
    }
}

/// The parts of the extent that no other shares.
fn unshared(tables: &impl Tables, extent: Extent) -> Result<Vec<Extent>> {
    let (mut parts, mut from) = (Vec::new(), extent.address);
    let end = extent.addresses().end;
    for shared in catalog::shared(tables, extent.addresses())?.into_iter().chain(Some(end..end)) {
        let offset = extent.offset + (from - extent.address);
        parts.extend((from < shared.start).then(|| Extent { offset, address: from, length: shared.start - from }));
        from = shared.end;
    }
    Ok(parts)
}

/// Part of a file's data that lies in one place.
pub struct FileRun<'a> {
    pub addresses: Range<u64>,
    /// `None` while it is in memory.
    pub segment: Option<&'a Segment>,
    /// Set if that segment is packed.
    pub disk: Option<DiskIndex>,
    /// Another file has it too, or this one has it twice.
    pub is_shared: bool,
}

/// Tells how files lie on the disks, and writes them again in order.
pub struct Defragmenter {
    catalog: Arc<Catalog>,
    files: Arc<Files>,
    pub(super) scattered: Arc<Mutex<ScatteredFiles>>,
}

impl Defragmenter {
    pub(in crate::fs) fn new(files: &Arc<Files>) -> Defragmenter {
        Defragmenter { catalog: files.catalog.clone(), files: files.clone(), scattered: Arc::default() }
    }

    pub fn scattered(&self) -> MutexGuard<'_, ScatteredFiles> {
        self.scattered.lock()
    }

    /// Shows `visit` the file's data in order, except what is known to be unreadable.
    pub fn each_run(&self, ino: Ino, mut visit: impl FnMut(FileRun)) -> Result<()> {
        let (mut rest, heap) = (0..u64::MAX, &self.catalog.heap);
        loop {
            let (pieces, shared) = self.files.view(|view| -> Result<_> {
                let (pieces, mut shared) =
                    (locate(view, &Inode::load_file(view, ino)?, &rest, BATCH_EXTENTS)?, RangeSet::new());
                for (extent, _) in pieces.iter().filter(|_| self.catalog.is_any_data_shared()) {
                    shared.extend(catalog::shared_by_files(view.tables, extent.addresses())?);
                }
                Ok((pieces, shared))
            })?;
            let Some((last, _)) = pieces.last() else { return Ok(()) };
            rest.start = last.end();
            for (addresses, span) in pieces.iter().flat_map(|(_, located)| located.runs()) {
                let (segment, disk) = (span.map(|span| span.segment()), span.and_then(|span| span.sole_disk()));
                for addresses in RangeSet::from_iter(heap.unreadable(addresses.clone(), false)?).gaps(&addresses) {
                    visit(FileRun { is_shared: shared.overlaps(&addresses), addresses, segment, disk });
                }
            }
        }
    }

    /// The window that holds the file's first data from this offset on, or `None` if there is none, or no
    /// such file any more.
    pub fn window(&self, ino: Ino, from: u64) -> Result<Option<Window>> {
        let size = (self.catalog.store.mount_options().cache_bytes / 16).min(WINDOW_BYTES_MAX);
        let find = |view: &View| {
            let file = Inode::load_file(view, ino)?;
            let first = extent_map::overlapping(view, &file, &(from..u64::MAX), 1)?.pop().filter(|_| file.links > 0);
            let Some(start) = first.map(|first| first.offset.max(from)) else { return Ok(None) };
            let offsets = start..(start / size + 1) * size;
            let found = extent_map::overlapping(view, &file, &offsets, WINDOW_EXTENTS_MAX)?;
            let end = found.get(WINDOW_EXTENTS_MAX - 1).map_or(offsets.end, |last| last.end().min(offsets.end));
            let mut window = Window { ino, end, ..Window::default() };
            let holder = Holder::of(view, ino, Epoch::NOW)?;
            for (start, extent) in found.iter().map(|extent| (extent.offset, extent.clip(&offsets))) {
                window.stored_bytes += extent.length;
                if holder.map_or(Ok(false), |holder| holder.shares(view, start))? {
                    continue;
                }
                for part in if self.catalog.is_any_data_shared() { unshared(view, extent)? } else { vec![extent] } {
                    for offset in (part.offset..part.end()).step_by(WRITE_BYTES_MAX) {
                        let part = part.clip(&(offset..offset + WRITE_BYTES_MAX as u64));
                        window.parts.push((part, view.locate(part.addresses())?));
                    }
                }
            }
            if window.bytes() < window.stored_bytes {
                for extent in &found {
                    window.spread.add(&view.locate(extent.clip(&offsets).addresses())?);
                }
            }
            Ok(Some(window))
        };
        match self.catalog.view(find) {
            Err(Errno::ESTALE | Errno::EISDIR | Errno::EINVAL) => Ok(None),
            found => found,
        }
    }

    /// Stores the window's data again, in order. What cannot be read stays where it is. After an error the
    /// window has what is left.
    pub fn rewrite(&self, Window { ino, parts, unreadable_bytes, .. }: &mut Window) -> crate::error::Result<()> {
        self.catalog.heap.prefetch(parts.iter().map(|(_, located)| located), Urge::Soon);
        while !parts.is_empty() {
            let mut bytes = 0;
            let fits = |(part, _): &&(Extent, Located)| {
                bytes += part.length;
                bytes <= WRITE_BYTES_MAX as u64
            };
            let count = parts.iter().take(BATCH_EXTENTS).take_while(fits).count();
            let read = |(part, located): &(Extent, Located)| {
                let mut data = vec![0; part.length as usize];
                self.catalog.heap.read(located, &mut data).ok().map(|()| (*part, data))
            };
            let copies = Vec::from_iter(parts[..count].iter().filter_map(read));
            let swapped =
                self.files.transact(Need::Rewrite, &|| false, |txn| swap(txn, *ino, &copies).map_err(Refusal::File));
            let done_bytes = match swapped {
                Err(Refusal::Volume(error)) => return Err(error),
                Ok(()) | Err(Refusal::File(Errno::ESTALE)) => copies.iter().map(|(part, _)| part.length).sum(),
                Err(Refusal::File(errno)) => {
                    log::debug!("part of inode {} stays as it lies: {errno}", ino.0);
                    0
                }
            };
            *unreadable_bytes += parts.drain(..count).map(|(part, _)| part.length).sum::<u64>() - done_bytes;
        }
        Ok(())
    }

    /// Where the file's data lies. Any that has yet to reach the disks is saved first.
    pub fn whereabouts(&self, ino: Ino) -> Result<Whereabouts> {
        let (mut spread, mut disks) = self.survey_layout(ino)?;
        if spread.is_partly_in_memory && self.catalog.committer.commit_changes().is_ok() {
            (spread, disks) = self.survey_layout(ino)?;
        }
        Ok(Whereabouts { disks: disks.iter().map(Element::get).collect(), extents: spread.fragments })
    }

    fn survey_layout(&self, ino: Ino) -> Result<(Spread, DiskSet)> {
        let (mut spread, mut disks, mut rest) = (Spread::default(), DiskSet::EMPTY, 0..u64::MAX);
        let next = |rest: &Range<u64>| {
            self.files.view(|view| locate(view, &Inode::load_file(view, ino)?, rest, BATCH_EXTENTS))
        };
        while let pieces = next(&rest)?
            && let Some((last, _)) = pieces.last()
        {
            rest.start = last.end();
            for (_, located) in &pieces {
                spread.add(located);
                disks |= self.catalog.heap.disks_for(located);
            }
        }
        Ok((spread, disks))
    }
}

/// Trouble with one file must not end the work on others.
#[derive(PartialEq)]
enum Refusal {
    Volume(crate::error::Error),
    File(Errno),
}

impl From<crate::error::Error> for Refusal {
    fn from(error: crate::error::Error) -> Refusal {
        Refusal::Volume(error)
    }
}

/// Gives each part its copy, unless it has changed or been shared since it was read.
fn swap<'a>(txn: &mut Txn<'a>, ino: Ino, copies: &'a [(Extent, Vec<u8>)]) -> Result<()> {
    let mut file = Inode::load_file(txn, ino)?;
    for (part, data) in copies {
        let offsets = part.offset..part.end();
        let Some(now) = extent_map::overlapping(txn, &file, &offsets, 1)?.pop() else { continue };
        if now.clip(&offsets) == *part && reservations::exclusive(txn, &file, &offsets)?.iter().eq([&offsets]) {
            extent_map::punch(txn, &mut file, &offsets)?;
            let address = txn.add_data(StreamId::REWRITES, data);
            extent_map::insert(txn, &mut file, Extent { address, ..*part })?;
        }
    }
    Ok(())
}
