//! What every part of the store that touches a disk shares: the facts of its mount, and the owners of its records.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::format::journal::{Record, Stamp};
use super::format::root::Root;
use super::ids::SegmentNumber;
use super::jobs::Jobs;
use super::members::{Members, Membership, Notices};
use super::segments::SegmentTable;
use super::space::{Geometry, Rooms};
use crate::code::Code;
use crate::crypto::{MasterKey, Random};
use crate::disk::label::VolumeId;
use crate::disk::{Drive, Host, Lane};
use crate::error::Result;
use crate::locks::Mutex;
use crate::options::Options;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Opening,
    Serving,
    Closing,
}

pub struct Context {
    pub host: Arc<dyn Host>,
    /// As the mount was given them. [`Context::is_read_only`] says whether it writes now, and
    /// [`Context::current_options`] has those that a reload can change.
    pub options: Options,
    current_options: Mutex<Arc<Options>>,
    pub volume: VolumeId,
    pub members: Members,
    pub segments: Arc<SegmentTable>,
    /// Those on SSDs, which no manifest lists.
    pub held: Arc<SegmentTable>,
    pub jobs: Jobs,
    pub notices: Notices,
    phase: Mutex<Phase>,
    is_read_only: AtomicBool,
    /// What this mount shows lacks pages of the catalog that the disks have not given up.
    is_salvaged: AtomicBool,
    /// The uptime in milliseconds, plus one, when an application last used the disks.
    last_used: AtomicU64,
}

impl Context {
    pub(super) fn new(
        host: &Arc<dyn Host>,
        options: Options,
        notices: Notices,
        root: &Root,
        key: Option<MasterKey>,
        code: Code,
    ) -> Context {
        let sealing = |from| key.clone().zip(from);
        Context {
            host: host.clone(),
            current_options: Mutex::new(options.clone().into()),
            options,
            volume: root.volume,
            members: Members::new(root, key.clone(), code),
            segments: Arc::new(SegmentTable::new(
                root.next_segment,
                sealing(root.encryption.as_ref().map(|it| it.sealed_from)),
            )),
            held: Arc::new(SegmentTable::new(SegmentNumber::FIRST_HELD, sealing(Some(SegmentNumber::FIRST_HELD)))),
            jobs: Jobs::new(root.jobs.clone()),
            notices,
            phase: Mutex::new(Phase::Opening),
            is_read_only: false.into(),
            is_salvaged: false.into(),
            last_used: 0.into(),
        }
    }

    pub fn table_of(&self, number: SegmentNumber) -> &SegmentTable {
        if number.is_held() { &self.held } else { &self.segments }
    }

    pub(super) fn encode_record(&self, stamp: Stamp, record: &Record) -> Vec<u8> {
        let random: Random = &|| self.host.random();
        stamp.encode(record, self.members.view().key().map(|key| (key, random)))
    }

    pub fn rooms(&self) -> Rooms {
        self.members.while_unchanged(|members| self.rooms_of(members))
    }

    pub(super) fn rooms_of(&self, members: &Arc<Membership>) -> Rooms {
        Rooms::of(members, [&self.segments.read(), &self.held.read()], self.options.cache_bytes)
    }

    /// As [`Rooms::check_writable`], but quick while all is well.
    pub fn check_writable(&self) -> Result<()> {
        let is_whole = self.members.while_unchanged(|members| members.voters().is_subset(members.responsive()));
        if is_whole { Ok(()) } else { self.rooms().check_writable() }
    }

    pub fn geometry(&self) -> Geometry {
        self.members.while_unchanged(|members| Geometry::of(members, self.options.cache_bytes))
    }

    /// Ask anew for each decision.
    pub fn current_options(&self) -> Arc<Options> {
        self.current_options.lock().clone()
    }

    pub fn reconfigure(&self, options: &Options) {
        *self.current_options.lock() = options.clone().into();
    }

    pub(super) fn drive_at(&self, path: &Path) -> Drive {
        Drive::new(&self.host, path, &self.current_options())
    }

    pub fn enter(&self, phase: Phase) {
        *self.phase.lock() = phase;
    }

    /// Whether a read that only one disk can answer is worth waiting for past that disk's deadline. An application's
    /// own read is not, but may queue behind one that is.
    pub(super) fn is_patient(&self, lane: Lane) -> bool {
        match *self.phase.lock() {
            Phase::Opening => !self.options.inspect,
            Phase::Serving => lane == Lane::Background,
            Phase::Closing => false,
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only.load(SeqCst)
    }

    pub(super) fn set_read_only(&self, is_read_only: bool) {
        self.is_read_only.store(is_read_only, SeqCst);
    }

    pub(super) fn note_salvage(&self) {
        self.is_salvaged.fetch_or(self.is_read_only(), SeqCst);
    }

    pub fn is_salvaged(&self) -> bool {
        self.options.salvage || self.is_salvaged.load(SeqCst)
    }

    pub fn note_use(&self) {
        self.last_used.store(self.host.uptime().as_millis() as u64 + 1, Relaxed);
    }

    pub fn was_used_within(&self, time: Duration) -> bool {
        let last = self.last_used.load(Relaxed);
        last != 0 && self.host.uptime() < Duration::from_millis(last) + time
    }
}
