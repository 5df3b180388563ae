//! The changes that only the SSDs have: keeping them compact there, and getting them off.

use std::sync::Arc;

use super::drain::Drain;
use super::intent;
use super::placer::Placer;
use crate::catalog::heap::Closing;
use crate::catalog::records::AddressesIn;
use crate::catalog::transactions::Transactions;
use crate::error::{Error, Result};
use crate::locks::Mutex;

/// Deleted data goes from the SSDs with the next base. One is written for every this many shards of it.
const DEAD_SHARDS_PER_BASE: u64 = 2;
/// The same for data that has reached the other disks.
const MOVED_SHARDS_PER_BASE: u64 = 16;

/// What `status` says of them.
#[derive(Clone, Copy, Default)]
pub struct Held {
    pub bytes: u64,
    /// When the first was made, in seconds since 1970.
    pub since: Option<u64>,
}

pub struct Holder {
    transactions: Arc<Transactions>,
    addresses_in: AddressesIn,
    /// Data for the SSDs may be in memory.
    has_unplaced: bool,
    drain: Option<Drain>,
    has_met_full_disks: bool,
    /// What a crash would have to move again.
    moved_since_base: u64,
}

/// When the oldest held change was made, while there is one.
pub type HeldSince = Mutex<Option<u64>>;

impl Holder {
    pub fn new(transactions: &Arc<Transactions>, addresses_in: AddressesIn) -> Holder {
        Holder {
            transactions: transactions.clone(),
            addresses_in,
            has_unplaced: false,
            drain: None,
            has_met_full_disks: false,
            moved_since_base: 0,
        }
    }

    /// Follows anything that may have started a hold.
    pub fn note_start(&mut self) {
        self.has_unplaced |= self.transactions.heap.unplaced.is_holding();
    }

    /// Whether a commit would first have to move data off the SSDs.
    pub fn has_data(&self) -> bool {
        self.has_unplaced || self.transactions.store.held_bytes() > 0
    }

    /// Ends the hold, and moves some of its data. Returns whether there may be more.
    pub fn drain_some(&mut self, placer: &mut Placer) -> Result<bool> {
        let Transactions { store, heap, .. } = &*self.transactions;
        if self.has_unplaced {
            self.transactions.set_holding(false);
            placer.place_flushed(heap.unplaced.flush(Closing::All))?;
            heap.unplaced.seal_held();
            self.has_unplaced = false;
        }
        if self.has_data() {
            self.drop_short_lived(placer)?;
        }
        let drain = self.drain.take();
        if !self.has_data() {
            (self.has_met_full_disks, self.moved_since_base) = (false, 0);
            return Ok(false);
        } else if !store.log.ssds.has_all_held() {
            return Err(Error::SsdAway);
        }
        store.check_writable()?;
        let (is_new, before) = (drain.is_none(), store.held_bytes());
        let plan = || Drain::plan(&self.transactions, self.addresses_in, self.has_met_full_disks);
        let mut drain = drain.map_or_else(plan, Ok)?;
        let has_more =
            drain.step(&mut placer.places).inspect_err(|error| self.has_met_full_disks |= *error == Error::Full)?;
        let moved = before.saturating_sub(store.held_bytes());
        self.moved_since_base += moved;
        if is_new && !has_more && moved == 0 {
            return Err(Error::Corrupt("data on the SSDs has no place".into()));
        }
        self.drain = has_more.then_some(drain);
        Ok(true)
    }

    fn drop_short_lived(&self, placer: &mut Placer) -> Result<()> {
        placer.note_freed(self.transactions.table.take_short_lived());
        placer.unplace_freed()
    }

    pub fn is_base_due(&self) -> bool {
        let Transactions { store, table, .. } = &*self.transactions;
        let (rooms, (dead_runs, dead_bytes)) = (store.rooms(), table.short_lived());
        let shard_bytes = rooms.members().ssds().iter().map(|ssd| rooms.on(ssd).shard_bytes()).min().unwrap_or(0);
        store.log.ssds.is_half_full()
            || dead_bytes > (DEAD_SHARDS_PER_BASE * shard_bytes).max(table.weight())
            || self.moved_since_base > (MOVED_SHARDS_PER_BASE * shard_bytes).max(64 * table.weight())
            || dead_runs as u64 * 256 > (table.weight() / 2).max(1 << 20)
    }

    /// Writes every change since the last root as one record, on a new log if need be. No freeze may have come since that
    /// root. Returns the version of the table that is then durable.
    pub fn write_base(&mut self, placer: &mut Placer) -> Option<u64> {
        self.moved_since_base = 0;
        let Transactions { store, heap, table, .. } = &*self.transactions;
        // These come first, so that the base knows of every death that lets a segment go.
        self.drop_short_lived(placer).ok()?;
        let delta = table.take_all();
        // What cannot be placed goes in the record itself.
        let _ = placer.place_flushed(heap.unplaced.flush(Closing::All));
        let (stored, version, sequence) = (delta.stored(), delta.version, delta.sequence);
        let (record, _) = intent::record_of(&self.transactions, delta, &stored)?;
        match store.log.ssds.is_open() {
            true => store.log.ssds.rebase(sequence, record).then_some(version),
            false => store.log.checkpointer.restart_log(sequence, record).map(|()| version),
        }
    }
}
