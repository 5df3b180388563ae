//! Making changes durable, by a journal record or by a full commit.
//!
//! A commit freezes the changes at one moment, waits for their data, gives it places, takes away the
//! places of what was freed, folds it all into redb and has the store write a root. Applications
//! carry on meanwhile. Only those that need something saved wait for their turn here, and with SSDs not even they.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use super::hold::Hold;
use super::holder::{HeldSince, Holder};
use super::intent;
use super::placer::Placer;
use super::timer::{Due, IdleCommit, Timer};
use crate::catalog::heap::{Closing, Heap, PlaceWriter};
use crate::catalog::records::{AddressesIn, DAMAGE_KEY};
use crate::catalog::salvage::Salvager;
use crate::catalog::table::{Frozen, Memtable};
use crate::catalog::transactions::Transactions;
use crate::error::{Error, Result};
use crate::locks::{JobGuard, JobLock, Mutex};
use crate::store::{DiskSet, Floor, Issued, Place, Release, Role, Store};

/// Changes count as tiny while they free no more than this, and the journal has room for twice as much.
const TINY_BYTES: u64 = 64 << 10;
const SALVAGE_AGAIN_AFTER: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_millis(50);
const TICK_WHILE_UNSAVED: Duration = Duration::from_millis(10);
const RECORDS_BUDGET_MIN: u64 = 4 << 10;
const RETRIES: u32 = 3;
/// Fewer inodes fit in this than `discard_ssd` skips numbers for.
const HELD_RECORDS_BYTES_MAX: u64 = 1 << 30;

pub struct Committer {
    pub(super) store: Arc<Store>,
    pub(super) transactions: Arc<Transactions>,
    pub(super) heap: Arc<Heap>,
    salvager: Arc<Salvager>,
    /// Taken before `state`, and kept until the record is durable, so that those who wait meanwhile share the next.
    pub(super) journalling: JobLock<()>,
    pub(super) state: JobLock<CommitState>,
    /// The last version of the table that is safe from a power cut.
    pub(super) durable: AtomicU64,
    /// Why the last commit failed.
    error: Mutex<Option<Error>>,
    records_budget: AtomicU64,
    pub(super) suspensions: Arc<AtomicUsize>,
    pub(super) held_since: HeldSince,
}

pub(super) struct CommitState {
    pub(super) placer: Placer,
    pub(super) holder: Holder,
    pub(super) hold: Hold,
    /// The last version of the table that is in a root.
    pub(super) committed: u64,
    /// A freeze has come since that root.
    pub(super) is_frozen: bool,
    timer: Timer,
    idle_commit: IdleCommit,
    next_salvage: Duration,
}

impl Committer {
    pub fn new(
        transactions: &Arc<Transactions>,
        salvager: &Arc<Salvager>,
        places: PlaceWriter,
        addresses_in: AddressesIn,
    ) -> Self {
        let Transactions { store, heap, .. } = &**transactions;
        let committer = Committer {
            store: store.clone(),
            transactions: transactions.clone(),
            heap: heap.clone(),
            salvager: salvager.clone(),
            journalling: JobLock::default(),
            state: JobLock::new(CommitState {
                placer: Placer::new(store, heap, places),
                holder: Holder::new(transactions, addresses_in),
                hold: Hold::default(),
                committed: 0,
                is_frozen: false,
                timer: Timer::default(),
                idle_commit: IdleCommit::default(),
                next_salvage: Duration::ZERO,
            }),
            durable: 0.into(),
            error: Mutex::default(),
            records_budget: 0.into(),
            suspensions: Arc::default(),
            // What a mount finds on the SSDs is no older than the root.
            held_since: Mutex::new(store.lineage().time().filter(|_| {
                store.held_bytes() > 0 || store.lineage().has_ssd_log() && transactions.table.weight() > 0
            })),
        };
        committer.review_budget();
        committer
    }

    /// Why changes cannot be saved, if they cannot.
    pub fn error(&self) -> Option<Error> {
        self.error.lock().clone()
    }

    /// The most memory that uncommitted records may take, given the room to commit them in.
    pub(in crate::catalog) fn records_budget(&self) -> u64 {
        self.records_budget.load(SeqCst)
    }

    fn records_budget_max(&self) -> u64 {
        let cache_bytes = self.store.mount_options().cache_bytes;
        let is_held = self.heap.unplaced.is_holding() || self.held_since.lock().is_some();
        (cache_bytes / 16).max(if is_held { (cache_bytes / 8).min(HELD_RECORDS_BYTES_MAX) } else { 0 })
    }

