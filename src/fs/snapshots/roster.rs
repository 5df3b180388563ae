//! Making, listing and deleting snapshots. The caller makes each change durable.
//!
//! Deleting takes two changes, as it does for a file. The first takes the snapshot's name. It then *lingers* until
//! nothing holds it, or until the next mount, and the second hands it to the sweep.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::folders;
use super::records::{self, Epoch, INDEX, LINGERING, SNAPSHOTS_MAX, SWEEPS, Snapshot, Sweep, TALLY, Tally, ino_of};
use super::sweep::sweep;
use super::users::Users;
use crate::catalog::{Need, Tables, Txn};
use crate::disk::record::encode;
use crate::error::{Result, refuse};
use crate::fs::mappings::Shortfall;
use crate::fs::records::INODES;
use crate::fs::{Fs, Ino, NAME_BYTES_MAX};
use crate::locks::Mutex;
use crate::status::RecentSnapshot;
use crate::store::Features;
use crate::text::escape;
use crate::units::format_bytes;

/// More than the snapshots that can be in view and not yet durable when a crash comes.
const EPOCHS_SKIPPED_BY_MOUNT: u64 = 4;
const RECENT_MAX: usize = 100;

#[derive(Default)]
pub struct Summary {
    count: u32,
    oldest: Option<String>,
    recent: Vec<RecentSnapshot>,
    lingering: Vec<Epoch>,
    is_private: bool,
}

/// What must be known of snapshots without reading the catalog.
#[derive(Default)]
pub struct Roster {
    /// Set before the first is made. Until then, changes need not look for any.
    has_had_any: AtomicBool,
    /// As of this version of the catalog.
    summary: Mutex<(u64, Summary)>,
    pub(super) users: Users,
    /// Counts the reasons to sweep, and those that have been seen to.
    sweeps_begun: AtomicU64,
    sweeps_ended: AtomicU64,
    /// The last deletion of something that a snapshot has was refused for lack of room.
    is_in_the_way: AtomicBool,
}

/// Reads what a mount needs.
pub fn probe(tables: &impl Tables) -> Result<Option<Summary>> {
    let Some(Tally { count, .. }) = records::load(tables, TALLY)? else { return Ok(None) };
    let oldest = Snapshot::listed_from(tables, Epoch(0), 1)?.pop().map(|oldest| escape(&oldest.name));
    let (lingering, is_private) = (lingering(tables)?, !folders::are_public(tables)?);
    Ok(Some(Summary { count, oldest, recent: recent(tables), lingering, is_private }))
}

fn lingering(tables: &impl Tables) -> Result<Vec<Epoch>> {
    let records = tables.scan(LINGERING[0], LINGERING[1], SNAPSHOTS_MAX as usize)?;
    let epoch = |key: &[u8]| Epoch::in_key(key).ok().filter(|epoch| epoch.key(LINGERING) == key);
    Ok(records.iter().filter_map(|(key, _)| epoch(key)).collect())
}

/// Newest first. It ends at a record that cannot be read, since no mount should fail for this.
fn recent(tables: &impl Tables) -> Vec<RecentSnapshot> {
    let up_to = |epoch| Snapshot::up_to(tables, epoch).ok().flatten();
    let all = std::iter::successors(up_to(Epoch::NOW), |newer| up_to(newer.epoch.previous()));
    let describe = |it: Snapshot| RecentSnapshot {
        name: escape(&it.name),
        created: it.created.seconds().max(0) as u64,
        scheduled: it.is_scheduled,
    };
    all.filter(|it| !it.is_lingering()).take(RECENT_MAX).map(describe).collect()
}

impl Roster {
    pub fn has_had_any(&self) -> bool {
        self.has_had_any.load(SeqCst)
    }

    /// Whether any keeps old data, even if it only lingers.
    pub fn has_any(&self) -> bool {
        let summary = &self.summary.lock().1;
        summary.count > 0 || !summary.lingering.is_empty()
    }

    pub fn lingering(&self) -> Vec<Epoch> {
        self.summary.lock().1.lingering.clone()
    }

    pub fn is_sweeping(&self) -> bool {
        self.sweeps_ended.load(SeqCst) < self.sweeps_begun.load(SeqCst)
            || self.lingering().into_iter().any(|epoch| !self.users.is_held(epoch))
    }

    /// What to do about snapshots that stand in the way of making room. Every user may see it.
    pub fn advice(&self) -> Option<String> {
        if let Some(epoch) = self.lingering().into_iter().find(|&epoch| self.users.is_held(epoch)) {
            let programs = Some(self.users.programs(epoch).join(", ")).filter(|names| !names.is_empty());
            let programs = programs.as_deref().unwrap_or("the programs or NFS clients that have its files open");
            return Some(format!("a deleted snapshot keeps its room while it is in use; stop {programs}"));
        }
        let oldest = self.summary().1.filter(|_| self.is_in_the_way.load(SeqCst))?;
        let name = if self.is_private() { String::new() } else { format!(", {oldest}") };
        Some(format!(
            "the volume is too full to delete or rename what a snapshot has, which takes room and frees none; delete the oldest snapshot{name}"
        ))
    }

