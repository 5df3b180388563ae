//! Making, listing and deleting snapshots. The caller makes each change durable.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::records::{self, Epoch, INDEX, SNAPSHOTS_MAX, SWEEPS, Snapshot, Sweep, TALLY, Tally, ino_of};
use super::sweep::sweep;
use crate::catalog::{Need, Tables, Txn};
use crate::disk::record::encode;
use crate::error::{Result, refuse};
use crate::fs::mappings::Shortfall;
use crate::fs::records::INODES;
use crate::fs::{Fs, Ino, NAME_BYTES_MAX};
use crate::locks::Mutex;
use crate::status::RecentSnapshot;
use crate::text::escape;
use crate::units::format_bytes;

const RECENT_MAX: usize = 100;

/// What must be known of snapshots without reading the catalog.
#[derive(Default)]
pub struct Roster {
    /// Set before the first is made. Until then, changes need not look for any.
    has_had_any: AtomicBool,
    /// How many there are and the name of the oldest, as of this version of the catalog.
    summary: Mutex<(u64, u32, Option<String>)>,
    recent: Mutex<Vec<RecentSnapshot>>,
    /// Counts the reasons to sweep, and those that have been seen to.
    sweeps_begun: AtomicU64,
    sweeps_ended: AtomicU64,
    /// The last deletion of something that a snapshot has was refused for lack of room.
    is_in_the_way: AtomicBool,
}

/// Reads what a mount needs.
pub fn probe(tables: &impl Tables) -> Result<Option<(u32, Option<String>)>> {
    let Some(tally) = records::load::<Tally>(tables, TALLY)? else { return Ok(None) };
    Ok(Some((tally.count, Snapshot::from(tables, Epoch(0), 1)?.pop().map(|oldest| escape(&oldest.name)))))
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
    all.take(RECENT_MAX).map(describe).collect()
}

impl Roster {
    pub fn has_had_any(&self) -> bool {
        self.has_had_any.load(SeqCst)
    }

    pub fn is_sweeping(&self) -> bool {
        self.sweeps_ended.load(SeqCst) < self.sweeps_begun.load(SeqCst)
    }

    /// Names the snapshot to delete, if that is the only way to go on deleting files.
    pub fn advice(&self) -> Option<String> {
        let oldest = self.summary().1.filter(|_| self.is_in_the_way.load(SeqCst))?;
        Some(format!(
            "the volume is too full to delete or rename what a snapshot has, which takes room and frees none; delete the oldest snapshot, {oldest}"
        ))
    }

    pub fn recent(&self) -> Vec<RecentSnapshot> {
        self.recent.lock().clone()
    }

    /// The count, and the name of the oldest.
    pub fn summary(&self) -> (u32, Option<String>) {
        let (_, count, oldest) = self.summary.lock().clone();
        (count, oldest)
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
    } else if tally.count >= SNAPSHOTS_MAX {
        refuse!("the volume has {SNAPSHOTS_MAX} snapshots, which is the most that it takes; delete some");
    } else if tally.last_epoch.next() >= Epoch::NOW || last_ino > Ino::LIVE_MAX {
        refuse!("the volume has used up its numbers for snapshots; copy the files to a new volume");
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

impl Fs {
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// For a mount, and after whatever may have made or deleted a snapshot.
    pub fn review_roster(&self) -> Result<()> {
        let version = self.catalog.version();
        let Some((count, oldest)) = self.catalog.view(|view| probe(view))? else { return Ok(()) };
        self.roster.has_had_any.store(true, SeqCst);
        self.roster.sweeps_begun.fetch_add(1, SeqCst);
        let recent = self.catalog.view(|view| Result::Ok(recent(view)))?;
        let summary = &mut *self.roster.summary.lock();
        if summary.0 <= version {
            *self.roster.recent.lock() = recent;
            *summary = (version, count, oldest);
            self.catalog.account.set_has_snapshots(count > 0);
            self.roster.is_in_the_way.fetch_and(count > 0, SeqCst);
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
        self.catalog.view(|view| Snapshot::from(view, Epoch(0), usize::MAX))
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

    /// Its room comes back as [`Fs::reap`] is called. With an epoch, it spares a newer one of that name.
    pub fn delete_snapshot(&self, name: &[u8], epoch: Option<Epoch>) -> Result<()> {
        self.catalog.change(Need::Nothing, |txn| -> Result<()> {
            let (snapshot, tally) = (find(txn, name)?, records::load::<Tally>(txn, TALLY)?.unwrap_or_default());
            if epoch.is_none_or(|epoch| epoch == snapshot.epoch) {
                let until = snapshot.next_epoch(txn)?.min(tally.last_epoch.next());
                txn.put(&snapshot.epoch.key(SWEEPS), encode(&Sweep { from: snapshot.epoch.key(INDEX), until }));
                txn.delete(&snapshot.epoch.key(records::SNAPSHOTS));
                txn.delete(&records::name_key(name));
                save_tally(txn, Tally { count: tally.count.saturating_sub(1), ..tally });
            }
            Ok(())
        })?;
        self.review_roster()
    }

    pub fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        Ok(!self.catalog.view(|view| view.scan(&snapshot.epoch.key(INDEX), INDEX[1], 1))?.is_empty())
    }

    /// Frees a batch of what deleted snapshots held.
    pub(in crate::fs) fn sweep(&self) -> Result<()> {
        let begun = self.roster.sweeps_begun.load(SeqCst);
        if !self.catalog.change(Need::Housekeeping, sweep)? {
            self.roster.sweeps_ended.fetch_max(begun, SeqCst);
            self.review_pledges();
        }
        Ok(())
    }
}