    /// Raises the budget to its limit, if commits are failing. Returns whether that lets more changes in.
    pub(in crate::catalog) fn stretch_budget(&self) -> bool {
        let max = self.records_budget_max();
        self.error().is_some() && self.records_budget.swap(max, SeqCst) < max
    }

    /// Whether another commit would make the catalog smaller.
    pub(in crate::catalog) fn is_tidying(&self) -> bool {
        self.transactions.database.has_pages_to_free() || self.store.log.checkpointer.is_compacting()
    }

    fn review_budget(&self) {
        let by_room = self.store.rooms().records_that_fit().max(RECORDS_BUDGET_MIN);
        self.records_budget.store(by_room.min(self.records_budget_max()), SeqCst);
    }

    pub fn has_unsaved(&self) -> bool {
        !self.is_durable(self.transactions.table.versions().files_version)
    }

    fn is_durable(&self, version: u64) -> bool {
        self.durable.load(SeqCst) >= version
    }

    /// Makes every finished change durable. Those who wait together share one write.
    pub fn sync(&self) -> Result<()> {
        if self.store.is_read_only() {
            Ok(())
        } else {
            self.sync_up_to(self.transactions.table.versions().files_version)
        }
    }

    /// Waits for nothing if the changes up to this version are durable already.
    pub fn sync_up_to(&self, version: u64) -> Result<()> {
        if self.is_durable(version) { Ok(()) } else { self.store.log.outage.outlast(|| self.save(version)) }
    }

    fn save(&self, version: u64) -> Result<()> {
        let _one_at_a_time = self.journalling.take();
        if self.is_durable(version) {
            return Ok(());
        }
        if self.append_to_ssds().is_some() || self.write_base() {
            return Ok(());
        }
        let mut state = self.take_drained();
        if self.is_durable(version) {
            return Ok(());
        }
        state.timer.note_journalled(self.store.uptime());
        let Some((record, reached)) = intent::start(&self.transactions, &mut state.placer) else {
            return self.commit_in(&mut state);
        };
        // A bulk writer may go on, since its stripes now queue behind the record.
        drop(state);
        if record.wait() {
            self.durable.fetch_max(reached, SeqCst);
            return Ok(());
        }
        let mut state = self.take_drained();
        if self.is_durable(version) { Ok(()) } else { self.commit_in(&mut state) }
    }

    /// Runs `change` while no commit and no record is under way.
    pub fn between_saves<T>(&self, change: impl FnOnce() -> T) -> T {
        let _turns = (self.journalling.take(), self.state.take());
        change()
    }

    /// Waits until what is being saved has been queued for the disks.
    pub(in crate::catalog) fn let_others_save(&self) {
        drop(self.state.take());
    }

    /// Writes a root that holds every finished change.
    pub fn commit(&self) -> Result<()> {
        self.commit_in(&mut self.take_drained())
    }

    /// The same, unless the last root already does.
    pub fn commit_changes(&self) -> Result<()> {
        self.commit_if(|state| self.has_changes(state))
    }

    fn commit_if(&self, is_due: impl Fn(&CommitState) -> bool) -> Result<()> {
        if !is_due(&self.state.take()) {
            return Ok(());
        }
        let state = &mut self.take_drained();
        if is_due(state) { self.commit_in(state) } else { Ok(()) }
    }

    /// The same, unless a commit meanwhile has left no more than `budget` of records in memory.
    pub(in crate::catalog) fn commit_above(&self, budget: u64) -> Result<()> {
        self.commit_if(|_| self.transactions.table.weight() > budget)
    }

    /// Commits, and deletes the shards that may go. Those that earlier roots need stay until their time is up.
    pub fn commit_and_purge(&self) -> Result<()> {
        self.commit_changes().map(|()| self.purge(Release::Expired(self.store.uptime())))
    }

    /// The same, but the data shards of earlier roots go too. That costs the way back to those roots, so it is only
    /// for a caller that lacks room.
    pub fn free_dead_segments(&self) -> Result<()> {
        self.commit_changes().map(|()| self.purge(Release::Data))
    }

    fn purge(&self, kept: Release) {
        self.store.log.segments.release_kept(kept);
        self.store.log.purger.purge_all();
    }

    /// The same, after which the allocator knows of the room.
    pub fn reclaim_room(&self) -> Result<()> {
        self.free_dead_segments()?;
        self.store.log.purger.measure_freed();
        Ok(())
    }

    /// Frees the memory of at least one flush, unless `bytes` more would stay within `limit` by now.
    pub(in crate::catalog) fn relieve_memory(&self, bytes: u64, limit: u64, closing: Closing) -> Result<()> {
        let mut state = self.state.take();
        if self.heap.unplaced.can_take(bytes, limit) {
            return Ok(());
        }
        self.heap.unplaced.ensure_flush(closing);
        let mut flushes = 1;
        self.with_retries(|| state.placer.place_flushed(std::mem::take(&mut flushes)))
    }

