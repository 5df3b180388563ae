//! A disposable copy of the catalog's shards, on a disk that need not sleep.
//!
//! A block that passes its checksum is right wherever it came from. So the copy is never flushed, has no
//! vote and is never trusted: whatever it cannot give at once comes from the members. It has a drive of its
//! own, so when it hangs nothing else does. Without a setting it lies among the shards of the first SSD.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Access, BLOCK, Buffer, Drive, Fault, Lane, Pending, names};
use crate::locks::{JobLock, Mutex, MutexGuard};
use crate::store::context::Context;
use crate::store::format::block::{self, Salt};
use crate::store::format::shard;
use crate::store::ids::Column;
use crate::store::io::Reader;
use crate::store::segments::{CELL_ROWS_MAX, Place, Segment, Span};
use crate::text::escape_path;

const READ_PATIENCE: Duration = Duration::from_secs(1);
const QUEUED_BYTES_MAX: usize = 32 << 20;
/// The pause after trouble doubles between these. The longer ones let the members fall asleep.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];

#[derive(Clone, Copy, Default)]
struct Cached {
    /// The rows that the file has, or will have once the queue is written.
    rows: u32,
    is_checked: bool,
}

#[derive(Default)]
struct Contents {
    drive: Option<Drive>,
    /// By file name.
    copies: BTreeMap<String, Cached>,
    writes: Vec<(Pending<()>, usize)>,
    is_complete: bool,
    /// It has moved to another SSD since it was last tended.
    has_moved: bool,
}

#[derive(Default)]
struct Filler {
    is_listed: bool,
    /// At some time in this mount, so that every copy is known by name.
    was_listed: bool,
    pause: Duration,
    retry_at: Duration,
    has_complained: bool,
    notice_at: Option<PathBuf>,
}

pub struct CatalogCache {
    cx: Arc<Context>,
    reader: Arc<Reader>,
    /// A folder that only this volume uses, so that nothing else is ever deleted from it.
    path: Option<PathBuf>,
    contents: Mutex<Contents>,
    filler: JobLock<Filler>,
}

fn name_of(segment: &Segment) -> String {
    shard::name(segment.id, None)
}

impl CatalogCache {
    pub fn new(cx: &Arc<Context>, reader: &Arc<Reader>) -> CatalogCache {
        let given = cx.options.catalog_cache.as_ref().filter(|_| !cx.options.inspect);
        let path = given.map(|given| given.join(cx.volume.to_string()));
        let drive = path.as_ref().map(|path| Drive::for_cache(&cx.host, path));
        let contents = Mutex::new(Contents { drive, ..Contents::default() });
        CatalogCache { cx: cx.clone(), reader: reader.clone(), path, contents, filler: JobLock::default() }
    }

    /// `None` if there is no cache.
    pub fn is_complete(&self) -> Option<bool> {
        let is_on_ssd = !self.cx.is_read_only() && !self.cx.members.view().ssds().is_empty();
        (self.path.is_some() || is_on_ssd).then(|| self.contents().is_complete)
    }

    /// Whether the directory that a setting gives may have a copy of a plain segment, or of one that has gone.
    pub fn may_have_plain(&self) -> bool {
        let (was_listed, copies) = (self.filler.take().was_listed, self.contents.lock().copies.clone());
        let segments = self.cx.segments.read();
        let sealed = BTreeSet::from_iter(segments.iter().filter(|it| it.is_catalog() && it.key.is_some()).map(name_of));
        self.path.is_some() && (!was_listed || copies.keys().any(|name| !sealed.contains(name)))
    }

