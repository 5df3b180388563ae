//! Telling how a file lies on the disks, and laying it out again.
//!
//! A window of the file is read and stored anew, and each extent is swapped only if it still has the
//! address that was read. Addresses are never reused, so that test cannot pass after a write. The inode is
//! not touched, and so no time changes.
//!
//! A new address would unshare data that snapshots or other files have too. A window with such data, or with compressed
//! frames, keeps its addresses, and the mover puts their places in the file's order instead. Data that another file has is moved only
//! if it is scattered in itself, or two clones would each undo the other's order.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;
use rangemap::RangeSet;

use super::read::{Pieces, locate};
use super::scattered::ScatteredFiles;
use crate::catalog::{self, Catalog, Located, Need, Spread, StreamId, Tables, Txn, Urge, View, WRITE_BYTES_MAX};
use crate::fs::files::Files;
use crate::fs::records::extent_map::{self, BATCH_EXTENTS};
use crate::fs::records::{Extent, Ino, Inode, Result, reservations};
use crate::locks::{Mutex, MutexGuard};
use crate::ranges::length;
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
    /// What would be moved, in parts that each fit one change.
    parts: Pieces,
    /// Some of those are shared.
    pub is_shared: bool,
    /// How all of it lies.
    spread: Spread,
    /// What a rewrite has had to leave.
    pub unreadable_bytes: u64,
}

impl Standard {
    fn allows(self, fragments: u64, bytes: u64) -> bool {
        let (spare, fragment_bytes) = match self {
            Standard::Lenient => (8, 512 << 10),
            Standard::Strict => (2, 4 << 20),
        };
        fragments <= spare + bytes / fragment_bytes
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
        let has_short_places = !self.is_shared && spread.places > 64 + self.bytes() / PLACE_BYTES_MIN;
        // Its own parts may lie in order between those that another file has too.
        let fragments = spread.fragments.min(self.spread.fragments);
        has_short_places || !standard.allows(fragments, self.bytes())
    }

    /// The bytes that are left to another file's order, and keep this one scattered. Ask before a rewrite.
    pub fn scattered_shared_bytes(&self) -> u64 {
        let is_scattered = !Standard::Strict.allows(self.spread.fragments, self.stored_bytes);
        if is_scattered { self.stored_bytes.saturating_sub(self.bytes()) } else { 0 }
    }
}

/// Cuts the extent into parts that each fit one change, and says of each whether another file has it.
fn split(tables: &impl Tables, extent: Extent) -> Result<Vec<(Extent, bool)>> {
    let cloned = RangeSet::from_iter(catalog::shared_by_files(tables, extent.addresses())?);
    if extent.frame.is_some() {
        return Ok(vec![(extent, !cloned.is_empty())]);
    }
    let mut runs = Vec::from_iter(cloned.gaps(&extent.addresses()).map(|run| (run, false)));
    runs.extend(cloned.into_iter().map(|run| (run, true)));
    runs.sort_by_key(|(run, _)| run.start);
    let mut parts = Vec::new();
    for (run, is_cloned) in runs {
        for address in run.clone().step_by(WRITE_BYTES_MAX) {
            let length = (run.end - address).min(WRITE_BYTES_MAX as u64);
            parts.push((extent.clip(&extent.offsets_of(&(address..address + length))), is_cloned));
        }
    }
    Ok(parts)
}

/// Picks extents as they come, leaving out the further parts of a frame that writes have cut up.
fn first_of_each_frame() -> impl FnMut(&Extent) -> bool {
    let mut last = None;
    move |extent| extent.frame.is_none() || last.replace(extent.address) != Some(extent.address)
}

/// Whether these parts of a file lie in order, if what it has between them may be any other file's.
fn lie_in_order(parts: &[&(Extent, Located)]) -> bool {
    let (mut spread, mut end) = (Spread::default(), 0);
    for (part, located) in parts {
        spread.add_after_gap(located, part.offset - std::mem::replace(&mut end, part.end()));
    }
    Standard::Strict.allows(spread.fragments, parts.first().map_or(0, |(first, _)| end - first.offset))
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
            let mut is_new = first_of_each_frame();
            for (addresses, span) in
                pieces.iter().filter(|(extent, _)| is_new(extent)).flat_map(|(_, located)| located.runs())
            {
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
            let (mut are_cloned, mut is_new) = (Vec::new(), first_of_each_frame());
            for extent in found.iter().map(|extent| extent.clip(&offsets)) {
                window.stored_bytes += extent.length;
                if !is_new(&extent) {
                    continue;
                }
                for (part, is_cloned) in split(view, extent)? {
                    let located = view.locate(part.addresses())?;
                    window.spread.add(&located);
                    window.parts.push((part, located));
                    are_cloned.push(is_cloned);
                }
            }
            let cloned = window.parts.iter().zip(&are_cloned).filter(|(_, is_cloned)| **is_cloned);
            if lie_in_order(&Vec::from_iter(cloned.map(|(part, _)| part))) {
                let mut are_cloned = are_cloned.into_iter();
                window.parts.retain(|_| are_cloned.next() == Some(false));
            }
            let exclusive = reservations::exclusive(view, &file, &(start..end))?;
            window.is_shared =
                window.parts.iter().any(|(part, _)| exclusive.gaps(&(part.offset..part.end())).next().is_some());
            Ok(Some(window))
        };
        match self.catalog.view(find) {
            Err(Errno::ESTALE | Errno::EISDIR | Errno::EINVAL) => Ok(None),
            found => found,
        }
    }

    /// Stores the window's data again, in order. What cannot be read stays where it is. After an error the
    /// window has what is left.
    pub fn rewrite(&self, window: &mut Window) -> crate::error::Result<()> {
        if window.is_shared { self.move_places(window) } else { self.swap_extents(window) }
    }

    fn move_places(&self, Window { parts, unreadable_bytes, .. }: &mut Window) -> crate::error::Result<()> {
        let mut left = VecDeque::from_iter(parts.iter().map(|(part, _)| part.addresses()));
        while !left.is_empty() {
            self.catalog.mover.stripe(&mut left)?;
            for (part, _) in parts.drain(..parts.len() - left.len()) {
                *unreadable_bytes += length(self.catalog.heap.unreadable(part.addresses(), false)?);
            }
        }
        Ok(())
    }

    fn swap_extents(&self, Window { ino, parts, unreadable_bytes, .. }: &mut Window) -> crate::error::Result<()> {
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
        if spread.is_partly_in_memory && self.catalog.committer.place_all().is_ok() {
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
pub(super) enum Refusal {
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
