//! Drives that report flushes which they have not made, and what must be left after the power fails.
//!
//! The last commits may be gone, in any part. But the volume must become writable again, by itself or by
//! a recovery, and no file may hold a byte that it never had, or fail without being named.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use nix::errno::Errno;

use super::model::Tree;
use super::rig::{Rig, SECOND, noise};
use crate::error::{Error, Result};
use crate::fs::{Ino, Kind};
use crate::volume::Opener;
use crate::volume::{Chore, RecoveryChoices};

/// The contents of the files that were made while the drives lied. None is written twice.
type Made = BTreeMap<Ino, Vec<u8>>;

pub struct Aftermath {
    pub was_recovered: bool,
    /// Of the files from before the lies, those that have lost something. All of them are named.
    pub harmed: usize,
}

impl Rig {
    pub fn plan_recovery(&self) -> RecoveryChoices {
        self.unlock(|key| Opener { host: &self.machine.host(), dirs: &self.dirs }.plan_recovery(key))
            .expect("some state can be read")
    }

    /// As `blrcfs recover --force`.
    pub fn try_recover(&self) -> Result<()> {
        let choices = self.unlock(|key| Opener { host: &self.machine.host(), dirs: &self.dirs }.plan_recovery(key))?;
        let plan = choices.plan(choices.default)?;
        assert!(plan.is_needed, "there is nothing to recover: {plan:#?}");
        self.unlock(|key| Opener { host: &self.machine.host(), dirs: &self.dirs }.recover(plan, key)).map(drop)
    }

    /// Does what a refusal says. Returns whether there was one.
    pub fn mount_or_recover(&mut self) -> bool {
        let Err(refusal) = self.try_mount() else { return false };
        assert!(
            matches!(&refusal, Error::Refused(why) if why.contains("blrcfs recover") || why.contains("discard_ssd")),
            "{refusal}"
        );
        self.try_recover().expect("recover");
        self.mount();
        true
    }

    /// Makes and deletes files on a mounted volume whose drives lie, cuts the power, and checks what is left.
    pub fn outlast_lies(&mut self, rng: &mut Rng) -> Aftermath {
        let before = self.tree();
        self.machine.world().disks.iter_mut().for_each(|disk| disk.lies_about_flushes = true);
        let made = self.churn(rng);
        self.cut_power();
        self.machine.world().disks.iter_mut().for_each(|disk| disk.lies_about_flushes = false);
        let was_recovered = self.mount_or_recover();
        assert!(!self.volume().is_read_only(), "it is read-only: {:#?}", self.status());
        let harmed = self.check_against(&before, &made);
        match self.file("after the lies") {
            Ok(ino) => assert!(!made.contains_key(&ino), "{ino:?} was given out twice"),
            Err(errno) => assert_eq!((errno, self.status().space.free_bytes), (Errno::ENOSPC, 0)),
        }
        self.fs().sync().expect("sync");
        self.fs().check();
        Aftermath { was_recovered, harmed }
    }

    fn churn(&self, rng: &mut Rng) -> Made {
        let mut made = Made::new();
        for number in 0..rng.usize(1..10) {
            let (name, bytes) = (format!("lie {number}"), noise(rng.u64(..), [900, 40_000, 400_000][rng.usize(..3)]));
            let (free, written) = (self.status().space.free_bytes, self.try_write(&name, 0, &bytes));
            assert!(written == Ok(bytes.len()) || free < bytes.len() as u64, "{written:?} with {free} free");
            made.extend(self.file(&name).map(|ino| (ino, bytes[..written.unwrap_or(0)].to_vec())));
            match rng.u8(..4) {
                0 => _ = self.fs().names.unlink(Ino::ROOT, format!("lie {}", rng.usize(..=number)).as_bytes()),
                1 => self.wait(3 * SECOND, &[Chore::Commit]),
                _ => self.fs().sync().expect("sync"),
            }
        }
        made
    }

    fn check_against(&self, before: &Tree, made: &Made) -> usize {
        let old = before.all(Kind::File).into_iter().map(|ino| (ino, &before.0[&ino].bytes));
        let mut unreadable = Vec::new();
        let (mut harmed, mut is_any_gone) = (0, false);
        for (ino, bytes) in old.chain(made.iter().map(|(ino, bytes)| (*ino, bytes))) {
            let (is_old, inode) = (before.0.contains_key(&ino), self.fs().files.attributes(ino));
            let Some(inode) = inode.ok().filter(|inode| inode.links > 0) else {
                (harmed, is_any_gone) = (harmed + usize::from(is_old), is_any_gone || is_old);
                continue;
            };
            let is_lost = |offset: &usize| {
                let mut found = [0xee; 4096];
                match self.fs().reader.read(ino, *offset as u64, &mut found) {
                    Ok(count) => assert!(bytes[*offset..].starts_with(&found[..count]), "{ino:?} is wrong at {offset}"),
                    Err(Errno::EIO) => return true,
                    Err(errno) => panic!("{errno} in {ino:?}"),
                }
                false
            };
            let lost = (0..bytes.len()).step_by(4096).filter(is_lost).count();
            if lost > 0 || is_old && inode.size != bytes.len() as u64 {
                harmed += usize::from(is_old);
                unreadable.push(ino);
            }
        }
        let status = self.status();
        let affected = status.catalog_loss.iter().flat_map(|loss| &loss.files).map(|file| &file.path);
        let named = BTreeSet::from_iter(affected.chain(status.damaged_files.iter().map(|file| &file.path)));
        assert!(!is_any_gone || status.catalog_loss.is_some(), "a file is gone unannounced: {status:#?}");
        for ino in unreadable {
            let paths = before
                .paths()
                .into_iter()
                .filter(|(_, node)| before.0.get(&ino).is_some_and(|it| std::ptr::eq(&**it, *node)));
            let mut names = paths.map(|(path, _)| path).chain([self.fs().files.describe(ino)]);
            assert!(names.any(|path| named.contains(&path)), "{ino:?} fails unannounced: {status:#?}");
        }
        harmed
    }
}