    /// On the SSD that should have it now, if no setting says where.
    fn contents(&self) -> MutexGuard<'_, Contents> {
        let members = self.path.is_none().then(|| self.cx.members.view());
        let mut contents = self.contents.lock();
        if let Some(ssd) = members.as_ref().map(|members| members.caching_ssd())
            && !ssd.map_or(contents.drive.is_none(), |ssd| contents.drive.as_ref().is_some_and(|drive| drive.is(ssd)))
        {
            *contents = Contents { drive: ssd.cloned(), has_moved: true, ..Contents::default() };
        }
        contents
    }

    fn salt(&self, segment: &Segment) -> Salt {
        Salt::new(self.cx.volume, segment.id, Column::default())
    }

    /// Gives the first of these rows, for as long as they are sound.
    fn fetch(&self, drive: &Drive, lane: Lane, segment: &Segment, rows: Range<u32>) -> Pending<Buffer> {
        let (name, salt, seal) = (name_of(segment), self.salt(segment), segment.seal(self.cx.volume, None));
        drive.submit(lane, move |drive, dir| {
            if lane == Lane::Write {
                // The file may have been deleted and made again.
                drive.forget_reader(&name);
            }
            let mut blocks = Buffer::new(rows.len() * BLOCK)?;
            let offset = u64::from(rows.start) * BLOCK as u64;
            let len = drive.reader(dir, &name).and_then(|file| Ok(file.read_at(&mut blocks, offset)?)).unwrap_or(0);
            seal.inspect(|seal| seal.open(&mut blocks[..len], rows.start));
            let sound = salt.verify(&blocks[..len], rows.start).take_while(|&is_sound| is_sound).count();
            Ok(blocks.cut_to(sound * BLOCK))
        })
    }

    /// Returns whether it has filled `out` with this span of a catalog segment.
    pub(super) fn read(&self, span: &Span, out: &mut [u8]) -> bool {
        let contents = self.contents();
        let Some(piece) = contents.drive.as_ref().and_then(|_| span.pieces().next()) else { return false };
        let name = name_of(span.segment());
        let may_have = contents.copies.get(&name).is_none_or(|copy| !copy.is_checked || piece.rows.end <= copy.rows);
        let Some(drive) = contents.drive.clone().filter(|drive| may_have && drive.is_alive()) else { return false };
        drop(contents);
        let deadline = self.cx.host.uptime() + READ_PATIENCE;
        let answer = self.fetch(&drive, Lane::Read, span.segment(), piece.rows.clone());
        while answer.wait_briefly().is_none() {
            if self.cx.host.uptime() > deadline && drive.is_ssd() {
                return false;
            } else if self.cx.host.uptime() > deadline {
                drive.fail(Fault::new(std::io::ErrorKind::TimedOut, "it does not answer"));
            }
        }
        let blocks = answer.peek().and_then(Result::ok).filter(|blocks| blocks.len() == piece.rows.len() * BLOCK);
        match blocks {
            Some(blocks) => block::unpack(blocks, piece.payload, piece.skip, out),
            None => self.contents.lock().copies.entry(name).or_default().is_checked = false,
        }
        blocks.is_some()
    }

    /// Copies rows that the members have, if they are the next that it lacks. Never waits.
    pub(super) fn append(&self, segment: &Segment, first_row: u32, blocks: &Arc<Buffer>) {
        let mut contents = self.contents();
        let has_room = contents.writes.iter().map(|(_, bytes)| bytes).sum::<usize>() < QUEUED_BYTES_MAX;
        let Some(drive) = contents.drive.clone().filter(|drive| has_room && drive.is_alive()) else { return };
        let name = name_of(segment);
        let copy = contents.copies.entry(name.clone()).or_insert(Cached { rows: 0, is_checked: first_row == 0 });
        if copy.is_checked && copy.rows == first_row {
            copy.rows += (blocks.len() / BLOCK) as u32;
            let (blocks, bytes) = (blocks.clone(), blocks.len());
            let write = drive.submit(Lane::Write, move |_, dir| {
                dir.make_shard_folder()?;
                Ok(dir.open(&name, Access::Write)?.write_at(&blocks, u64::from(first_row) * BLOCK as u64)?)
            });
            contents.writes.push((write, bytes));
        }
    }

    pub(in crate::store) fn release(&self) {
        let drive = self.contents.lock().drive.take();
        drive.inspect(Drive::release);
    }
}

