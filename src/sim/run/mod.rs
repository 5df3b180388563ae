//! One seeded run: file operations, chores, faults and commands in any order, checked throughout.

mod audit;
mod commands;
mod disasters;
mod encryption;
mod faults;
mod ledger;
mod recovery;
mod sleep;
mod ssd;

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use ledger::Ledger;
use parking_lot::Mutex;

use super::machine::{Machine, path_of};
use super::rig::{CHORES, CIPHERS, MARKER, MIB, Rig, SECOND, code, passphrase};
use super::workload::Workload;
use crate::crypto::witness;
use crate::options::IoMode;
use crate::store::Floor;
use crate::store::Role;
use crate::volume::Chore;

const STEPS: usize = 400;
const CODES: [&str; 20] = [
    "mirror:n=2",
    "mirror:n=3",
    "parity:n=3",
    "parity:n=4",
    "parity:n=3",
    "best:n=5,d=3",
    "best:n=6,d=3",
    "hamming:m=3",
    "simplex:m=3",
    "bg:n=8,r=3",
    "vector:n=4,k=2,d=3",
    "vector:n=5,k=3,d=3",
    "vector:n=4,k=2,d=3",
    "vector:n=5,k=3,d=3",
    "vector:n=5,k=2,d=4",
    "vector:n=6,k=4,d=3",
    "vector:n=6,k=3,d=4",
    "vector:n=7,k=5,d=3",
    "vector:n=8,k=5,d=3",
    "vector:n=8,k=6,d=3",
];

/// How often each thing happened.
pub type Totals = BTreeMap<&'static str, u64>;

/// The engine crashed in the middle of a step.
struct Down;
type Step = Result<(), Down>;
type Action = fn(&mut Run) -> Step;

/// Each with its weight. A run leaves out some of those marked, so that the rest go deeper.
const ACTIONS: [(Action, u32, bool); 22] = [
    (Run::use_files, 60, false),
    (Run::do_chores, 25, false),
    (Run::wait_five_seconds, 4, false),
    (Run::plan_crash, 50, false),
    (Run::remount, 2, true),
    (Run::lose_disk, 6, true),
    (Run::return_disk, 6, false),
    (Run::damage_disk, 6, true),
    (Run::cause_outage, 2, true),
    (Run::give_command, 6, true),
    (Run::change_layout, 3, true),
    (Run::ruin_cache, 3, true),
    (Run::give_key_command, 2, false),
    (Run::harm_ssd, 4, true),
    (Run::give_ssd_command, 3, true),
    (Run::lose_every_ssd, 2, false),
    (Run::lose_block_of_log, 2, false),
    (Run::catch_up, 3, false),
    (Run::heal, 3, false),
    (Run::audit_tolerates, 4, false),
    (Run::lose_one_block, 3, false),
    (Run::let_drives_lie, 2, false),
];

struct Run {
    rig: Rig,
    rng: Rng,
    workload: Arc<Mutex<Workload>>,
    ledger: Ledger,
    disk_bytes: u64,
    /// The disk of the catalog cache.
    cache: Option<usize>,
    is_crash_planned: bool,
    totals: Totals,
}

/// Panics if the engine breaks a promise. Returns what happened, and a digest of all its I/O.
pub fn run(seed: u64) -> (Totals, u64) {
    let mut run = Run::new(seed);
    let mut actions = Vec::new();
    for (action, weight, is_optional) in ACTIONS {
        let factor = [0, 1, 1, 3][run.rng.usize(usize::from(!is_optional)..4)];
        actions.extend((0..weight * factor).map(|_| action));
    }
    for _ in 0..STEPS {
        let action = actions[run.rng.usize(..actions.len())];
        if action(&mut run).and_then(|()| run.observe()).is_err() {
            run.recover();
        }
    }
    run.finish();
    let workload = run.workload.lock();
    (run.totals).insert("file operations", workload.operations);
    (run.totals).insert("operations refused for room", workload.refusals_for_room);
    (run.totals).insert("snapshots", workload.snapshots);
    (run.totals).insert("rules given", workload.rules);
    (run.totals).insert("operations refused by a limit", workload.refusals_for_limits);
    (run.totals).insert("writes to compressed files", workload.compressed_writes);
    (run.totals).insert("reservations", workload.reservations);
    (run.totals).insert("overwrites and writes into reserved room", workload.provided_writes);
    (run.totals).insert("write-backs of mappings", workload.write_backs);
    (run.totals).insert("rewrites in a race", workload.rewrites);
    (run.totals).insert("writes to a stream of their own", workload.own_stream_writes);
    (run.totals).insert("nonces", witness::count());
    let digest = run.rig.machine.world().digest;
    (run.totals.clone(), digest)
}