    /// As [`Placer::relocate`].
    pub(in crate::catalog) fn relocate(&self, moved: Vec<(Range<u64>, Option<Place>)>) -> Result<bool> {
        self.state.take().placer.relocate(moved)
    }

    fn has_changes(&self, state: &CommitState) -> bool {
        !self.store.is_read_only()
            && (self.transactions.table.versions().version != state.committed
                || self.error().is_some()
                || state.placer.places.has_changes()
                || self.heap.damage.has_changes()
                || self.is_tidying()
                || self.store.log.checkpointer.has_changes())
    }

    fn commit_in(&self, state: &mut CommitState) -> Result<()> {
        // The journal has missed whatever this commit is about to take.
        self.store.log.journal.close();
        if self.store.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let began = self.store.uptime();
        if self.release_kept_if_short() {
            self.store.log.purger.purge_all();
        }
        let mut result = self.with_retries(|| self.try_commit(state));
        if result == Err(Error::Unreadable) {
            result = self.salvage_unless_just_refused(state).and_then(|()| self.try_commit(state));
        }
        self.release_kept_if_short();
        if result.is_ok() {
            state.hold.note_commit(began, self.store.uptime());
            *self.held_since.lock() = None;
        }
        self.review_budget();
        let earlier = std::mem::replace(&mut *self.error.lock(), result.clone().err());
        let has_more = self.has_changes(state);
        state.timer.note_commit(began, has_more);
        match &result {
            Err(error) if earlier.as_ref() != Some(error) => {
                let place = if self.held_since.lock().is_some() { "on the SSDs" } else { "in memory" };
                log::error!("changes cannot be saved, and wait {place}: {error}")
            }
            Ok(()) if earlier.is_some() => log::info!("changes are being saved again"),
            _ => {}
        }
        result
    }

    /// A try shows which disks have failed or filled. The next leaves those out, or takes their preallocated files.
    fn with_retries(&self, mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
        let mut result = attempt();
        for _ in 0..RETRIES {
            let Err(error @ (Error::Full | Error::TooFewDisks)) = &result else { break };
            self.store.log.slow_disks.recall();
            if *error == Error::Full {
                self.store.log.segments.release_kept(Release::On(!DiskSet::EMPTY));
                self.store.log.rescanner.release_leftovers(|| self.store.log.journal.may_hide_records());
                self.store.log.purger.purge_all();
                self.store.log.purger.measure_freed();
            }
            result = attempt();
        }
        result
    }

    /// Shards that only earlier roots need must never take the room of a commit. Returns whether any may go.
    fn release_kept_if_short(&self) -> bool {
        let rooms = self.store.rooms();
        let below = |floor| rooms.short_of(floor, 1);
        let is_data_released = !below(Floor::Writer).is_empty() && self.store.log.segments.release_kept(Release::Data);
        // What a leaving disk keeps is how its removal knows that earlier roots still list it.
        let away = !rooms.responsive() - rooms.members().with_role(Role::Leaving);
        is_data_released | self.store.log.segments.release_kept(Release::On(below(Floor::Mover) | away))
    }

    fn try_commit(&self, state: &mut CommitState) -> Result<()> {
        self.store.check_writable()?;
        while state.holder.drain_some(&mut state.placer)? {}
        let (Frozen { records, freed, versions, next_record }, flushes) =
            self.transactions.freeze(state.committed, self.may_hold(state));
        state.is_frozen = true;
        state.holder.note_start();
        state.placer.note_freed(freed);
        state.placer.place_flushed(flushes)?;
        state.placer.unplace_freed()?;
        self.fold(records, &mut state.placer.places)?;
        let address = self.transactions.table.totals().counters.next_address;
        self.store.log.lineage.note_issued(Issued { address, ..Issued::default() });
        self.transactions.database.checkpoint(versions.files_version > state.committed, next_record)?;
        self.transactions.table.drop_cuts();
        (state.committed, state.is_frozen) = (versions.version, false);
        self.durable.fetch_max(versions.version, SeqCst);
        Ok(())
    }

    /// Writes the frozen records, the places and the list of damage to redb.
    fn fold(&self, frozen: Memtable, places: &mut PlaceWriter) -> Result<()> {
        let (mut heap_records, damage) = (places.uncommitted(), self.heap.damage.draft());
        damage.iter().for_each(|(record, _)| heap_records.set(DAMAGE_KEY, Some(record)));
        if !frozen.is_empty() || !heap_records.is_empty() || self.transactions.database.has_pages_to_free() {
            self.transactions.database.write(&[&frozen, &heap_records])?;
        }
        damage.into_iter().for_each(|(_, version)| self.heap.damage.note_committed(version));
        places.note_committed();
        self.transactions.table.drop_frozen();
        Ok(())
    }

