//! The steps of a salvage, and the record of what it cost.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::damaged::{self, copy_survivors};
use super::recount::{Recount, end_of_places};
use crate::catalog::heap::{Heap, PlaceWriter};
use crate::catalog::records::{AddressesIn, LOSS_KEY, Tables, encode, load};
use crate::catalog::table::{Batch, Database, Gaps};
use crate::catalog::transactions::Transactions;
use crate::catalog::txn::{Need, Txn};
use crate::catalog::view::View;
use crate::error::{Error, Result, refuse};
use crate::locks::Mutex;
use crate::status::{AffectedFile, CatalogLoss};
use crate::store::{Features, Issued, PAGE, Rollback, Store};

const REPORTED_FOR: Duration = Duration::from_secs(30 * 24 * 3600);
const AFFECTED_FILES_MAX: usize = 200;
/// More than can have been written since the newest root that a recovery sees.
const ADDRESSES_SKIPPED: u64 = 1 << 44;

/// What the catalog needs of the filesystem, whose records it does not understand.
#[derive(Clone, Copy)]
pub struct Fsck {
    /// Reads the records that no mount can do without.
    pub probe: fn(&View) -> Result<()>,
    /// Repairs the records, given the keys among which some may be missing.
    pub repair: fn(&mut Txn, &Gaps) -> Result<FsckReport>,
    /// Moves its counters past those of commits that were abandoned, given whether there may have been snapshots.
    pub skip_issued: fn(&mut Txn, Issued, bool) -> Result<()>,
    pub addresses_in: AddressesIn,
}

#[derive(Default)]
pub struct FsckReport {
    /// The addresses of every extent.
    pub references: Vec<Range<u64>>,
    /// The same for those that snapshots have saved.
    pub holds: Vec<Range<u64>>,
    pub affected: Vec<AffectedFile>,
}

pub struct LostKeys(Gaps);

type LossRecord = (u64, Vec<(String, String)>);

/// All that a salvage will change, worked out before it changes anything.
struct SalvagePlan {
    batch: Batch,
    heap: Option<Recount>,
    /// For the log. The loss also lists the files of earlier salvages.
    news: Vec<String>,
    loss: CatalogLoss,
}

pub struct Salvager {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    heap: Arc<Heap>,
    fsck: Fsck,
    last_loss: Mutex<Option<CatalogLoss>>,
    unlogged: Mutex<Vec<String>>,
    lost_keys: Mutex<Gaps>,
}

impl Salvager {
    pub(in crate::catalog) fn new(transactions: &Arc<Transactions>, fsck: Fsck) -> Salvager {
        Salvager {
            store: transactions.store.clone(),
            transactions: transactions.clone(),
            heap: transactions.heap.clone(),
            fsck,
            last_loss: Mutex::default(),
            unlogged: Mutex::default(),
            lost_keys: Mutex::default(),
        }
    }

    /// The last loss of a page, while it is recent.
    pub fn loss(&self) -> Option<CatalogLoss> {
        let is_recent =
            |loss: &CatalogLoss| self.store.host().seconds_now() < loss.time.saturating_add(REPORTED_FOR.as_secs());
        self.last_loss.lock().clone().filter(is_recent)
    }

    /// Loads the catalog for a mount, salvaging it if the mount cannot do without a lost page. Gives
    /// [`Error::Unreadable`] if so much is lost that the records cannot be found.
    pub(in crate::catalog) fn load(&self, journal: &[Vec<u8>], places: &mut PlaceWriter) -> Result<()> {
        let is_due = self.store.log.lineage.condition().lacks_pages && damaged::may_give_up(&self.store);
        match if is_due { Err(Error::Unreadable) } else { self.load_as_it_is(journal, places) } {
            Err(Error::Unreadable) => self.load_survivors(journal, places),
            // Nothing can commit before this is applied, so the root that goes back has it.
            Ok(()) if self.recovery().is_some() => {
                self.work_out_repairs(&self.transactions.database, &Gaps::new()).map(|it| self.apply(it, places))
            }
            Ok(()) if self.discards_log() => {
                let mut txn = self.transactions.begin(&self.transactions.database, Need::Nothing);
                self.skip_abandoned_numbers(&mut txn)
                    .map(|()| self.transactions.table.apply(std::mem::take(txn.batch())))
            }
            other => other,
        }
    }

    fn discards_log(&self) -> bool {
        self.store.log.lineage.condition().lacks_ssd_log && !self.store.is_read_only()
    }

    /// What this mount gives up for good. One that only reads gives up nothing.
    fn recovery(&self) -> Option<Rollback> {
        self.store.log.lineage.condition().rollback.filter(|_| !self.store.is_read_only())
    }

    fn load_as_it_is(&self, journal: &[Vec<u8>], places: &mut PlaceWriter) -> Result<()> {
        let record: Option<LossRecord> = self.transactions.view(|view| {
            self.heap.damage.load(view)?;
            (self.fsck.probe)(view)?;
            load(view, LOSS_KEY)
        })?;
        let file = |(path, lost)| AffectedFile { path, lost };
        *self.last_loss.lock() =
            record.map(|(time, files)| CatalogLoss { time, files: files.into_iter().map(file).collect() });
        self.transactions.load(journal, places)
    }

    fn load_survivors(&self, journal: &[Vec<u8>], places: &mut PlaceWriter) -> Result<()> {
        if !damaged::may_give_up(&self.store) {
            refuse!(
                "a page of the catalog is unreadable on every disk present; reconnect the disks that are away, mount with `-o ro` to read what is left, or with `-o degraded` to give the page up"
            );
        }
        let database = &self.transactions.database;
        let (survivors, gaps) = copy_survivors(&self.store, database)?;
        // Nobody else has the catalog yet, and after an error nobody will.
        database.adopt(survivors, || ());
        self.load_as_it_is(journal, places)?;
        self.apply(self.work_out_repairs(database, &gaps)?, places);
        *self.lost_keys.lock() = gaps;
        Ok(())
    }

