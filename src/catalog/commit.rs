//! Making changes durable, by a journal record or by a full commit.
//!
//! A commit cuts the changes at one moment, waits for their data, gives it places, takes away the
//! places of what was freed, folds it all into redb and has the store write a root. Applications
//! carry on meanwhile. Every step leaves its unfinished work where the next attempt finds it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::Catalog;
use super::damage::DAMAGE_KEY;
use super::front::{COUNTERS_KEY, Counters, Front};
use super::lull::Lull;
use super::overlay::{Value, corrupt, decode, encode};
use crate::error::{Error, Result};
use crate::store::{JOURNAL_RECORD_BYTES_MAX, Stripe, Urgency, WriteStream};

/// Leaves a commit the other half of the five seconds that we promise.
const COMMIT_AFTER: Duration = Duration::from_millis(2500);

const SALVAGE_AGAIN_AFTER: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_millis(50);
const TICK_WHILE_UNSAVED: Duration = Duration::from_millis(10);

pub struct Committer {
    /// The last version of the front that is in a root.
    committed: u64,
    /// As in the front, but since the last root.
    freed: RangeSet<u64>,
    superseded: RangeSet<u64>,
    /// Segments that have lost data which the last root needs, other than by its deletion.
    pub needed_by_root: BTreeSet<crate::store::SegmentNumber>,
    /// Some deletion has freed data since the last root.
    has_deleted: bool,
    /// Stripes that too few disks took, and the stream that sends them again.
    stranded: Vec<Arc<Stripe>>,
    rescue: WriteStream,
    due: Option<Duration>,
    lull: Lull,
    next_salvage: Duration,
    last_error: Option<Error>,
}

/// The changes since the record before.
#[derive(Serialize, Deserialize)]
struct Intent {
    records: Vec<(Vec<u8>, Value)>,
    freed: Vec<Range<u64>>,
    /// The newest data, which ends at the counters' next address.
    data: Vec<u8>,
    counters: Counters,
}

impl Committer {
    pub fn new(store: &crate::store::Store) -> Committer {
        Committer {
            committed: 0,
            freed: RangeSet::new(),
            superseded: RangeSet::new(),
            needed_by_root: BTreeSet::new(),
            has_deleted: false,
            stranded: Vec::new(),
            rescue: WriteStream::new(&store.writer, crate::store::WriteClass::Ordinary),
            due: None,
            lull: Lull::default(),
            next_salvage: Duration::ZERO,
            last_error: None,
        }
    }

    fn stranded_bytes(&self) -> u64 {
        self.stranded.iter().map(|stripe| stripe.len() as u64).sum()
    }
}

impl Front {
    fn take_intent(&mut self) -> Option<Intent> {
        let unlogged = self.unlogged.take()?;
        self.start_logging();
        if self.counters.next_address - unlogged.first_address > JOURNAL_RECORD_BYTES_MAX as u64 {
            return None;
        }
        let record = |key: Vec<u8>| self.active.get(&key).cloned().map(|value| (key, value));
        Some(Intent {
            data: self.newest_bytes(unlogged.first_address)?,
            records: unlogged.keys.into_iter().filter_map(record).collect(),
            freed: self.freed[unlogged.first_freed..].to_vec(),
            counters: self.counters,
        })
    }
}

impl Catalog {
    /// Makes every finished change durable. Those who wait together share one write.
    pub fn sync(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        let wanted = self.front.read().files_version;
        self.sync_up_to(wanted)
    }

    /// Counts changes.
    pub fn version(&self) -> u64 {
        self.front.read().version
    }

    fn is_durable(&self, version: u64) -> bool {
        self.durable.load(Acquire) >= version
    }

    /// Waits for nothing if the changes up to this version are durable already.
    pub fn sync_up_to(&self, wanted: u64) -> Result<()> {
        if self.is_durable(wanted) {
            return Ok(());
        }
        self.store.outage.outlast(|| self.sync_with(&mut self.committer.lock(), wanted))
    }

