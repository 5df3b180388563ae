//! One pass over some directories, which lays their files out as they should lie.
//!
//! It gathers the files that are to be whole, packs those that fit together, and stripes those that are
//! packed and should not be. All that it knows is in memory. The marks stay until it ends, so after a crash
//! the next pass finds what is left.

use std::collections::BTreeSet;

use super::assign::{Bond, Chooser};
use super::pool::{Pool, Waiting};
use super::survey;
use crate::error::Result;
use crate::fs::{self, Inherited, Ino, Inode, Kind, Mark, Walk};
use crate::ranges::length;
use crate::status::{Layout, SkipReason};
use crate::store::{PerDisk, Role, Rooms, Segment};
use crate::upkeep::context::{JobContext, Stop};
use crate::upkeep::job::Pacer;
use crate::upkeep::mover::moves::{Packing, Striping, advance};
use crate::upkeep::mover::skips::Skips;

const MARKS_MAX: usize = 1 << 16;
const PASSES_MAX: u32 = 64;
const LOOKS_PER_TURN: usize = 256;
/// A file that has changed within this many seconds is left alone, unless the owner has asked.
const QUIET_SECONDS: u64 = 20;
/// After this long, being whole matters more to a file than being with its directory.
const PATIENCE_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// It only finds out how much is waiting.
    Count,
    Automatic,
    Defrag,
    /// It keeps files whole that a `remove` or a `recode` has to move.
    Reshape,
}

pub struct Pass {
    pub purpose: Purpose,
    marks: Vec<(Mark, Vec<u8>)>,
    walk: Walk,
    /// The last directory that was met, and its layout.
    layout: (Ino, Inherited),
    pool: Pool,
    /// Files that have been given their disks, and their directories.
    batch: Option<(Packing, BTreeSet<Ino>)>,
    /// What is left to stripe of one file.
    striping: Striping,
    /// Some file could not be striped or looked at, so the deep marks have to stay.
    is_incomplete: bool,
    pub has_met_busy_files: bool,
    pub has_moved_data: bool,
}

impl Pass {
    /// It covers these trees or, given none, whatever is marked.
    pub fn new(cx: &JobContext, purpose: Purpose, roots: &[Ino]) -> Result<Pass, Stop> {
        let (fs, mut tops, mut marks) =
            (&cx.fs, BTreeSet::from_iter(roots.iter().copied()), cx.fs.layouts.marks(MARKS_MAX)?);
        marks.retain(|(mark, _)| roots.is_empty() || fs.layouts.is_under(mark.directory, &tops));
        let marked = |is_deep| marks.iter().filter(move |(mark, _)| mark.is_deep == is_deep).map(|it| it.0.directory);
        // Nothing is to be met twice. A directory is older than most of what is below it.
        for ino in marked(true) {
            tops.extend((!fs.layouts.is_under(ino, &tops)).then_some(ino));
        }
        let is_striped_directory = |&ino: &Ino| {
            fs.files.attributes(ino).is_ok_and(|inode| inode.kind() == Kind::Directory)
                && matches!(fs.layouts.of(ino), Ok(None | Some((Layout::Striped, _))))
        };
        let others = marked(false).filter(|ino| !fs.layouts.is_under(*ino, &tops) && !is_striped_directory(ino));
        let walk = Walk::new(&Vec::from_iter(tops.iter().copied())).and_files_of(others);
        Ok(Pass {
            purpose,
            marks,
            walk,
            layout: Default::default(),
            pool: Pool::default(),
            batch: None,
            striping: Striping::default(),
            is_incomplete: matches!(purpose, Purpose::Count | Purpose::Reshape),
            has_met_busy_files: false,
            has_moved_data: false,
        })
    }

    /// The bytes that it has found waiting, and not packed.
    pub fn waiting_bytes(&self) -> u64 {
        self.pool.left_bytes
            + self.pool.striped_bytes()
            + self.batch.as_ref().map_or(0, |(packing, _)| packing.queues.bytes())
    }

    pub fn has_sequel(&self) -> bool {
        self.has_moved_data && self.pool.has_sequel
    }

