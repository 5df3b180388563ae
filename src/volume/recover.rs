//! Finding the newest state of a volume that can be read, and making that the volume's own.
//!
//! A torn commit that has lost records is *partial*. It may have taken old files with it that the commit before holds
//! whole, and going back to that one may drop far more than was damaged. Unless the owner chooses, it is taken only
//! if the whole one has none of what it lost.
//!
//! The search only reads. A recovery then mounts what it found, and one root makes all of it final, so a
//! crash leaves the volume either as it was or recovered.

use std::path::PathBuf;
use std::sync::Arc;

use super::Volume;
use crate::crypto::Key;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::options::{Keep, Options};
use crate::status::Status;
use crate::store::Condition;
use crate::store::admin::{self, Goal, WriteOff};

/// What a recovery could keep.
#[derive(Debug)]
pub struct RecoveryChoices {
    /// The newest state that can be read.
    pub newest: RecoveryPlan,
    /// If that is partial, the newest that is not.
    pub whole: Option<RecoveryPlan>,
    pub default: Keep,
}

impl RecoveryChoices {
    pub fn plan(&self, keep: Keep) -> Result<&RecoveryPlan> {
        match keep {
            Keep::Whole if self.newest.is_partial => self.whole.as_ref().ok_or_else(none_whole),
            _ => Ok(&self.newest),
        }
    }
}

/// What a recovery would do.
#[derive(Debug)]
pub struct RecoveryPlan {
    /// Of the state that it would keep.
    pub status: Status,
    /// When that was committed, in seconds since 1970. Formats 1 and 2 do not say.
    pub time: Option<u64>,
    pub write_off: WriteOff,
    /// False if the volume can be mounted and written as it is.
    pub is_needed: bool,
    is_partial: bool,
    goal: Goal,
    condition: Condition,
}

impl RecoveryPlan {
    fn of(volume: &Volume, goal: Goal) -> RecoveryPlan {
        let (status, write_off, is_partial) = (volume.status(), WriteOff::of(&volume.store), volume.is_partial());
        let (condition, members) = (volume.store.lineage().condition(), volume.store.members());
        let is_needed =
            status.needs_recovery || condition.lacks_pages || condition.lacks_ssd_log || !members.may_start_writing();
        RecoveryPlan { status, time: volume.store.lineage().time(), write_off, is_needed, is_partial, goal, condition }
    }

    pub fn salvages_catalog(&self) -> bool {
        self.condition.lacks_pages
    }

    fn agrees_with(&self, other: &RecoveryPlan) -> bool {
        (self.goal, self.condition, self.is_partial, &self.write_off)
            == (other.goal, other.condition, other.is_partial, &other.write_off)
    }
}

fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Unreadable | Error::Corrupt(_))
}

/// Why an ordinary mount ends.
fn refusal(error: &Error) -> Error {
    let cause = match error {
        Error::Corrupt(cause) => format!("the last commit is damaged ({cause})"),
        _ => "the last commit cannot be read from the disks present".into(),
    };
    Error::Refused(format!(
        "{cause}; reconnect any disk that is away. Failing that, `-o ro,salvage` shows the newest state that can be read, and `blrcfs recover DIR...` makes that writable, after saying what will be lost"
    ))
}

fn none_readable() -> Error {
    Error::Refused(
        "neither the last commit nor any earlier one can be read from the disks present; reconnect any disk that is away, or copy a failing one with `ddrescue` and give the copy".into(),
    )
}

fn none_whole() -> Error {
    Error::Refused(
        "no commit is whole on the disks present; reconnect any disk that is away, or keep the newest instead".into(),
    )
}

/// The disks that a mount or a recovery was given.
#[derive(Clone, Copy)]
pub struct Opener<'a> {
    pub host: &'a Arc<dyn Host>,
    pub dirs: &'a [PathBuf],
}

