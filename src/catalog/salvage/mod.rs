//! Carrying on after a page of the catalog is lost on every disk.
//!
//! redb can neither read nor write round such a page. So the records that survive are copied to a
//! new table, the filesystem mends what the missing ones have broken, and the heap is counted
//! again. One commit makes all of that durable. Nobody sees the new table before it is mended,
//! since a missing extent would read as zeros.
//!
//! A disk that is away may still have the page. Changes that would need it are then refused, and a
//! commit that needs it all the same waits for the disk.

mod damaged;
mod recount;
mod survivors;
mod tree;

use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

pub use damaged::Damaged;
pub use survivors::{Gaps, Search, allocator_pages, each_leaf};
pub use tree::Pages;

use super::commit::Committer;
use super::front::Front;
use super::overlay::{decode, encode};
use super::{Catalog, Need, Txn, View};
use crate::error::{Error, Result, refuse};
use crate::status::{AffectedFile, CatalogLoss};

pub(super) const LOSS_KEY: &[u8] = b"L";
const REPORTED_FOR: Duration = Duration::from_secs(30 * 24 * 3600);
const AFFECTED_FILES_MAX: usize = 200;

/// What the catalog needs of the filesystem, whose records it does not understand.
#[derive(Clone, Copy)]
pub struct Mender {
    /// Reads the records that no mount can do without.
    pub probe: fn(&View) -> Result<()>,
    /// Mends the records, given the keys among which some may be missing.
    pub mend: fn(&mut Txn, &Gaps) -> Result<Mended>,
}

#[derive(Default)]
pub struct Mended {
    /// The addresses of every extent.
    pub references: Vec<Range<u64>>,
    pub affected: Vec<AffectedFile>,
}

type LossRecord = (u64, Vec<(String, String)>);

impl Catalog {
    /// The last loss of a page, while it is recent.
    pub fn loss(&self) -> Option<CatalogLoss> {
        let is_recent = |loss: &CatalogLoss| self.seconds_now() < loss.time.saturating_add(REPORTED_FOR.as_secs());
        self.loss.lock().clone().filter(is_recent)
    }

    fn seconds_now(&self) -> u64 {
        self.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }

    pub(super) fn load_loss(&self) -> Result<()> {
        let record: Option<LossRecord> = self.base.get(LOSS_KEY)?.map(|bytes| decode(&bytes)).transpose()?;
        *self.loss.lock() = record.map(|(time, files)| CatalogLoss {
            time,
            files: files.into_iter().map(|(path, lost)| AffectedFile { path, lost }).collect(),
        });
        Ok(())
    }

    /// For a mount that cannot do without a lost page.
    pub(super) fn salvage_while_opening(&self, journal: &[Vec<u8>]) -> Result<()> {
        self.check_may_give_up()?;
        let (replacement, is_earlier) = match self.base.copy_survivors(false) {
            Err(Error::Unreadable) if self.store.context.options.salvage => (self.base.copy_survivors(true)?, true),
            Err(Error::Unreadable) => refuse!(
                "so much of the catalog is unreadable on every disk that its newest state cannot be found; mount with `-o ro,salvage` to copy the files out as they were a commit earlier"
            ),
            other => (other?, false),
        };
        self.base.with_replacement(replacement, |gaps| {
            self.load(if is_earlier { &[] } else { journal })?;
            self.mend(&mut self.front.write(), gaps)
        })?;
        if let Some(loss) = self.loss.lock().as_mut().filter(|_| is_earlier) {
            loss.files.insert(0, AffectedFile { path: "/".into(), lost: "the last changes to any file".into() });
        }
        Ok(())
    }

    fn check_may_give_up(&self) -> Result<()> {
        if self.store.context.options.inspect {
            return Err(Error::Unreadable);
        } else if !damaged::may_give_up(&self.store) {
            refuse!(
                "a page of the catalog is unreadable on every disk present; reconnect the disks that are away, mount with `-o ro` to read what is left, or with `-o degraded` to give the page up"
            );
        }
        Ok(())
    }

    /// Whether a page is known to be lost, and no disk is away that could bring it back.
    pub(super) fn is_salvage_due(&self) -> bool {
        (self.base.has_failed() || self.store.pages.lost_count() > 0) && !self.store.members.view().is_any_voter_away()
    }

    /// Leaves its work for the next commit. Does nothing if the pages can be read after all.
    pub(super) fn salvage(&self, _held: &mut Committer) -> Result<()> {
        if !self.base.is_any_page_lost() {
            return Ok(());
        } else if !damaged::may_give_up(&self.store) {
            return Err(Error::TooFewDisks);
        }
        log::error!("a page of the catalog is unreadable on every disk present; copying the rest to a new one");
        // The journal extends a root that has the old table.
        self.store.journal.close();
        let replacement = self.base.copy_survivors(false)?;
        let mut front = self.front.write();
        self.base.with_replacement(replacement, |gaps| self.mend(&mut front, gaps))
    }

    fn mend(&self, front: &mut Front, gaps: &Gaps) -> Result<()> {
        let time = self.seconds_now();
        let mend = |txn: &mut Txn| -> Result<Vec<AffectedFile>> {
            let mut files = self.loss().map(|earlier| earlier.files).unwrap_or_default();
            let mut mended = Mended::default();
            if !gaps.is_empty() {
                txn.skip_addresses(self.end_of_places()?);
                mended = (self.mender.mend)(txn, gaps)?;
            }
            for file in mended.affected.iter().take(AFFECTED_FILES_MAX) {
                log::error!("{} has lost {}", file.path, file.lost);
            }
            files.splice(..0, mended.affected);
            files.truncate(AFFECTED_FILES_MAX);
            let record: LossRecord = (time, files.iter().map(|file| (file.path.clone(), file.lost.clone())).collect());
            txn.put(LOSS_KEY, encode(&record));
            if !gaps.is_empty() {
                self.recount(txn, mended.references, gaps)?;
            }
            Ok(files)
        };
        let files = self.apply(front, Need::Nothing, mend).0?;
        self.damage.lock().mark_changed();
        *self.loss.lock() = Some(CatalogLoss { time, files });
        Ok(())
    }
}