    fn sync_with(&self, committer: &mut Committer, wanted: u64) -> Result<()> {
        if self.is_durable(wanted) {
            return Ok(());
        }
        let mut front = self.front.write();
        let (intent, version) = (front.take_intent(), front.version);
        drop(front);
        let record = intent.as_ref().map(encode).filter(|record| record.len() <= JOURNAL_RECORD_BYTES_MAX);
        if record.is_some_and(|record| self.store.journal.write(&record)) {
            self.durable.store(version, Release);
            return Ok(());
        }
        self.commit_with(committer)
    }

    /// `are_counters_lost` lets the record say where its data starts.
    pub(super) fn replay(&self, record: &[u8], are_counters_lost: bool) -> Result<()> {
        let Intent { records, freed, data, counters } = decode(record)?;
        let mut front = self.front.write();
        if are_counters_lost {
            front.counters.next_address = counters.next_address.saturating_sub(data.len() as u64);
        }
        if front.counters.next_address + data.len() as u64 != counters.check()?.next_address {
            return Err(corrupt());
        }
        front.append(&self.store, &data)?;
        records.into_iter().for_each(|(key, value)| drop(front.active.set(&key, value)));
        front.freed.extend(freed.into_iter().filter(|freed| !freed.is_empty()));
        (front.counters, front.version) = (counters, front.version + 1);
        front.files_version = front.version;
        Ok(())
    }

    /// Writes a root that holds every finished change.
    pub fn commit(&self) -> Result<()> {
        self.commit_with(&mut self.committer.lock())
    }

    /// The same, unless the last root already does.
    pub fn commit_changes(&self) -> Result<()> {
        let mut committer = self.committer.lock();
        if self.has_changes(&committer) { self.commit_with(&mut committer) } else { Ok(()) }
    }

    pub(super) fn commit_if(&self, is_needed: impl Fn(&Front) -> bool) -> Result<()> {
        let mut committer = self.committer.lock();
        let is_needed = is_needed(&self.front.read());
        if is_needed { self.commit_with(&mut committer) } else { Ok(()) }
    }

    fn has_changes(&self, committer: &Committer) -> bool {
        !self.is_read_only()
            && (self.front.read().version != committer.committed
                || committer.last_error.is_some()
                || !self.places.read().is_empty()
                || self.damage.lock().is_changed()
                || self.store.checkpointer.has_changes())
    }