    fn is_striping(&self) -> bool {
        !self.striping.0.is_empty()
    }

    /// Takes a turn, and returns whether that was the last. After an error it is of no use, unless that was a
    /// halt or it is striping.
    pub fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<bool, Stop> {
        if self.is_striping() {
            self.stripe_some(cx, pacer)?;
        } else if self.batch.is_some() {
            self.pack_some(cx, pacer)?;
        } else if !self.walk.is_over() && !self.pool.is_full() {
            self.gather(cx);
        } else if !self.plan(cx, pacer) && self.walk.is_over() {
            return self.update_marks(cx).map(|()| true);
        }
        Ok(false)
    }

    fn gather(&mut self, cx: &JobContext) {
        for _ in 0..LOOKS_PER_TURN {
            let looked = self.walk.step(&cx.fs.files).and_then(|found| found.map_or(Ok(()), |it| self.look_at(cx, it)));
            if let Err(errno) = looked
                && errno != nix::Error::ESTALE
            {
                log::debug!("a file whose records cannot be read stays as it lies: {errno}");
                self.pool.skips.note(SkipReason::Unreadable, None, 0);
                self.is_incomplete = true;
            }
            if self.walk.is_over() || self.pool.is_full() || self.is_striping() {
                break;
            }
        }
    }

    fn look_at(&mut self, cx: &JobContext, (directory, ino): (Option<Ino>, Ino)) -> fs::Result<()> {
        let (fs, file) = (&cx.fs, cx.fs.files.attributes(ino)?);
        if file.stored_bytes == 0 || file.links == 0 {
            return Ok(());
        }
        let is_in_doubt = file.links > 1 || directory.is_none();
        let newest = if is_in_doubt { fs.layouts.directory_of(&file)? } else { directory };
        let layout = match directory.or(newest) {
            Some(directory) if self.layout.0 == directory => self.layout.1,
            Some(directory) => {
                self.layout = (directory, fs.layouts.of(directory)?);
                self.layout.1
            }
            None => None,
        };
        let of_newest =
            if is_in_doubt { newest.map(|newest| fs.layouts.of(newest)).transpose()?.flatten() } else { layout };
        // Of a file's several names, one in a whole directory wins unless a later one is in a striped one.
        match (layout, of_newest.map(|(layout, _)| layout)) {
            (Some((Layout::Whole, root)), None | Some(Layout::Whole)) => {
                self.consider(cx, &file, directory.or(newest).unwrap_or(ino), root)?
            }
            // Its other names cannot be found from here, so it is taken to be meant as it mostly lies.
            (None, _) if directory.is_none() && (file.links > 1 || newest.is_none()) => {
                if survey::to_be_striped(fs, ino)?.bytes > 0 {
                    self.consider(cx, &file, ino, ino)?;
                }
            }
            (None, _) if file.links > 1 => {}
            (_, Some(Layout::Whole)) => {}
            _ if matches!(self.purpose, Purpose::Count | Purpose::Reshape) => {}
            _ => {
                let needs = survey::to_be_striped(fs, ino)?;
                self.is_incomplete |= needs.is_partial;
                self.pool.has_sequel |= needs.is_partial;
                self.striping = Striping(needs.ranges.into());
            }
        }
        Ok(())
    }

