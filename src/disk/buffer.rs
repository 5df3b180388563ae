//! Page-aligned buffers in anonymous mappings, as `O_DIRECT` needs.
//!
//! A fresh mapping costs a page fault for each page, so dropped buffers are kept for reuse. A
//! buffer therefore starts with arbitrary bytes.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use rustix::param::page_size;

use super::BLOCK;
use crate::error::{Error, Result};
use crate::locks::Mutex;

const MIB: usize = 1 << 20;
/// This much is kept for reuse however much is in use.
const SPARE_BYTES_MIN: usize = 8 * MIB;
const NEIGHBOURS: usize = 7;

struct Spares {
    by_size: BTreeMap<usize, Vec<MmapMut>>,
    bytes: usize,
    used_bytes: usize,
    /// Spares are given back once they and the buffers in use take more.
    budget: usize,
}

static SPARES: Mutex<Spares> =
    Mutex::new(Spares { by_size: BTreeMap::new(), bytes: 0, used_bytes: 0, budget: 96 * MIB });

impl Spares {
    /// Returns those that are over the budget. The size that holds the most gives way, so one workload's leftovers
    /// cannot keep the next one's buffers out.
    fn evict(&mut self) -> Vec<MmapMut> {
        let mut evicted = Vec::new();
        while self.bytes > self.budget.saturating_sub(self.used_bytes).max(SPARE_BYTES_MIN) {
            let fullest = self.by_size.iter_mut().max_by_key(|(size, maps)| **size * maps.len());
            let Some(map) = fullest.and_then(|(_, maps)| maps.pop()) else { break };
            self.bytes -= map.len();
            evicted.push(map);
        }
        evicted
    }
}

fn map(size: usize) -> Result<MmapMut> {
    let map = MmapMut::map_anon(size).map_err(|_| Error::OutOfMemory)?;
    let mut spares = SPARES.lock();
    spares.used_bytes += size;
    let _unmapped_outside_the_lock = spares.evict();
    drop(spares);
    if size >= MIB {
        // Only a hint: huge pages are cheaper to fault in and to pin, and make longer disk requests.
        let _ = map.advise(Advice::HugePage);
    }
    Ok(map)
}

#[derive(Default)]
pub struct Buffer {
    /// `None` only if it is empty.
    map: Option<MmapMut>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Result<Buffer> {
        // A mapping takes whole pages, and the spares must be counted at what they take.
        let size = if len > MIB { len.next_multiple_of(2 * MIB) } else { len.max(page_size()).next_power_of_two() };
        let mut spares = SPARES.lock();
        if let Some(map) = spares.by_size.get_mut(&size).and_then(Vec::pop) {
            (spares.bytes, spares.used_bytes) = (spares.bytes - size, spares.used_bytes + size);
            return Ok(Buffer { map: Some(map), len });
        }
        drop(spares);
        let buffer = Buffer { map: Some(map(size)?), len };
        if size == MIB {
            // The kernel joins neighbouring mappings, so these can share huge pages. They are
            // made before any is touched, and wait as spares.
            let _spares = [(); NEIGHBOURS].map(|()| Buffer { map: map(size).ok(), len: 0 });
        }
        Ok(buffer)
    }

    pub fn zeroed(len: usize) -> Result<Buffer> {
        let mut buffer = Buffer::new(len)?;
        buffer.fill(0);
        Ok(buffer)
    }

    /// `bytes`, padded with zeros to whole blocks.
    pub fn padded(bytes: &[u8]) -> Result<Buffer> {
        let mut buffer = Buffer::new(bytes.len().next_multiple_of(BLOCK))?;
        let (head, tail) = buffer.split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        tail.fill(0);
        Ok(buffer)
    }

    pub fn cut_to(mut self, len: usize) -> Buffer {
        self.len = self.len.min(len);
        self
    }

    /// Sets how much all buffers together should take, in use or not.
    pub fn set_budget(bytes: u64) {
        SPARES.lock().budget = bytes as usize;
    }

    /// Gives the memory of all unused buffers back to the system.
    pub fn release_spares() {
        let mut spares = SPARES.lock();
        spares.bytes = 0;
        let released = std::mem::take(&mut spares.by_size);
        drop(spares);
        drop(released);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.map.as_mut().map_or(&mut [], |map| &mut map[..self.len])
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(map) = self.map.take() else { return };
        let mut spares = SPARES.lock();
        (spares.bytes, spares.used_bytes) = (spares.bytes + map.len(), spares.used_bytes - map.len());
        spares.by_size.entry(map.len()).or_default().push(map);
        let _unmapped_outside_the_lock = spares.evict();
        drop(spares);
    }
}

#[test]
fn the_smallest_buffer_is_counted_as_a_whole_page() {
    assert_eq!(Buffer::new(BLOCK).unwrap().map.as_ref().unwrap().len(), page_size());
}