    fn commit_with(&self, committer: &mut Committer) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        committer.due = None;
        let mut result = self.try_commit(committer);
        if result == Err(Error::Full) && self.discard_deleted(committer) {
            result = self.try_commit(committer);
        } else if result == Err(Error::Unreadable) {
            result = self.salvage_unless_just_refused(committer).and_then(|()| self.try_commit(committer));
        }
        match &result {
            Err(error) if committer.last_error.as_ref() != Some(error) => {
                log::error!("changes cannot be saved, and wait in memory: {error}")
            }
            Ok(()) if committer.last_error.is_some() => log::info!("changes are being saved again"),
            _ => {}
        }
        committer.last_error = result.clone().err();
        self.review_budget();
        self.trouble.lock().clone_from(&committer.last_error);
        result
    }

    fn salvage_unless_just_refused(&self, committer: &mut Committer) -> Result<()> {
        if self.store.context.host.uptime() < committer.next_salvage {
            return Err(Error::Unreadable);
        }
        let outcome = self.salvage(committer);
        if let Some(error) = outcome.as_ref().err().filter(|error| **error != Error::TooFewDisks) {
            log::error!("the catalog cannot be salvaged yet: {error}");
            committer.next_salvage = self.store.context.host.uptime() + SALVAGE_AGAIN_AFTER;
        }
        outcome.map_err(|error| if matches!(error, Error::Refused(_)) { Error::Unreadable } else { error })
    }

    fn try_commit(&self, committer: &mut Committer) -> Result<()> {
        // The journal has missed whatever this commit is about to take.
        self.store.journal.close();
        self.store.allocator.check_writable()?;
        let mut front = self.front.write();
        let version = front.version;
        if version != committer.committed {
            let counters = encode(&front.counters);
            front.active.set(COUNTERS_KEY, Some(counters));
        }
        let active = std::mem::take(&mut front.active);
        Arc::make_mut(&mut front.frozen).absorb(active);
        committer.freed.extend(front.freed.drain(..));
        committer.superseded.extend(std::mem::take(&mut front.superseded));
        let (is_closing, changes_files) = (front.is_closed, front.files_version > committer.committed);
        front.start_logging();
        front.heap.close_and_flush();
        let (frozen, flushes) = (front.frozen.clone(), front.heap.flushes.len());
        drop(front);

        self.settle(committer, flushes)?;
        self.unplace_freed(committer)?;
        let damage = self.damage.lock().take_record();
        if damage.is_some() {
            self.places.write().set(DAMAGE_KEY, damage);
        }

        let places = self.places.read();
        if !frozen.is_empty() || !places.is_empty() {
            self.base.write(&[&frozen, &places])?;
        }
        drop(places);
        let _dropped_outside_the_lock = std::mem::take(&mut *self.places.write());
        self.front.write().frozen = Arc::default();
        let urgency = if committer.has_deleted || is_closing { Urgency::Last } else { Urgency::Ordinary };
        self.base.checkpoint(changes_files, urgency)?;
        committer.committed = version;
        self.durable.store(version, Release);
        (committer.superseded, committer.needed_by_root, committer.has_deleted) = Default::default();
        Ok(())
    }

    /// Takes away the places of what was freed. Stranded data keeps its turn until it has a place.
    fn unplace_freed(&self, committer: &mut Committer) -> Result<()> {
        let mut placed = committer.freed.clone();
        committer.stranded.iter().for_each(|stripe| placed.remove(stripe.addresses().next().unwrap().0.clone()));
        for range in placed {
            for (part, place) in self.unplace(range.clone())? {
                match committer.superseded.overlaps(&part) {
                    true => committer.needed_by_root.extend(place.map(|place| place.segment)),
                    false => committer.has_deleted = true,
                }
            }
            self.damage.lock().remove(&range);
            committer.freed.remove(range);
        }
        Ok(())
    }

    /// The way out when other programs have left no room to commit in, not even the ballast: the
    /// shards of deleted files go first, and the commit that records their deletion takes their place.
    fn discard_deleted(&self, committer: &mut Committer) -> bool {
        let is_done = self.unplace_freed(committer).is_ok()
            && committer.has_deleted
            && self.store.purger.purge_early(&committer.needed_by_root, committer.stranded_bytes());
        if is_done {
            log::warn!("the disks are too full to record a deletion, so its data is dropped first");
        }
        is_done
    }

    /// Waits for the oldest flushes, and frees the memory of their stripes.
    fn settle(&self, committer: &mut Committer, flushes: usize) -> Result<()> {
        let mut has_last_arrived = false;
        for _ in 0..flushes {
            let Some(flush) = self.front.write().heap.flushes.pop_front() else { break };
            for (stripe, place) in flush.wait() {
                has_last_arrived = place.is_ok();
                match place {
                    Ok(place) => {
                        self.place_new(stripe.addresses().next().unwrap().0.clone(), place);
                        self.front.write().heap.let_go(&stripe);
                    }
                    Err(_) => committer.stranded.push(stripe),
                }
            }
        }
        // Deleting the file that did not fit must get a full volume going again.
        let Committer { stranded, freed, .. } = committer;
        let is_dead = |stripe: &mut Arc<Stripe>| freed.gaps(&stripe.addresses().next().unwrap().0).next().is_none();
        stranded.extract_if(.., is_dead).for_each(|stripe| self.front.write().heap.let_go(&stripe));
        // A disk that failed during one try is left out of the next.
        let mut tries = 1..3;
        while !committer.stranded.is_empty() {
            if let Err(error) = self.rescue(committer) {
                self.store.purger.purge_all();
                if error == Error::Full {
                    committer.rescue = WriteStream::new(&self.store.writer, crate::store::WriteClass::LastResort);
                }
                tries.next().ok_or(error)?;
            }
        }
        // What is left of the ballast is for the rest of the data in memory.
        if committer.rescue.class() != crate::store::WriteClass::LastResort
            || has_last_arrived
            || self.front.read().heap.held_bytes() == 0
        {
            committer.rescue = WriteStream::new(&self.store.writer, crate::store::WriteClass::Ordinary);
        }
        Ok(())
    }

    /// Sends some stranded stripes again. All of them get places, or none.
    fn rescue(&self, committer: &mut Committer) -> Result<()> {
        self.store.allocator.check_writable()?;
        let batch = committer.stranded.len().min(4);
        let mut stream = std::mem::replace(
            &mut committer.rescue,
            WriteStream::new(&self.store.writer, crate::store::WriteClass::Ordinary),
        );
        for stripe in &committer.stranded[..batch] {
            let mut bytes = vec![0; stripe.len()];
            stripe.copy(0, &mut bytes);
            stream.append_all(stripe.addresses().next().unwrap().0.start, &bytes)?;
        }
        stream.close();
        let flush = stream.flush();
        flush.wait_for_all()?.into_iter().for_each(|(addresses, place)| self.place_new(addresses, place));
        committer.stranded.drain(..batch).for_each(|stripe| self.front.write().heap.let_go(&stripe));
        committer.rescue = stream;
        Ok(())
    }

    /// Frees the memory of at least one flush, unless `is_enough` says there is no more need.
    pub(super) fn relieve_memory(&self, is_enough: impl Fn(&Front) -> bool) -> Result<()> {
        let mut committer = self.committer.lock();
        let mut front = self.front.write();
        if is_enough(&front) {
            return Ok(());
        } else if front.heap.flushes.is_empty() {
            front.heap.close_and_flush();
        }
        drop(front);
        self.settle(&mut committer, 1)
    }

    /// Makes the next data start a new segment, so that the open ones can be moved or freed.
    pub fn seal(&self) -> Result<()> {
        self.mover.lock().seal();
        let mut front = self.front.write();
        front.heap.close_and_flush();
        front.heap.stream.seal();
        drop(front);
        self.commit_changes()
    }

    /// Refuses every change from now on, since none could be saved.
    pub fn close(&self) {
        self.front.write().is_closed = true;
    }

    /// Undoes `close`.
    pub fn reopen(&self) {
        self.front.write().is_closed = false;
    }

    /// Does what is due, and returns how soon to call it again.
    pub fn tick(&self) -> Duration {
        let mut committer = self.committer.lock();
        if self.is_salvage_due() && self.salvage_unless_just_refused(&mut committer).is_ok() {
            committer.due = Some(Duration::ZERO).filter(|_| self.has_changes(&committer));
        }
        let front = self.front.read();
        let finished = front.heap.flushes.iter().take_while(|flush| flush.is_done()).count();
        let is_heavy = front.weight() > self.records_budget() / 2 && committer.last_error.is_none();
        let version = front.files_version;
        drop(front);
        if finished > 0 {
            // A failure here comes up again in the commit, which reports it.
            let _ = self.settle(&mut committer, finished);
        }
        let now = self.store.context.host.uptime();
        if self.has_changes(&committer) && (*committer.due.get_or_insert(now + COMMIT_AFTER) <= now || is_heavy) {
            let _ = self.commit_with(&mut committer);
            // Changes made during a long commit have waited already.
            committer.due = self.has_changes(&committer).then_some(now + COMMIT_AFTER);
        } else if !self.is_durable(version) && committer.last_error.is_none() && committer.lull.has_come(version, now) {
            let _ = self.sync_with(&mut committer, version);
        }
        let is_waiting = !self.is_durable(version) && committer.last_error.is_none();
        drop(committer);
        self.store.purger.purge_some();
        self.review_budget();
        if is_waiting { TICK_WHILE_UNSAVED } else { TICK }
    }

    /// Why changes cannot be saved, if they cannot.
    pub fn commit_error(&self) -> Option<Error> {
        self.trouble.lock().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_intent_is_laid_out_as_the_format_page_says() {
        let intent = Intent {
            records: vec![(vec![3], Some(vec![4])), (vec![5], None)],
            freed: vec![6..7, 8..9],
            data: vec![10],
            counters: Counters { next_address: 11, used: 12, shared_records: 13 },
        };
        let fields: [&[u8]; 5] = [&[1], &[2, 1, 3, 1, 1, 4, 1, 5, 0], &[2, 6, 7, 8, 9], &[1, 10], &[11, 12, 13]];
        assert_eq!(encode(&intent), fields.concat());
    }
}