    /// `root` is the directory that was given the layout.
    fn consider(&mut self, cx: &JobContext, file: &Inode, directory: Ino, root: Ino) -> fs::Result<()> {
        let (members, is_reshaping) = (cx.store.members(), self.purpose == Purpose::Reshape);
        let leaving = members.with_role(Role::Leaving);
        let has_to_go = |segment: &Segment| {
            segment.packed_disks().intersects(leaving)
                || members.is_being_encrypted() && segment.key.is_none()
                || is_reshaping
                    && cx.store.jobs().get().recode_from.is_some()
                    && segment.code().is_some_and(|code| !members.is_current(code))
        };
        let needs = survey::to_be_whole(&cx.fs, file.ino, &members, |segment| is_reshaping && has_to_go(segment))?;
        needs.disk.inspect(|&disk| {
            self.pool.note_home(directory, disk, needs.file_bytes - needs.bytes.min(needs.file_bytes))
        });
        let age = cx.fs.files.now().seconds().abs_diff(file.changed.seconds());
        let (is_asked, is_patient) = (is_reshaping || self.purpose == Purpose::Defrag, age < PATIENCE_SECONDS);
        if needs.bytes > 0 && !is_asked && age < QUIET_SECONDS {
            self.has_met_busy_files = true;
            self.pool.leave(directory, length(needs.uncopied()));
        } else if needs.bytes > 0 {
            // Files that lie in the root itself are a library rather than a season or an album.
            let bond = |is_firm: bool| if is_firm && is_patient && !is_reshaping { Bond::Firm } else { Bond::Weak };
            let bonds = [bond(!is_asked && directory != root), bond(true)];
            self.pool.add(Waiting { ino: file.ino, directory, needs, bonds });
        }
        Ok(())
    }

    /// Returns whether it made a batch.
    fn plan(&mut self, cx: &JobContext, pacer: &Pacer) -> bool {
        let (rooms, mut packed) = (cx.store.rooms(), PerDisk::<u64>::default());
        for segment in cx.store.segments().iter() {
            segment.packed_disks().iter().for_each(|disk| packed[disk] += u64::from(segment.rows));
        }
        let choose = |is_last_chance| {
            let percent = cx.store.mount_options().padding_percent;
            let chosen = Chooser::new(&rooms, &self.pool.candidates(is_last_chance), &packed, percent).choose();
            // Padding is dead data, which a full volume would have to clean away again.
            Some(chosen).filter(|chosen| chosen.bytes > 0 && chosen.padding <= cx.catalog.account.space().free / 2)
        };
        let chosen = match self.purpose {
            _ if self.pool.bytes() == 0 => None,
            Purpose::Count => None,
            Purpose::Reshape if self.walk.is_over() => choose(true).or_else(|| choose(false)),
            Purpose::Reshape => choose(false).or_else(|| self.pool.is_half_full().then(|| choose(true))?),
            Purpose::Automatic | Purpose::Defrag => choose(false),
        };
        let Some(chosen) = chosen else {
            if self.walk.is_over() || self.pool.is_half_full() {
                if self.plan_copies(cx, &rooms, pacer) {
                    return true;
                }
                let is_full = cx.catalog.account.space().free < self.pool.bytes();
                self.pool.leave_all(if is_full { SkipReason::NoRoom } else { SkipReason::NoCompany });
            }
            return false;
        };
        let (queues, directories) = self.pool.take(&chosen);
        pacer.set_left(0, chosen.bytes);
        // A little slack allows fewer and longer segments.
        let (rows_left, is_urgent) = (chosen.rows + chosen.rows / 200, self.purpose == Purpose::Reshape);
        self.batch = Some((Packing { queues, rows_left, is_urgent, is_alone: false, is_spoilt: false }, directories));
        true
    }

    /// Returns whether it made a batch of the files that have no company.
    fn plan_copies(&mut self, cx: &JobContext, rooms: &Rooms, pacer: &Pacer) -> bool {
        let is_wanted =
            matches!(self.purpose, Purpose::Automatic | Purpose::Defrag) && cx.store.jobs().get().recode_from.is_none();
        if !is_wanted || rooms.members().code().k() == 1 {
            return false;
        }
        // The cleaner takes the room back once only a quarter of the free space can be written.
        let queues = self.pool.take_copies(rooms, cx.catalog.account.space().free / 5 * 2);
        if queues.bytes() == 0 {
            return false;
        }
        pacer.set_left(0, queues.bytes());
        self.batch = Some((
            Packing { queues, rows_left: 0, is_urgent: false, is_alone: true, is_spoilt: false },
            BTreeSet::new(),
        ));
        true
    }