    fn salvage_unless_just_refused(&self, state: &mut CommitState) -> Result<()> {
        if self.store.uptime() < state.next_salvage {
            return Err(Error::Unreadable);
        }
        let outcome = self.salvager.salvage(&mut state.placer.places);
        if let Some(error) = outcome.as_ref().err().filter(|error| **error != Error::TooFewDisks) {
            log::error!("the catalog cannot be salvaged yet: {error}");
            state.next_salvage = self.store.uptime() + SALVAGE_AGAIN_AFTER;
        }
        outcome.map_err(|error| if matches!(error, Error::Refused(_)) { Error::Unreadable } else { error })
    }

    /// Whether the journal would do for all that has changed.
    fn is_tiny(&self) -> bool {
        let (record_bytes, freed_bytes) = self.transactions.table.backlog();
        record_bytes.is_some_and(|bytes| bytes.max(freed_bytes) <= TINY_BYTES)
            && self.store.log.journal.room() as u64 >= 2 * TINY_BYTES
            && self.error().is_none()
            && !self.heap.damage.has_changes()
            && !self.store.log.checkpointer.has_changes()
    }

    /// Bookkeeping that no program can miss is not worth waking the disks for. It goes with the next commit.
    fn can_sleep_on(&self, state: &CommitState) -> bool {
        state.committed >= self.transactions.table.versions().files_version
            && self.error().is_none()
            && !self.store.sleep().are_all_awake()
            && !state.placer.places.has_changes()
            && !self.heap.damage.has_changes()
            && !self.store.log.checkpointer.has_changes()
    }

    /// Does what is due, and returns how soon to call it again.
    pub fn tick(&self) -> Duration {
        let mut state = self.state.take();
        let was_salvaged = self.salvager.is_due() && self.salvage_unless_just_refused(&mut state).is_ok();
        self.heap.unplaced.seal_idle();
        let (table, is_holding) = (&self.transactions.table, self.review_hold(&mut state));
        let is_heavy = table.weight() > self.records_budget() / 2 || self.store.log.ssds.is_half_full();
        let version = table.versions().files_version;
        if let finished @ 1.. = self.heap.unplaced.finished_flushes() {
            // A failure here comes up again in the commit, which reports it.
            let _ = state.placer.place_flushed(finished);
        }
        let drain_some = |CommitState { holder, placer, .. }: &mut CommitState| {
            holder.has_data() && holder.drain_some(placer) == Ok(true)
        };
        let mut is_draining = !self.heap.unplaced.is_holding() && self.error().is_none() && drain_some(&mut state);
        let (now, is_waiting) = (self.store.uptime(), || !self.is_durable(version) && self.error().is_none());
        let due = match self.has_changes(&state) {
            true if !was_salvaged && (is_holding || is_draining) => {
                if state.timer.is_save_due(self.is_durable(version), now) { Due::Journal } else { Due::Nothing }
            }
            true if !was_salvaged && !is_heavy && self.can_sleep_on(&state) => Due::Nothing,
            true if was_salvaged || is_heavy && self.error().is_none() => Due::Commit,
            true => {
                let has_places = state.placer.places.has_changes();
                state
                    .timer
                    .due(table.versions().version, self.is_durable(version), now, || !has_places && self.is_tiny())
            }
            false => Due::Nothing,
        };
        let is_save_due =
            due == Due::Journal || due != Due::Commit && is_waiting() && state.idle_commit.is_due(version, now);
        let is_base_due = (is_holding || is_draining) && self.store.log.ssds.is_open() && state.holder.is_base_due();
        if due == Due::Commit && drain_some(&mut state) {
            // After an error too, the rest goes a step at a time.
            (is_draining, *self.error.lock()) = (true, None);
        } else if due == Due::Commit {
            let _ = self.commit_in(&mut state);
        } else if is_save_due {
            state.timer.note_journalled(now);
        }
        JobGuard::unlock_fair(state);
        if is_base_due {
            let _one_at_a_time = self.journalling.take();
            self.write_base();
        }
        if is_save_due {
            let _ = self.save(version);
        }
        self.store.log.segments.release_kept(Release::Expired(now));
        self.store.log.purger.purge_some();
        self.store.log.ssds.purge_some();
        self.review_budget();
        if is_draining {
            Duration::ZERO
        } else if is_waiting() {
            TICK_WHILE_UNSAVED
        } else {
            TICK
        }
    }
}
