//! The committer's dealings with SSDs: saving to their log, and beginning and ending a hold.

use std::sync::atomic::Ordering::SeqCst;

use super::committer::{CommitState, Committer};
use super::hold::Suspension;
use super::holder::Held;
use super::intent;
use crate::catalog::heap::Closing;
use crate::catalog::table::Delta;
use crate::error::Result;
use crate::locks::JobGuard;
use crate::store::{Appended, Condition};

/// While changes are held, more file data than this goes to a segment, where rot can cost only that data.
const HELD_IN_RECORD_MAX: u64 = 32 << 10;
/// Disks that are spinning take this much in a moment.
const BRIEF_DRAIN_BYTES: u64 = 64 << 20;

impl Committer {
    /// Small changes need no turn with the commit, and so no hard disk. `None` unless all so far are durable.
    pub(super) fn append_to_ssds(&self) -> Option<()> {
        let table = &self.transactions.table;
        let deltas = self.store.log.ssds.is_open().then(|| table.take_unlogged())??;
        self.append_deltas(deltas).or_else(|| {
            table.note_gap();
            None
        })
    }

    fn append_deltas(&self, deltas: Vec<Delta>) -> Option<()> {
        let (ssds, unplaced) = (&self.store.log.ssds, &self.heap.unplaced);
        for delta in deltas {
            let (stored, version, sequence, is_holding) =
                (delta.stored(), delta.version, delta.sequence, unplaced.is_holding());
            let state = match intent::buffered_bytes(&self.heap, &stored) {
                bytes if bytes > intent::DATA_BYTES_MAX.min(ssds.data_bytes_max() / 2) as u64 => {
                    Some(self.state.take())
                }
                bytes if bytes > HELD_IN_RECORD_MAX && is_holding => self.state.try_take(),
                _ => None,
            };
            if let Some(mut state) = state {
                if state.committed >= version {
                    continue;
                }
                state
                    .placer
                    .place_flushed(unplaced.flush(if is_holding { Closing::All } else { Closing::Long }))
                    .ok()?;
            }
            let (record, data_bytes) = intent::record_of(&self.transactions, delta, &stored)?;
            let append = || ssds.append(sequence, &record, data_bytes, self.held_since.lock().is_some() || is_holding);
            let mut outcome = append();
            if outcome == Appended::NoRoom {
                // A commit may be about to make some.
                self.let_others_save();
                outcome = append();
            }
            (outcome == Appended::Durable).then(|| self.durable.fetch_max(version, SeqCst))?;
        }
        Some(())
    }

    /// Saves every change without moving what is held, if anything is. The caller holds `journalling`.
    pub(super) fn write_base(&self) -> bool {
        if !self.heap.unplaced.is_holding() && self.store.held_bytes() == 0 {
            return false;
        }
        let state = &mut *self.state.take();
        let version = (!state.is_frozen && !self.store.is_read_only())
            .then(|| state.holder.write_base(&mut state.placer))
            .flatten();
        version.map(|version| self.durable.fetch_max(version, SeqCst)).is_some()
    }

    /// Moves held data a step at a time, so that others get their turns between. The commit meets any error again.
    pub(super) fn take_drained(&self) -> JobGuard<'_, CommitState> {
        loop {
            let mut guard = self.state.take();
            let state = &mut *guard;
            if self.store.is_read_only() || state.holder.drain_some(&mut state.placer) != Ok(true) {
                return guard;
            }
            JobGuard::unlock_fair(guard);
        }
    }

    /// The first commit of a mount. Held data follows in the background, so that the mount is soon ready.
    pub fn begin_writing(&self) -> Result<()> {
        self.store.log.ssds.set_retired(false);
        let can_wait = self.store.held_bytes() > 0 && {
            let _one_at_a_time = self.journalling.take();
            // A mount that gives something up, or lacks a majority, must have that in a root.
            self.store.log.ssds.is_open()
                || self.write_base()
                || self.store.lineage().condition() == Condition::default()
                    && !self.store.members().quorum().is_forced()
        };
        if can_wait { Ok(()) } else { self.commit_changes() }
    }

    /// For a volume that is closing. Returns whether its changes are left on the SSDs. If not, the next root needs none.
    pub fn leave_held(&self) -> bool {
        let _one_at_a_time = self.journalling.take();
        let Held { bytes, since } = self.held();
        let is_worth_it = since.is_some() && (bytes > BRIEF_DRAIN_BYTES || !self.store.sleep().are_all_awake());
        if is_worth_it && self.write_base() {
            return true;
        }
        // In case the commit fails.
        if self.has_unsaved() {
            self.append_to_ssds();
        }
        self.store.log.ssds.set_retired(true);
        false
    }

    /// As [`Committer::commit_changes`], but it also ends a hold that has no change yet.
    pub fn end_hold(&self) -> Result<()> {
        drop(self.take_drained());
        self.commit_changes()
    }

    pub fn suspend_holding(&self) -> Suspension {
        Suspension::new(&self.suspensions)
    }

    /// Never waits.
    pub fn held(&self) -> Held {
        let (table, since) = (&self.transactions.table, *self.held_since.lock());
        // The next tick may not have seen the first change yet.
        let is_new = self.heap.unplaced.is_holding() && table.has_file_changes();
        let since = since.or_else(|| is_new.then(|| self.store.host().seconds_now()));
        Held { bytes: since.map_or(0, |_| table.fresh_bytes() + table.weight()), since }
    }

    /// Whether held data is on its way to the other disks.
    pub fn is_draining(&self) -> bool {
        !self.heap.unplaced.is_holding() && self.store.held_bytes() > 0
    }

    /// Gives the data in memory its places, without waking a disk for data that is held.
    pub fn place_all(&self) -> Result<()> {
        match self.heap.unplaced.is_holding() {
            true => self.state.take().placer.place_flushed(self.heap.unplaced.flush(Closing::All)),
            false => self.commit_changes(),
        }
    }

    pub(super) fn may_hold(&self, state: &CommitState) -> bool {
        self.suspensions.load(SeqCst) == 0 && self.error().is_none() && state.hold.is_allowed(&self.store)
    }

    /// Starts or ends a hold. Returns whether changes to files are being held.
    pub(super) fn review_hold(&self, state: &mut CommitState) -> bool {
        let (table, was_holding) = (&self.transactions.table, self.heap.unplaced.is_holding());
        let has_changes = table.versions().files_version > state.committed;
        if !was_holding
            && (has_changes
                || self.store.options().ssd_hold.is_none()
                || self.is_draining()
                || self.store.log.checkpointer.has_changes())
        {
            return false;
        }
        let is_heavy = table.weight() + state.placer.places.weight() > self.records_budget() / 4 * 3;
        let reason = state.hold.reason_to_end(&self.store, has_changes, table.totals().counters.next_address);
        let is_needed = self.suspensions.load(SeqCst) > 0 || self.error().is_some() || self.heap.damage.has_changes();
        let reason = reason.or(is_heavy.then_some("memory is short")).or(is_needed.then_some("a commit is needed"));
        if was_holding && has_changes {
            self.held_since.lock().get_or_insert_with(|| self.store.host().seconds_now());
            reason.inspect(|reason| log::debug!("held changes go to the hard disks, since {reason}"));
        }
        if was_holding != reason.is_none() {
            self.transactions.set_holding(reason.is_none());
            state.holder.note_start();
        }
        has_changes && reason.is_none()
    }
}