    /// Whether the mount began with a salvage that could not find every record.
    pub fn has_lost_records(&self) -> bool {
        !self.lost_keys.lock().is_empty()
    }

    /// Whether this catalog has any record among the keys that the other began without.
    pub fn has_any_lost_by(&self, other: &LostKeys) -> bool {
        let has_any = |keys: &Range<Vec<u8>>| self.transactions.view(|view| view.scan(&keys.start, &keys.end, 1));
        other.0.iter().any(|keys| has_any(keys).is_ok_and(|records| !records.is_empty()))
    }

    pub fn lost_keys(&self) -> LostKeys {
        LostKeys(self.lost_keys.lock().clone())
    }

    /// Logs what the last salvage cost, once. A mount does so only for the state that it takes.
    pub fn log_losses(&self) {
        let losses = std::mem::take(&mut *self.unlogged.lock());
        losses.iter().for_each(|loss| log::error!("{loss}"));
    }

    /// Whether a page is known to be lost, and no disk is away that could bring it back.
    pub(in crate::catalog) fn is_due(&self) -> bool {
        (self.transactions.database.file().has_failed() || self.store.lost_pages() > 0)
            && !self.store.members().is_any_voter_away()
    }

    /// Leaves its work for the next commit. Does nothing if the pages can be read after all.
    pub(in crate::catalog) fn salvage(&self, places: &mut PlaceWriter) -> Result<()> {
        let database = &self.transactions.database;
        let is_lost = |page| database.file().read(page, &mut [0; PAGE]) == Err(Error::Unreadable);
        if !database.file().take_failed_page().is_some_and(is_lost) && !self.store.log.pages.confirm_lost() {
            return Ok(());
        } else if !damaged::may_give_up(&self.store) {
            return Err(Error::TooFewDisks);
        }
        log::error!("a page of the catalog is unreadable on every disk present; copying the rest to a new one");
        // The journal extends a root that has the old table.
        self.store.log.journal.close();
        self.store.log.ssds.end();
        let (survivors, gaps) = copy_survivors(&self.store, database)?;
        // The repairs hold only for the table that they were worked out on, so writers wait.
        let mut lock = self.transactions.take_writer_lock();
        lock.keep();
        match self.work_out_repairs(&survivors, &gaps) {
            Ok(repairs) => database.adopt(survivors, || self.apply(repairs, places)),
            Err(error) => {
                drop(survivors);
                self.store.log.checkpointer.drop_staged();
                return Err(error);
            }
        }
        drop(lock);
        self.log_losses();
        Ok(())
    }

    fn work_out_repairs(&self, survivors: &Database, gaps: &Gaps) -> Result<SalvagePlan> {
        let (mut txn, places) =
            (self.transactions.begin(survivors, Need::Nothing), self.heap.places.reader_over(survivors));
        let (mut files, mut heap) = (Vec::new(), None);
        // Both before and after a repair, which gives out numbers and may have to make the counters anew.
        self.skip_abandoned_numbers(&mut txn)?;
        if !gaps.is_empty() {
            txn.skip_addresses(end_of_places(&places)?);
            let report = (self.fsck.repair)(&mut txn, gaps)?;
            heap = Some(Recount::of(&mut txn, &places, &self.heap.unplaced, [report.references, report.holds], gaps)?);
            files = report.affected;
            self.skip_abandoned_numbers(&mut txn)?;
        }
        let news =
            files.iter().take(AFFECTED_FILES_MAX).map(|file| format!("{} has lost {}", file.path, file.lost)).collect();
        if let Some(rollback) = self.recovery() {
            let lost = format!("the last changes: a recovery left the files {}", rollback.report().age());
            files.insert(0, AffectedFile { path: "/".into(), lost });
        }
        files.extend(self.loss().into_iter().flat_map(|earlier| earlier.files));
        files.truncate(AFFECTED_FILES_MAX);
        let record: LossRecord = (
            self.store.host().seconds_now(),
            files.iter().map(|file| (file.path.clone(), file.lost.clone())).collect(),
        );
        txn.put(LOSS_KEY, encode(&record));
        Ok(SalvagePlan { batch: std::mem::take(txn.batch()), heap, news, loss: CatalogLoss { time: record.0, files } })
    }

    fn skip_abandoned_numbers(&self, txn: &mut Txn) -> Result<()> {
        if self.recovery().is_none() && !self.discards_log() {
            return Ok(());
        }
        let issued = self.store.log.lineage.issued();
        let next_address =
            txn.batch().totals.counters.next_address.max(issued.address).saturating_add(ADDRESSES_SKIPPED);
        txn.skip_addresses(next_address);
        txn.batch().totals.counters.check()?;
        (self.fsck.skip_issued)(txn, issued, self.store.members().features().contains(Features::SNAPSHOTS))
    }

    fn apply(&self, SalvagePlan { batch, heap, mut news, loss }: SalvagePlan, places: &mut PlaceWriter) {
        if let Some(Recount { records, live, lost }) = heap {
            places.overwrite(records);
            self.store.log.segments.set_live(&live);
            self.store.log.held.set_live(&live);
            news.extend(self.heap.damage.add_unlogged(lost).map(String::from));
        }
        self.transactions.table.apply(batch);
        self.heap.damage.mark_changed();
        *self.last_loss.lock() = Some(loss);
        *self.unlogged.lock() = news;
    }
}
