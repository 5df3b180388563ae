//! The files that a pass has found waiting to be packed, and what it knows of their directories.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;

use lru::LruCache;
use rangemap::RangeSet;

use super::assign::{Assignment, Bond, Candidate};
use super::survey::Needs;
use crate::catalog::Queues;
use crate::fs::Ino;
use crate::ranges::length;
use crate::status::SkipReason;
use crate::store::{DiskIndex, DiskSet, Floor, PerDisk, Role, Rooms};
use crate::upkeep::mover::skips::Skips;

/// What is planned at once.
const FILES_MAX: usize = 1 << 14;
const RANGES_MAX: usize = 1 << 18;
const HOMES_MAX: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

pub struct Waiting {
    pub ino: Ino,
    pub directory: Ino,
    pub needs: Needs,
    /// The firmest bond that it may have if its directory is new or growing fast, and if not.
    pub bonds: [Bond; 2],
}

pub struct Pool {
    files: Vec<Waiting>,
    ranges: usize,
    /// The addresses of those files, so that shared data is moved once.
    claimed: RangeSet<u64>,
    /// For a directory, the disks and the bytes of its whole files.
    homes: LruCache<Ino, (DiskSet, u64)>,
    /// What this pass will not pack.
    pub left_directories: BTreeSet<Ino>,
    pub left_bytes: u64,
    pub skips: Skips,
    /// Some of that could be packed by another pass, once this one is done.
    pub has_sequel: bool,
}

impl Default for Pool {
    fn default() -> Pool {
        Pool {
            files: Vec::new(),
            ranges: 0,
            claimed: RangeSet::new(),
            homes: LruCache::sparse(HOMES_MAX),
            left_directories: BTreeSet::new(),
            left_bytes: 0,
            skips: Skips::default(),
            has_sequel: false,
        }
    }
}

impl Pool {
    pub fn is_full(&self) -> bool {
        self.files.len() >= FILES_MAX || self.ranges >= RANGES_MAX
    }