impl Run {
    fn new(seed: u64) -> Run {
        let mut rng = Rng::with_seed(seed);
        let code = code(CODES[rng.usize(..CODES.len())]);
        let is_tight = rng.u8(..6) == 0 && code.k() <= 3;
        let disk_bytes = [8, 12, 32][rng.usize(..if is_tight { 1 } else { 3 })] * MIB;
        let disks = code.n() + [0, 0, 1, 2][rng.usize(..4)];
        let sizes = Vec::from_iter((0..disks).map(|_| disk_bytes + rng.u64(..3) * MIB));
        let ledger = Ledger::new(code.distance());
        // A third of the runs are encrypted from the start, and a sixth on the way.
        let (way, machine) = (rng.usize(..6), Machine::new(rng.u64(..), false));
        let mut rig = Rig::create_with(machine, code.clone(), &sizes, CIPHERS.get(way).copied());
        rig.secret = (way < 3).then(passphrase);
        log::debug!("{code:?} on {sizes:?}, tight: {is_tight}");
        rig.options.io = [IoMode::Direct, IoMode::Mmap][rng.usize(..2)];
        rig.options.spare_after = [3, 900][rng.usize(..2)] * SECOND;
        rig.options.rebuild_rate = rng.bool().then_some(MIB);
        rig.options.scrub_rate = rng.bool().then_some(4 * MIB);
        rig.options.padding_percent = [4, 50, 1000][rng.usize(..3)];
        let cache = rng.bool().then(|| rig.machine.world().add_disk(16 * MIB));
        rig.options.catalog_cache = cache.map(path_of);
        rig.mount();
        if rig.secret.is_some() {
            rig.put_markers();
            rig.delete(MARKER);
            rig.fs().sync().expect("sync");
        }
        let (bytes_max, write_bytes_max) = match rng.u8(..8) {
            _ if is_tight => (usize::MAX, 1 << 20),
            0 => (2 << 20, 600_000),
            _ => (300_000, 60_000),
        };
        // Files that only grow would fill the volume late in the run, or never.
        if is_tight {
            rig.put("filler", rig.status().space.free_bytes.saturating_sub(rng.u64(..2 * MIB)));
        }
        let mut workload = Workload::new(&rig.machine, rig.fs(), bytes_max, write_bytes_max);
        workload.makes_snapshots = rng.bool();
        workload.makes_reservations = rng.bool();
        workload.makes_mappings = rng.bool();
        workload.makes_rules = rng.bool();
        let mut run = Run {
            rig,
            rng,
            workload: Arc::new(workload.into()),
            ledger,
            disk_bytes,
            cache,
            is_crash_planned: false,
            totals: Totals::from([("seeds", 1)]),
        };
        let ssds = Vec::from_iter((0..[0, 0, 1, 2][run.rng.usize(..4)]).map(|_| run.new_ssd()));
        if !ssds.is_empty() {
            run.rig.volume().upkeep.add(&ssds, Role::Ssd).expect("SSDs can be added");
            run.rig.options.ssd_hold = [None, Some(20 * SECOND), Some(12 * 3600 * SECOND)][run.rng.usize(..3)];
            run.rig.volume().reconfigure(&run.rig.options);
            run.ledger.holds = run.rig.options.ssd_hold.is_some();
        }
        assert!(run.observe().is_ok());
        run
    }

    fn count(&mut self, what: &'static str) {
        log::debug!("{what}");
        *self.totals.entry(what).or_default() += 1;
    }

    /// Learns who the members are, and tells the workload which errors to excuse.
    fn observe(&mut self) -> Step {
        self.check_up()?;
        let status = self.rig.status();
        self.check_up()?;
        log::trace!("{status:?}");
        self.ledger.observe(&status);
        if status.held_bytes > 0 {
            *self.totals.entry("moments with changes held").or_default() += 1;
        }
        self.workload.lock().excuses = self.ledger.excuses();
        Ok(())
    }

    fn check_up(&self) -> Step {
        self.rig.machine.is_up().then_some(()).ok_or(Down)
    }

    fn use_files(&mut self) -> Step {
        for _ in 0..self.rng.usize(1..8) {
            self.workload.lock().step(self.rig.fs());
            self.check_up()?;
        }
        Ok(())
    }

    fn do_chores(&mut self) -> Step {
        for _ in 0..self.rng.usize(1..8) {
            self.rig.pass(self.rng.u32(..4) * SECOND / 2);
            let (chore, volume) = (CHORES[self.rng.usize(..CHORES.len())], self.rig.volume());
            log::debug!("{chore:?}");
            // Jobs sleep to let applications by, and here those really come.
            let (workload, shared) = (self.workload.clone(), volume.clone());
            let mut turns = if chore == Chore::Work { 0..8 } else { 0..0 };
            let application = move || {
                // A real one would wait for a job that is searching for room, or for a scrub to unpin the segments that it
                // has to clean. This thread is that job's, and cannot.
                let store = &shared.catalog().store;
                let needs_pins =
                    store.jobs().get().scrub_progress.is_some() && store.rooms().writable_bytes(Floor::Writer) < MIB;
                if !shared.catalog().admission.is_searching() && !needs_pins && turns.next().is_some() {
                    workload.lock().step(shared.fs());
                    shared.do_chore(Chore::Commit);
                }
            };
            (self.rig.machine).beside(application, || volume.do_chore(chore));
            self.observe()?;
        }
        Ok(())
    }

    fn wait_five_seconds(&mut self) -> Step {
        log::debug!("wait five seconds");
        self.rig.wait(5 * SECOND, &[Chore::Commit]);
        self.check_up()?;
        if !self.ledger.excuses().writes {
            self.promise();
        }
        Ok(())
    }

    /// Everything is durable, and on the hard disks unless it may be held.
    fn promise(&self) {
        let timeline = &mut self.workload.lock().timeline;
        if self.ledger.holds { timeline.promise() } else { timeline.promise_without_ssds() }
    }
}
