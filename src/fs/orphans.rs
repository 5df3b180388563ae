//! The life of inodes that have lost their last name.
//!
//! An orphan stays whole while the kernel holds it. Once let go it is doomed: it can never be
//! held again, and is freed in batches. Its entry on the orphan list goes last, so the next mount
//! finishes what a crash interrupts.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use nix::errno::Errno;

use super::records::{self, Counters, ORPHANS, Tag};
use super::{Fs, Ino, Inode, Kind, Result, attributes, xattr};
use crate::catalog::{Need, Tables, Txn};

const BATCHES_PER_REAP: usize = 16;

#[derive(Default)]
pub struct Holds {
    /// How many times the kernel has been given each inode.
    counts: HashMap<Ino, u64>,
    held_orphans: BTreeSet<Ino>,
    doomed: BTreeSet<Ino>,
    /// Orphans that a rename has replaced. A crash may yet make them the file that is wanted.
    replaced: BTreeSet<Ino>,
    /// Reaping takes turns, so that an inode that cannot be freed does not hold up the rest.
    last_reaped: Ino,
}

impl Holds {
    pub fn load(tables: &impl Tables) -> Result<Holds> {
        let mut holds = Holds::default();
        let mut from = ORPHANS[0].to_vec();
        loop {
            let page = tables.scan(&from, ORPHANS[1], 1024)?;
            let Some((last, _)) = page.last() else {
                return Ok(holds);
            };
            from = records::successor(last);
            for (key, _) in &page {
                let ino = records::number_after(key, ORPHANS[0].len());
                holds.doomed.extend(ino.map(Ino));
            }
        }
    }

    pub fn hold(&mut self, ino: Ino) {
        *self.counts.entry(ino).or_default() += 1;
    }

    pub fn hold_found(&mut self, inode: &Inode) -> Result<()> {
        if inode.links == 0 && !self.is_held(inode.ino) {
            return Err(Errno::ESTALE);
        }
        self.hold(inode.ino);
        Ok(())
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.counts.contains_key(&ino)
    }

    pub fn any_doomed(&self) -> bool {
        !self.doomed.is_empty()
    }

    /// Returns whether the new orphan is doomed already.
    pub fn orphaned(&mut self, ino: Ino) -> bool {
        match self.is_held(ino) {
            true => self.held_orphans.insert(ino),
            false => self.doomed.insert(ino),
        };
        !self.is_held(ino)
    }

    pub fn note_replaced(&mut self, ino: Ino) {
        self.replaced.insert(ino);
    }

    pub fn adopted(&mut self, ino: Ino) {
        self.replaced.remove(&ino);
        self.held_orphans.remove(&ino);
    }

    /// Returns whether that doomed the inode.
    fn release(&mut self, ino: Ino, count: u64) -> bool {
        let Entry::Occupied(mut held) = self.counts.entry(ino) else {
            return false;
        };
        if *held.get() > count {
            *held.get_mut() -= count;
            return false;
        }
        held.remove();
        if self.counts.capacity() > 4096 + 8 * self.counts.len() {
            self.counts.shrink_to(2 * self.counts.len());
        }
        self.held_orphans.remove(&ino) && self.doomed.insert(ino)
    }

    fn next_doomed(&mut self) -> Option<Ino> {
        let mut later = self.doomed.range(self.last_reaped..);
        let next = later.find(|&&ino| ino != self.last_reaped);
        self.last_reaped = *next.or(self.doomed.first())?;
        Some(self.last_reaped)
    }
}

impl Fs {
    /// Lets go of an inode that was held `count` times.
    pub fn forget(&self, ino: Ino, count: u64) {
        if self.holds.lock().release(ino, count) {
            self.start_freeing(ino);
        }
    }

    /// Drops every reference that the kernel held, once the mount has ended.
    pub fn forget_all(&self) {
        let holds = &mut *self.holds.lock();
        holds.counts = HashMap::new();
        holds.doomed.append(&mut holds.held_orphans);
    }

    /// Frees a bounded part of the deleted files that nothing holds open, such as those left by a
    /// crash. Returns whether more remain. Costs nothing when there are none.
    pub fn reap(&self) -> Result<bool> {
        for _ in 0..BATCHES_PER_REAP {
            let Some(ino) = self.holds.lock().next_doomed() else {
                return Ok(false);
            };
            if self.catalog.is_read_only() {
                return Ok(false);
            }
            self.free_batch(ino)?;
        }
        Ok(self.holds.lock().any_doomed())
    }

    /// Follows a change that may have taken an inode's last name.
    pub(super) fn settle(&self, orphan: Option<Ino>) {
        if let Some(ino) = orphan.filter(|&ino| self.holds.lock().orphaned(ino)) {
            self.start_freeing(ino);
        }
    }

    /// One batch is all that most files need. The rest, and any failure, is left to `reap`.
    fn start_freeing(&self, ino: Ino) {
        if let Err(errno) = self.free_batch(ino) {
            log::debug!("deleted inode {} will be freed later: {errno}", ino.0);
        }
    }

    fn free_batch(&self, ino: Ino) -> Result<()> {
        let is_replaced = self.holds.lock().replaced.contains(&ino);
        let free = |txn: &mut Txn| {
            if !is_replaced {
                txn.mark_as_deletion();
            }
            free(txn, ino)
        };
        if self.catalog.change(Need::Nothing, free)? {
            let mut holds = self.holds.lock();
            holds.doomed.remove(&ino);
            holds.replaced.remove(&ino);
        }
        Ok(())
    }
}

/// Returns whether nothing is left to do.
fn free(txn: &mut Txn, ino: Ino) -> Result<bool> {
    let mut inode = match Inode::load(txn, ino) {
        Ok(inode) if inode.links == 0 => inode,
        // Another thread got here first.
        Ok(_) | Err(Errno::ESTALE) => return Ok(true),
        Err(errno) => return Err(errno),
    };
    if !attributes::resize(txn, &mut inode, 0)? {
        inode.save(txn);
        return Ok(false);
    }
    for name in xattr::names(txn, &inode)? {
        txn.delete(&ino.key(Tag::Xattr, &name));
    }
    if inode.kind() == Kind::Symlink {
        txn.delete(&ino.key(Tag::Target, &[]));
    }
    txn.delete(&ino.key(Tag::Inode, &[]));
    txn.delete(&ino.orphan_key());
    let mut counters = Counters::load(txn)?;
    counters.inodes = counters.inodes.saturating_sub(1);
    counters.save(txn);
    Ok(true)
}