    pub fn is_half_full(&self) -> bool {
        self.files.len() >= FILES_MAX / 2 || self.ranges >= RANGES_MAX / 2
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.needs.bytes).sum()
    }

    /// The part of that which is not whole meanwhile.
    pub fn striped_bytes(&self) -> u64 {
        self.files.iter().map(|file| length(file.needs.uncopied())).sum()
    }

    pub fn note_home(&mut self, directory: Ino, disk: DiskIndex, bytes: u64) {
        let home = self.homes.get_or_insert_mut(directory, Default::default);
        *home = (home.0.with(disk), home.1 + bytes);
    }

    pub fn leave(&mut self, directory: Ino, bytes: u64) {
        self.left_directories.insert(directory);
        self.left_bytes += bytes;
    }

    pub fn add(&mut self, mut file: Waiting) {
        let unclaimed = file.needs.ranges.iter().flat_map(|range| self.claimed.gaps(range));
        let own_bytes = length(unclaimed);
        let is_copy = own_bytes < file.needs.bytes;
        if is_copy && own_bytes > 0 || file.needs.is_partial {
            self.has_sequel = true;
            self.left_directories.insert(file.directory);
        }
        if is_copy {
            // The rest of it follows the shared part, once that has a disk.
            let striped_bytes = length(file.needs.uncopied()).min(own_bytes);
            self.skips.note(SkipReason::Shared, Some(file.ino), striped_bytes);
            self.left_bytes += striped_bytes;
            return;
        }
        for range in std::mem::take(&mut file.needs.ranges) {
            file.needs.ranges.extend(self.claimed.gaps(&range));
            self.claimed.insert(range);
        }
        file.needs.bytes = length(file.needs.ranges.iter());
        self.ranges += file.needs.ranges.len();
        self.files.push(file);
    }

    /// With `is_last_chance`, files that are displaced may not be left out.
    pub fn candidates(&self, is_last_chance: bool) -> Vec<Candidate> {
        let mut waiting = BTreeMap::<Ino, u64>::new();
        self.files.iter().for_each(|file| *waiting.entry(file.directory).or_default() += file.needs.bytes);
        let candidate = |&Waiting { directory, ref needs, bonds, .. }: &Waiting| {
            let (disks, bytes) = self.homes.peek(&directory).copied().unwrap_or_default();
            Candidate {
                directory,
                bytes: needs.bytes,
                file_bytes: needs.file_bytes,
                disk: needs.disk,
                home: disks.iter().next(),
                bond: if disks.len() > 1 { Bond::Loose } else { bonds[usize::from(waiting[&directory] <= bytes)] },
                is_displaced: needs.is_displaced && is_last_chance,
            }
        };
        self.files.iter().map(candidate).collect()
    }

    /// Takes out the files that were given a disk. Returns their data and their directories.
    pub fn take(&mut self, assignment: &Assignment) -> (Queues, BTreeSet<Ino>) {
        let (mut queues, mut directories) = (Queues::default(), BTreeSet::new());
        for (file, disk) in std::mem::take(&mut self.files).into_iter().zip(&assignment.disks) {
            let Some(disk) = *disk else {
                self.files.push(file);
                continue;
            };
            self.note_home(file.directory, disk, file.needs.bytes);
            self.ranges -= file.needs.ranges.len();
            directories.insert(file.directory);
            for range in file.needs.ranges {
                self.claimed.remove(range.clone());
                queues.push(disk, range);
            }
        }
        (queues, directories)
    }

    /// The data to copy, so that files are whole while they wait for company. It leaves the disks room to write
    /// `kept_bytes` as they are. The files stay in the pool.
    pub fn take_copies(&mut self, rooms: &Rooms, kept_bytes: u64) -> Queues {
        let usable = rooms.members().with_role(Role::Data) & rooms.responsive();
        let (mut queues, mut taken, mut sets) = (Queues::default(), PerDisk::<u64>::default(), BTreeMap::new());
        let mut chosen =
            BTreeMap::from_iter(self.files.iter().filter_map(|file| Some((file.directory, file.needs.copied_to?))));
        for Waiting { directory, needs, .. } in &mut self.files {
            let bytes = length(needs.uncopied());
            let home = self
                .homes
                .peek(directory)
                .and_then(|(disks, _)| disks.iter().next())
                .or(chosen.get(directory).copied());
            let roomiest = usable.iter().max_by_key(|&disk| rooms.on(disk).headroom() - taken[disk] as i64);
            let choices = if needs.copied_to.is_some() { [needs.copied_to, None] } else { [home, roomiest] };
            let fitting = choices.into_iter().flatten().filter(|_| bytes > 0).find_map(|disk| {
                let disks =
                    (*sets.entry(disk).or_insert_with(|| rooms.copies_on(disk).map(|it| it.placement.disks())))?;
                let mut after = taken.clone();
                disks.iter().for_each(|disk| after[disk] += bytes);
                let fits = disks.iter().all(|disk| after[disk] < rooms.on(disk).above(Floor::Growth));
                (fits && rooms.writable_after(Floor::Writer, &after) >= kept_bytes).then_some((disk, after))
            });
            let Some((disk, after)) = fitting else { continue };
            needs.uncopied().for_each(|range| queues.push(disk, range));
            needs.copied.extend(needs.ranges.iter().cloned());
            chosen.insert(*directory, disk);
            taken = after;
        }
        queues
    }

    /// Gives up on all that is in it.
    pub fn leave_all(&mut self, reason: SkipReason) {
        for file in std::mem::take(&mut self.files) {
            let bytes = length(file.needs.uncopied());
            self.skips.note(reason, Some(file.ino), bytes);
            self.leave(file.directory, bytes);
        }
        (self.ranges, self.claimed) = (0, RangeSet::new());
    }
}