    /// Whether some users may not list the snapshots, and so must not learn their names in any other way.
    pub fn is_private(&self) -> bool {
        self.summary.lock().1.is_private
    }

    pub fn recent(&self) -> Vec<RecentSnapshot> {
        self.summary.lock().1.recent.clone()
    }

    /// The count, and the name of the oldest.
    pub fn summary(&self) -> (u32, Option<String>) {
        let summary = &self.summary.lock().1;
        (summary.count, summary.oldest.clone())
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        b"" => refuse!("a snapshot's name cannot be empty; give one, or none to have it named after the time"),
        b"." | b".." => refuse!("`{}` cannot be the name of a snapshot; choose another", escape(name)),
        _ if name.len() > NAME_BYTES_MAX => {
            refuse!("the name is too long, at {} bytes; give one of at most {NAME_BYTES_MAX}", name.len())
        }
        _ if name.contains(&b'/') || name.contains(&0) => {
            refuse!("a snapshot's name cannot hold a slash or a zero byte; choose another")
        }
        _ => Ok(()),
    }
}

/// Gives the tally and the last inode number that a new snapshot would have.
fn check_new(tables: &impl Tables, name: &[u8]) -> Result<(Tally, Ino)> {
    check_name(name)?;
    let tally = records::load::<Tally>(tables, TALLY)?.unwrap_or_default();
    let last_live = tables.last(INODES[0], INODES[1])?.and_then(|(key, _)| ino_of(&key));
    let last_ino = last_live.max(Snapshot::up_to(tables, Epoch::NOW)?.map(|it| it.last_ino)).unwrap_or(Ino::ROOT);
    if Snapshot::named(tables, name)?.is_some() {
        refuse!("a snapshot named {} already exists; choose another name, or delete that one", escape(name));
    } else if tally.count as usize + lingering(tables)?.len() >= SNAPSHOTS_MAX as usize {
        refuse!("the volume has {SNAPSHOTS_MAX} snapshots, which is the most that it takes; delete some");
    } else if tally.last_epoch >= Epoch::LAST {
        refuse!("the volume has used up its {} numbers for snapshots; copy the files to a new volume", Epoch::LAST.0);
    } else if last_ino > Ino::SNAPSHOT_MAX {
        refuse!(
            "the volume has used over {} inode numbers, which is more than a snapshot can hold; copy the files to a new volume",
            Ino::SNAPSHOT_MAX.0
        );
    }
    Ok((Tally { last_epoch: tally.last_epoch.next(), count: tally.count + 1, ..tally }, last_ino))
}

fn find(tables: &impl Tables, name: &[u8]) -> Result<Snapshot> {
    check_name(name)?;
    match Snapshot::named(tables, name)? {
        Some(snapshot) => Ok(snapshot),
        None => refuse!("there is no snapshot named {}; `blrcfs snapshot list` shows them", escape(name)),
    }
}

/// The kernel keeps its listing of the snapshots for as long as this time stays the same.
fn save_tally(txn: &mut Txn, tally: Tally) {
    let now = txn.now();
    let changed = if tally.changed == now.into() { now + std::time::Duration::from_nanos(1) } else { now };
    txn.put(TALLY, encode(&Tally { changed: changed.into(), ..tally }));
}

/// Hands a snapshot that lingers to the sweep.
fn retire(txn: &mut Txn, epoch: Epoch) -> Result<()> {
    if let Some(snapshot) = Snapshot::load(txn, epoch)?.filter(Snapshot::is_lingering) {
        let tally = records::load::<Tally>(txn, TALLY)?.unwrap_or_default();
        let until = snapshot.next_epoch(txn)?.min(tally.last_epoch.next());
        txn.put(&epoch.key(SWEEPS), encode(&Sweep { from: epoch.key(INDEX), until }));
        txn.delete(&epoch.key(records::SNAPSHOTS));
    }
    txn.delete(&epoch.key(LINGERING));
    Ok(())
}

impl Fs {
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// For a mount, and after whatever may have made or deleted a snapshot, or changed who may see them.
    pub fn review_roster(&self) -> Result<()> {
        let version = self.catalog.version();
        let Some(found) = self.catalog.view(|view| probe(view))? else { return Ok(()) };
        self.roster.has_had_any.store(true, SeqCst);
        self.roster.sweeps_begun.fetch_add(1, SeqCst);
        let summary = &mut *self.roster.summary.lock();
        if summary.0 <= version {
            self.catalog.account.set_has_snapshots(found.count > 0 || !found.lingering.is_empty());
            self.roster.is_in_the_way.fetch_and(found.count > 0, SeqCst);
            *summary = (version, found);
        }
        Ok(())
    }