/// Keeping it filled.
impl CatalogCache {
    /// Does a little of that. Returns whether there is more to do at once.
    pub fn tend(&self) -> bool {
        let (filler, now) = (&mut *self.filler.take(), self.cx.host.uptime());
        if std::mem::take(&mut self.contents().has_moved) {
            filler.notice_at.take().inspect(|path| self.cx.notices.withdraw(path));
            *filler = Filler::default();
        }
        let may_write = self.path.is_some() || !self.cx.is_read_only();
        let Some(drive) = self.drive(filler).filter(|_| may_write && now >= filler.retry_at) else { return false };
        let path = &self.path.clone().unwrap_or_else(|| drive.path().join(names::SHARDS));
        filler.notice_at = Some(path.clone());
        let outcome = self.step(&drive, filler);
        if let Err(fault) = &outcome {
            self.doubt_all(filler);
            filler.pause = (2 * filler.pause).clamp(PAUSES[0], PAUSES[1]);
            filler.retry_at = self.cx.host.uptime() + filler.pause;
            if self.cx.notices.about(path).is_none() {
                let name = escape_path(path);
                let notice = format!(
                    "the catalog cache {name} cannot be kept up to date, so browsing may wake the disks: {fault}; check that directory"
                );
                self.cx.notices.post(path, notice);
            }
        } else if self.contents.lock().is_complete {
            filler.pause = Duration::ZERO;
            self.cx.notices.withdraw(path);
        }
        outcome.unwrap_or(false)
    }

    /// A new one once the trouble with the last has been reported, the pause is over and nothing hangs.
    fn drive(&self, filler: &Filler) -> Option<Drive> {
        let is_due = !filler.is_listed && !filler.pause.is_zero() && self.cx.host.uptime() >= filler.retry_at;
        // Even one that is alive may have its directory open on a filesystem that has since been mounted again.
        if let Some(path) = self.path.as_ref().filter(|_| is_due) {
            let old = self
                .contents
                .lock()
                .drive
                .as_mut()
                .filter(|drive| drive.is_drained())
                .map(|drive| std::mem::replace(drive, Drive::for_cache(&self.cx.host, path)));
            old.inspect(Drive::release);
        }
        self.contents().drive.clone()
    }

    fn doubt_all(&self, filler: &mut Filler) {
        let contents = &mut *self.contents.lock();
        contents.copies.values_mut().for_each(|copy| copy.is_checked = false);
        contents.writes.retain(|(write, _)| write.peek().is_none());
        (contents.is_complete, filler.is_listed) = (false, false);
    }

    fn step(&self, drive: &Drive, filler: &mut Filler) -> Result<bool, Fault> {
        let writes = self.contents.lock().writes.clone();
        writes.iter().try_for_each(|(write, _)| write.wait().map(drop).map_err(Fault::clone))?;
        self.contents.lock().writes.retain(|(write, _)| !write.has_succeeded());
        if !filler.is_listed {
            self.list(drive)?;
            (filler.is_listed, filler.was_listed) = (true, true);
        }
        drive.probe(false).wait().map_err(Fault::clone)?;
        if drive.take_rescan_request() {
            self.doubt_all(filler);
            return Ok(true);
        }
        // The copies are looked at first, so that one of a segment that is new meanwhile is not among them.
        let mut copies = self.contents.lock().copies.clone();
        let mut work = None;
        for segment in self.cx.segments.read().iter().filter(|segment| segment.is_catalog()) {
            let copy = copies.remove(&name_of(segment)).unwrap_or_default();
            if work.is_none() && segment.rows > 0 && (!copy.is_checked || copy.rows < segment.rows) {
                work = Some((segment.clone(), copy));
            }
        }
        copies.into_keys().try_for_each(|name| self.remove(drive, name))?;
        self.contents.lock().is_complete = work.is_none();
        match work {
            None => Ok(false),
            Some((segment, copy)) if copy.is_checked => self.fill(&segment, copy.rows),
            Some((segment, _)) => self.check(drive, &segment, filler).map(|()| true),
        }
    }

