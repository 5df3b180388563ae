//! Giving directories rules, moving trees across them, and holding the totals and limits to the model.

use nix::errno::Errno;

use super::Workload;
use crate::error::Error;
use crate::fs::{Cell, Fs, Ino, Kind, Reach, Rename, Result};
use crate::rules::{Compression, Rule};

const CELL_BYTES: usize = 128 << 10;

impl Workload {
    pub(super) fn use_rules(&mut self, fs: &Fs) -> Result<()> {
        let directory = self.rng.choice(self.timeline.now().all(Kind::Directory)).unwrap_or(Ino::ROOT);
        match self.rng.u8(..12) {
            0..4 => self.give_rule(fs, directory),
            4..6 => self.move_tree(fs, directory),
            6..8 => self.race_with_compression(fs),
            8 => fs.files.settle(self.rng.usize(1..6)).map(drop),
            _ => fs.files.settle(usize::MAX).and_then(|_| self.check_totals(fs)),
        }
    }

    /// It mostly goes on before the rule has reached all the files.
    fn give_rule(&mut self, fs: &Fs, directory: Ino) -> Result<()> {
        let (switch, level) = ([None, Some(true), Some(false), Some(false)][self.rng.usize(..4)], self.rng.u8(1..6));
        let rule = match self.rng.u8(..8) {
            0..2 => Rule::Limit(switch.map(|_| self.rng.u64(..8 * self.write_bytes_max as u64))),
            2..5 => Rule::Snapshots(switch),
            5..7 => {
                Rule::Compression(switch.map(|is_off| if is_off { Compression::Off } else { Compression::Zstd(level) }))
            }
            _ => Rule::Backup(switch),
        };
        log::debug!("give {directory:?} {rule:?}");
        self.freeing(fs, || fs.rules.set(directory, &[rule]))?;
        let rules = &mut self.timeline.step().edit(directory).rules;
        _ = if rule.value().is_some() { rules.insert(rule.name(), rule) } else { rules.remove(rule.name()) };
        self.rules += 1;
        self.note_rules();
        fs.files.settle([0, 1, 3, usize::MAX][self.rng.usize(..4)]).map(drop)
    }

    pub(super) fn clear_rules(&mut self, fs: &Fs) {
        if !self.timeline.now().0[&Ino::ROOT].rules.is_empty() {
            let none = [Rule::Limit(None), Rule::Snapshots(None), Rule::Backup(None), Rule::Compression(None)];
            fs.rules.set(Ino::ROOT, &none).expect("taking a rule away needs no room");
            self.timeline.step().edit(Ino::ROOT).rules.clear();
        }
    }

    /// Follows whatever may have brought files under compression.
    pub(super) fn note_rules(&mut self) {
        let tree = self.timeline.now();
        let compresses = |ino: &Ino| {
            matches!(tree.0[ino].rules.get("compression"), Some(Rule::Compression(Some(Compression::Zstd(_)))))
        };
        let tops =
            tree.all(Kind::Directory).into_iter().filter(|ino| compresses(ino) || self.compressible.contains(ino));
        self.compressible.extend(Vec::from_iter(tops.flat_map(|top| tree.below(top))));
        self.provided.retain(|file, _| !self.compressible.contains(file));
    }

    fn move_tree(&mut self, fs: &Fs, directory: Ino) -> Result<()> {
        let ((to, new_name), tree) = (self.new_entry(), self.timeline.now());
        let entry = tree.entries().find(|(.., ino)| *ino == directory && !tree.below(directory).contains(&to));
        let Some((from, name)) = entry.map(|(from, name, _)| (from, name.clone())) else { return Ok(()) };
        log::debug!("move {directory:?} from {from:?} to {to:?}");
        let rename = || fs.names.rename((from, &name), (to, &new_name), Rename::Replace);
        self.limited(fs, self.full_size(fs, directory), |it| it.freeing(fs, rename))?;
        let tree = self.timeline.step();
        tree.edit(from).entries.remove(&name);
        tree.edit(to).entries.insert(new_name, directory);
        self.note_rules();
        Ok(())
    }

    /// Does what the mover does, with other operations between its look and its swap. No file may show it.
    fn race_with_compression(&mut self, fs: &Fs) -> Result<()> {
        let files = self.timeline.now().all(Kind::File).into_iter().filter(|file| self.compressible.contains(file));
        let Some(ino) = self.rng.choice(Vec::from_iter(files)) else { return Ok(()) };
        let cells = (0..self.size_of(ino)).step_by(CELL_BYTES).map(|offset| Cell::around(ino, offset as u64));
        let prepared =
            fs.compressor.prepare(&Vec::from_iter(cells), [Reach::Own, Reach::Snapshotted][self.rng.usize(..2)]);
        self.interfere_with(fs, ino)?;
        log::debug!("compress {ino:?}");
        match fs.compressor.apply(prepared) {
            Ok(_) | Err(Error::Full) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Of all the files at or below it. It errs upwards if they cannot be read.
    pub(super) fn full_size(&self, fs: &Fs, top: Ino) -> u64 {
        let files = if self.makes_rules { self.timeline.now().below(top) } else { Default::default() };
        files.into_iter().map(|ino| fs.measure(ino).map_or(1 << 50, |[bytes, _]| bytes)).sum()
    }

    /// The model says which files count where, and their extents say how large they are.
    pub fn check_totals(&self, fs: &Fs) -> Result<()> {
        let tree = self.timeline.now();
        for (&directory, node) in &tree.0 {
            let given = if node.rules.is_empty() { continue } else { fs.rules.of(directory)?.given };
            let keeps_total = |rule| matches!(rule, Rule::Limit(_) | Rule::Compression(Some(Compression::Zstd(_))));
            if let Some(given) = given.iter().find(|it| it.levels_up == 0 && keeps_total(it.rule)) {
                let sizes = tree.below(directory).into_iter().map(|ino| fs.measure(ino)).collect::<Result<Vec<_>>>()?;
                let [used, saved] = [0, 1].map(|which| sizes.iter().map(|it| it[which]).sum::<u64>());
                assert_eq!([given.used_bytes, given.saved_bytes], [used, saved], "the total of {directory:?}");
            }
        }
        Ok(())
    }

    /// Runs an operation that adds at most `bytes` to any folder. It may take none past its limit, and may be refused only
    /// if that much would.
    pub(super) fn limited<T>(
        &mut self,
        fs: &Fs,
        bytes: u64,
        operation: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let limits = |is_wanted: bool| {
            let is_settled = is_wanted && fs.files.settle(0) == Ok(false);
            is_settled.then(|| fs.rules.totals().ok()).flatten().map(|totals| totals.limits)
        };
        let (before, outcome) = (limits(self.makes_rules), operation(self));
        if matches!(outcome, Err(Errno::EDQUOT)) {
            let is_due = before.iter().flatten().any(|it| it.used_bytes + bytes > it.limit_bytes) || before.is_none();
            assert!(is_due && bytes > 0 && self.makes_rules, "EDQUOT for {bytes} bytes, with {before:?}");
            (self.is_refusal_judged, self.refusals_for_limits) = (true, self.refusals_for_limits + 1);
        }
        for after in limits(before.is_some()).into_iter().flatten() {
            let before = before.iter().flatten().find(|it| it.inode == after.inode).map_or(0, |it| it.used_bytes);
            assert!(after.used_bytes <= after.limit_bytes.max(before), "it had {before}, and is now {after:?}");
        }
        outcome
    }
}