    fn pack_some(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<(), Stop> {
        let Some((packing, directories)) = &mut self.batch else { return Ok(()) };
        let mut pace = |bytes| {
            self.has_moved_data = true;
            pacer.pace(bytes)
        };
        match advance(cx, packing, &mut pace) {
            Ok(true) => return Ok(pacer.check()?),
            Ok(false) => {}
            Err(Stop::Halted) if packing.queues.bytes() == 0 => {}
            Err(stop) if stop.is_for_room() => {
                self.pool.left_directories.append(directories);
                self.pool.skips.note(SkipReason::NoRoom, None, packing.queues.bytes());
                self.pool.left_bytes += packing.queues.bytes();
            }
            Err(stop) => return Err(stop),
        }
        self.batch = None;
        Ok(pacer.check()?)
    }

    fn stripe_some(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<(), Stop> {
        pacer.set_left(0, length(self.striping.0.iter()));
        let mut pace = |bytes| {
            self.has_moved_data = true;
            pacer.pace(bytes)
        };
        match advance(cx, &mut self.striping, &mut pace) {
            // Nothing counts what is left to stripe, so a job has to wait rather than end as if it were done.
            Err(stop) if stop.is_for_room() && self.purpose != Purpose::Defrag => {
                (self.striping, self.is_incomplete) = (Striping::default(), true);
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    /// Leaves a mark on just those directories that have files waiting.
    fn update_marks(&mut self, cx: &JobContext) -> Result<(), Stop> {
        let left = &self.pool.left_directories;
        let (known, is_incomplete) = (BTreeSet::from_iter(self.marks.iter().map(|it| it.0)), self.is_incomplete);
        let wanted = left.iter().map(|&directory| Mark { directory, is_deep: false });
        cx.fs.layouts.add_marks(&Vec::from_iter(wanted.filter(|mark| !known.contains(mark))))?;
        self.marks.retain(|(mark, _)| if mark.is_deep { !is_incomplete } else { !left.contains(&mark.directory) });
        if self.has_moved_data {
            // A crash must not keep the end of a mark and lose the moves that it stood for.
            cx.catalog.committer.commit_changes()?;
        }
        Ok(cx.fs.layouts.remove_marks(&self.marks)?)
    }
}

/// The passes of one job: a `defrag`, or ahead of a `remove` or a `recode`.
#[derive(Default)]
pub struct Passes {
    running: Option<Box<Pass>>,
    ended: u32,
    pub has_moved_data: bool,
    /// What the last pass left. A defrag goes on to add what it leaves of striped files.
    pub skips: Skips,
}

impl Passes {
    /// Takes a turn for a job, and returns whether it had no more to take.
    pub fn lay_out(
        &mut self,
        cx: &JobContext,
        purpose: Purpose,
        roots: &[Ino],
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        if self.ended >= PASSES_MAX || !cx.fs.layouts.uses_whole_files() {
            return Ok(true);
        }
        let mut pass = match self.running.take() {
            Some(pass) => pass,
            None => {
                cx.catalog.mover.seal()?;
                Box::new(Pass::new(cx, purpose, roots)?)
            }
        };
        let turn = pass.step(cx, pacer);
        self.has_moved_data |= pass.has_moved_data;
        match turn {
            Ok(true) => {
                cx.registry.lock().waiting_bytes = Some(pass.waiting_bytes());
                self.skips = std::mem::take(&mut pass.pool.skips);
                self.ended = if pass.has_sequel() { self.ended + 1 } else { PASSES_MAX };
            }
            Ok(false) | Err(Stop::Halted) => self.running = Some(pass),
            Err(Stop::Waiting(_)) if pass.is_striping() => self.running = Some(pass),
            Err(_) => {}
        }
        turn.map(|_| false)
    }

    /// The same for a job that is about to empty the packed segments that `has_to_go` picks.
    pub fn keep_whole(
        &mut self,
        cx: &JobContext,
        has_to_go: impl Fn(&Segment) -> bool,
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        let is_due = |segment: &Segment| segment.is_packed() && segment.live > 0 && has_to_go(segment);
        let is_needed = self.running.is_some() || self.ended < PASSES_MAX && cx.store.segments().iter().any(is_due);
        match is_needed && cx.check_full_width().is_ok() {
            true => self.lay_out(cx, Purpose::Reshape, &[Ino::ROOT], pacer),
            false => Ok(true),
        }
    }
}