    /// For the mount's own commit to make durable. A snapshot can be browsed before it is durable, and if a crash
    /// then left its epoch to a later one, a file handle would come to show other data.
    pub(in crate::fs) fn skip_epochs_in_doubt(&self) -> Result<()> {
        if !self.catalog.store.members.view().features().contains(Features::SNAPSHOTS) {
            return Ok(());
        }
        let (has_lost_records, issued) =
            (self.catalog.salvager.has_lost_records(), self.catalog.store.lineage.issued());
        let has_closed = self.catalog.change(Need::Housekeeping, |txn| -> Result<_> {
            let found = records::load::<Tally>(txn, TALLY)?;
            let tally = found.unwrap_or(Tally { changed: txn.now().into(), ..Tally::default() });
            let last_epoch = Epoch(tally.last_epoch.0.max(issued.snapshot).saturating_add(EPOCHS_SKIPPED_BY_MOUNT));
            txn.put(TALLY, encode(&Tally { last_epoch: last_epoch.min(Epoch::NOW.previous()), ..tally }));
            // A salvage that found no trace of snapshots could not know that their folder had permissions.
            (found.is_none() && has_lost_records).then(|| folders::close(txn)).transpose()
        })?;
        if has_closed.is_some() {
            log::warn!("any permissions of .blrcfs/snapshots were lost, so it is closed to other users; see `chmod`");
            self.review_roster()?;
        }
        Ok(())
    }

    /// Follows a change that needed room only to save records for a snapshot.
    pub(in crate::fs) fn note_saving(&self, was_refused: bool) {
        if !self.roster.is_in_the_way.swap(was_refused, SeqCst) {
            self.roster.advice().inspect(|advice| log::warn!("{advice}"));
        }
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.catalog.view(|view| Snapshot::listed_from(view, Epoch(0), usize::MAX))
    }

    pub fn snapshot(&self, name: &[u8]) -> Result<Snapshot> {
        self.catalog.view(|view| find(view, name))
    }

    /// Refuses as [`Fs::create_snapshot`] would.
    pub fn check_new_snapshot(&self, name: &[u8]) -> Result<()> {
        self.catalog.view(|view| check_new(view, name)).map(drop)
    }

    pub fn create_snapshot(&self, name: &[u8], is_scheduled: bool) -> Result<()> {
        // A change that has not seen this began before the snapshot, and runs again if it ends after it.
        self.roster.has_had_any.store(true, SeqCst);
        // Whatever changes next is saved together with it. So if a crash comes first, the files are still as it
        // had them, and the schedule takes it again.
        let can_wait =
            is_scheduled && !self.catalog.store.sleep.are_all_awake() && self.catalog.account.has_room_for_records();
        let create = |txn: &mut Txn| -> Result<()> {
            let ((tally, last_ino), created) = (check_new(txn, name)?, txn.now().into());
            Snapshot { epoch: tally.last_epoch, name: name.into(), created, is_scheduled, last_ino, gaps: Vec::new() }
                .save(txn);
            save_tally(txn, tally);
            Ok(())
        };
        let need = if can_wait { Need::Housekeeping } else { Need::Records };
        match self.sharing(None, || self.catalog.change(need, create).and_then(|()| self.review_roster())) {
            Ok(outcome) => outcome,
            Err(Shortfall { largest_file, wanted, available }) => refuse!(
                "no snapshot was taken: a program has {} open and may have it mapped, so its stores would need {} and there is {}; free some room, or stop that program",
                self.describe(largest_file),
                format_bytes(wanted),
                format_bytes(available)
            ),
        }
    }

    /// Its room comes back as [`Fs::reap`] is called, once nothing holds it. With an epoch, it spares a newer one
    /// of that name.
    pub fn delete_snapshot(&self, name: &[u8], epoch: Option<Epoch>) -> Result<()> {
        self.catalog.change(Need::Nothing, |txn| -> Result<()> {
            let (snapshot, tally) = (find(txn, name)?, records::load::<Tally>(txn, TALLY)?.unwrap_or_default());
            if epoch.is_none_or(|epoch| epoch == snapshot.epoch) {
                Snapshot { name: Vec::new(), ..snapshot }.save(txn);
                txn.delete(&records::name_key(name));
                save_tally(txn, Tally { count: tally.count.saturating_sub(1), ..tally });
            }
            Ok(())
        })?;
        self.review_roster()?;
        if let Err(error) = self.retire_released() {
            log::debug!("the deleted snapshot will be freed later: {error}");
        }
        Ok(())
    }

    fn retire_released(&self) -> Result<()> {
        for epoch in self.roster.lingering().into_iter().filter(|&epoch| self.roster.users.try_seal(epoch)) {
            self.catalog.change(Need::Housekeeping, |txn| retire(txn, epoch))?;
            self.review_roster()?;
            self.roster.users.forget(epoch);
        }
        Ok(())
    }

    pub fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        Ok(!self.catalog.view(|view| view.scan(&snapshot.epoch.key(INDEX), INDEX[1], 1))?.is_empty())
    }

    /// Frees a batch of what deleted snapshots held.
    pub(in crate::fs) fn sweep(&self) -> Result<()> {
        self.retire_released()?;
        let begun = self.roster.sweeps_begun.load(SeqCst);
        if !self.catalog.change(Need::Housekeeping, sweep)? {
            self.roster.sweeps_ended.fetch_max(begun, SeqCst);
            self.review_pledges();
        }
        Ok(())
    }
}