    /// Learns which shards are there.
    fn list(&self, drive: &Drive) -> Result<(), Fault> {
        let listing = drive.submit(Lane::Write, |_, dir| {
            dir.make_shard_folder()?;
            Ok(dir.list(names::SHARDS)?)
        });
        let found = listing.wait().map_err(Fault::clone)?.iter().filter_map(|name| name.to_str());
        let copies = &mut self.contents.lock().copies;
        for name in found.filter(|name| shard::is_catalog(name.as_bytes()) && shard::number_in_name(name).is_some()) {
            copies.entry(format!("{}/{name}", names::SHARDS)).or_default();
        }
        Ok(())
    }

    fn remove(&self, drive: &Drive, name: String) -> Result<(), Fault> {
        let may_be_plain = self.cx.members.view().is_being_encrypted();
        let file = name.clone();
        let removal = drive.submit(Lane::Write, move |drive, dir| {
            drive.forget_reader(&file);
            dir.remove(&file)?;
            Ok(if may_be_plain { dir.sync(names::SHARDS) } else { Ok(()) }?)
        });
        removal.wait().err().filter(|fault| !fault.is_missing()).map_or(Ok(()), |fault| Err(fault.clone()))?;
        self.contents.lock().copies.remove(&name);
        Ok(())
    }

    /// Finds out how much of a copy is sound.
    fn check(&self, drive: &Drive, segment: &Segment, filler: &mut Filler) -> Result<(), Fault> {
        let mut rows = 0;
        while rows < segment.rows {
            let wanted = rows..segment.rows.min(rows + CELL_ROWS_MAX);
            let answer = self.fetch(drive, Lane::Write, segment, wanted.clone());
            rows += (answer.wait().map_err(Fault::clone)?.len() / BLOCK) as u32;
            if rows < wanted.end {
                break;
            }
        }
        if rows < segment.rows && !std::mem::replace(&mut filler.has_complained, true) && filler.pause.is_zero() {
            log::info!("the catalog cache is new, out of date or damaged, and is being filled from the disks");
        }
        self.contents.lock().copies.insert(name_of(segment), Cached { rows, is_checked: true });
        Ok(())
    }

    /// Copies some rows from a member, if one is awake. Returns whether it did.
    fn fill(&self, segment: &Segment, first_row: u32) -> Result<bool, Fault> {
        let members = self.cx.members.view();
        let (rows, payload) = ((segment.rows - first_row).min(CELL_ROWS_MAX) as usize, segment.payload());
        let place = Place::in_catalog(segment.number(), u64::from(first_row) * payload as u64, (rows * payload) as u64);
        let is_any_awake = members.drives(members.voters()).any(|(_, drive)| !drive.may_be_asleep());
        let Some(span) = Span::within(segment.clone(), place).filter(|_| is_any_awake) else { return Ok(false) };
        let (mut bytes, mut blocks) = (vec![0; rows * payload], Buffer::new(rows * BLOCK)?);
        let Ok(losses) = self.reader.read(&[span], &mut bytes, Lane::Background) else { return Ok(false) };
        block::pack(&mut blocks, payload, 0, &bytes);
        self.salt(segment).toggle(&mut blocks, first_row);
        // A row that no member could give must fail its checksum here too, as zeros do.
        for lost in losses.bytes {
            blocks[lost.start / payload * BLOCK..lost.end.div_ceil(payload) * BLOCK].fill(0);
        }
        segment.seal(self.cx.volume, None).inspect(|seal| seal.close_in_place(&mut blocks, first_row));
        self.append(segment, first_row, &Arc::new(blocks));
        Ok(true)
    }
}