impl Opener<'_> {
    /// As [`admin::open_for`].
    fn open_for(self, options: Options, goal: Goal) -> Result<Option<Volume>> {
        admin::open_for(self.host, self.dirs, options, goal)?
            .map(|(store, journal)| Volume::assemble(store, &journal))
            .transpose()
    }

    /// Opens the last commit, or refuses. One that is torn is salvaged unless an earlier one has what it lost.
    pub(super) fn open_newest(self, options: Options) -> Result<Volume> {
        let open = |options, goal| self.open_for(options, goal)?.ok_or(Error::Unreadable);
        let opened = open(options.clone(), Goal::default()).or_else(|error| {
            if !is_damage(&error) {
                return Err(error);
            }
            let reading = Options { read_only: true, salvage: true, ..options.clone() };
            let goal = Goal { is_trial: true, ..Goal::default() };
            let trial = open(reading.clone(), goal)?;
            let has_gone_back = trial.store.lineage().condition().rollback.is_some();
            let (_, default) = self.alternative_to(&reading, (trial, goal))?;
            match has_gone_back || default == Keep::Whole {
                true => Err(error),
                false => open(options.clone(), Goal { takes_torn: true, ..Goal::default() }),
            }
        });
        opened.map_err(|error| if is_damage(&error) { refusal(&error) } else { error })
    }

    pub(super) fn open_to_salvage(self, options: Options) -> Result<Volume> {
        let none = if options.keep == Some(Keep::Whole) { none_whole } else { none_readable };
        let (volume, goal) = self.search(&options, Goal::default())?.ok_or_else(none)?;
        if options.keep.is_some() || !volume.is_partial() {
            return Ok(volume);
        }
        let (_, default) = self.alternative_to(&options, (volume, goal))?;
        self.open_to_salvage(Options { keep: Some(default), ..options })
    }

    /// Lets go of the volume. If it is partial, finds the newest commit that is not, and says which loses less of
    /// what is old.
    fn alternative_to(self, options: &Options, (volume, goal): (Volume, Goal)) -> Result<(Option<RecoveryPlan>, Keep)> {
        let (is_partial, lost) = (volume.is_partial(), volume.catalog.salvager.lost_keys());
        admin::release(&volume.store);
        drop(volume);
        let options = Options { keep: Some(Keep::Whole), ..options.clone() };
        let before = Goal { commits_back: goal.commits_back + 1, ..goal };
        let whole = if is_partial { self.search(&options, before)? } else { None };
        let has_lost = whole.as_ref().is_some_and(|(whole, _)| whole.catalog.salvager.has_any_lost_by(&lost));
        let plan = whole.as_ref().map(|(whole, goal)| RecoveryPlan::of(whole, *goal));
        whole.inspect(|(whole, _)| admin::release(&whole.store));
        Ok((plan, if has_lost { Keep::Whole } else { Keep::Newest }))
    }

    /// Opens the newest commit from `first` back that can be read, and is of the kind that the options keep.
    fn search(self, options: &Options, first: Goal) -> Result<Option<(Volume, Goal)>> {
        for goal in (first.commits_back..).map(|commits_back| Goal { commits_back, ..first }) {
            match self.open_for(options.clone(), goal) {
                Ok(Some(volume)) if options.keep == Some(Keep::Whole) && volume.is_partial() => {
                    admin::release(&volume.store)
                }
                Ok(Some(volume)) => return Ok(Some((volume, goal))),
                Ok(None) => break,
                Err(error) if is_damage(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Reads the whole catalog, and changes nothing.
    pub fn plan_recovery(self, key: Option<Key>) -> Result<RecoveryChoices> {
        let options = Options { read_only: true, salvage: true, key, ..Options::default() };
        let first = Goal { is_recovery: true, ..Goal::default() };
        let (volume, goal) = self.search(&options, first)?.ok_or_else(none_readable)?;
        let newest = RecoveryPlan::of(&volume, goal);
        let (whole, default) = self.alternative_to(&options, (volume, goal))?;
        Ok(RecoveryChoices { newest, whole, default })
    }

    /// Returns the status of the recovered volume, once that is durable.
    pub fn recover(self, plan: &RecoveryPlan, key: Option<Key>) -> Result<Status> {
        // A cable that fails for a moment makes a commit look lost, and giving one up cannot be undone.
        let RecoveryChoices { newest, whole, .. } = self.plan_recovery(key.clone())?;
        let is_same = whole.iter().chain([&newest]).any(|again| again.agrees_with(plan));
        let options = Options { degraded: true, key, ..Options::default() };
        let opened = if is_same { admin::open_for(self.host, self.dirs, options, plan.goal)? } else { None };
        let Some((store, journal)) = opened else { return Err(changed()) };
        if store.lineage().condition() != plan.condition || WriteOff::of(&store).disks != plan.write_off.disks {
            admin::release(&store);
            return Err(changed());
        }
        let volume = Volume::assemble(store, &journal)?;
        let finish = || {
            volume.catalog.committer.commit_changes()?;
            // Drives that lost a commit may have lost file data too, which only reading it can show.
            if plan.condition.rollback.is_some() || plan.condition.is_torn {
                volume.upkeep.scrub()?;
            }
            Ok(volume.status())
        };
        let status = finish();
        volume.close().and(status)
    }
}

fn changed() -> Error {
    Error::Refused(
        "the disks do not read the same twice, so nothing was given up; check their cables and controller, and run this again".into(),
    )
}
