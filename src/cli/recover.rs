//! `blrcfs recover`: making a volume writable again, at the price of what cannot be read.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::output::print;
use super::report;
use crate::crypto::Key;
use crate::daemon::events::word;
use crate::daemon::keys::KeySource;
use crate::daemon::paths;
use crate::disk::real_host;
use crate::options::Keep;
use crate::status::format_commit_time;
use crate::units::format_bytes;
use crate::volume::{Opener, RecoveryPlan, Volume, WriteOff};

/// Make a volume that mounts only with `ro,salvage`, or not at all, writable again
#[derive(Debug, clap::Args)]
#[command(after_help = "It says what will be lost, and changes nothing without --force. Give every disk that is left.
If the newest state has lost records and an earlier one is whole, it describes both, and --keep chooses.

Examples:
  blrcfs recover /mnt/disk*
  blrcfs recover --force /mnt/disk*
  blrcfs recover --force --keep whole /mnt/disk*")]
pub struct RecoverArgs {
    /// Go on, and give up for good what it lists
    #[arg(long)]
    force: bool,
    /// The state to keep, where there are two [default: whole, if that has records which the newest lost]
    #[arg(long, value_name = "STATE")]
    keep: Option<Keep>,
    /// The key, if the volume is encrypted
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The volume's disks. It must not be mounted
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

pub fn run(args: RecoverArgs) -> Result<()> {
    let (host, dirs) = (real_host(), paths::all_absolute(&args.dirs)?);
    let (_, is_in_use) = Volume::identify(&host, &dirs)?;
    ensure!(!is_in_use, "the volume is mounted; unmount it first");
    let (opener, words) = (Opener { host: &host, dirs: &dirs }, report::words(&dirs));
    let plan = |key: Option<Key>| Ok((opener.plan_recovery(key.clone())?, key));
    let (choices, key) = KeySource::of_file(args.key_file).unlock(None, "the volume", plan)?;
    let next = format!("Next: blrcfs mount {words} MOUNTPOINT");
    if !choices.newest.is_needed {
        return print(&["The volume can be mounted and written as it is, so nothing was changed.".into(), next]);
    }
    let keep = args.keep.unwrap_or(choices.default);
    let plan = choices.plan(keep)?;
    match &choices.whole {
        Some(whole) if !args.force => {
            print(&comparison(&choices.newest, whole))?;
            let state = word(keep);
            bail!(
                "nothing was changed. To look at either first: blrcfs mount -o ro,salvage,keep={state} {words} MOUNTPOINT. To go on: blrcfs recover --force --keep {state} {words}"
            );
        }
        _ => print(&losses(plan))?,
    }
    ensure!(
        args.force,
        "nothing was changed. To look first: blrcfs mount -o ro,salvage {words} MOUNTPOINT. To go on: blrcfs recover --force {words}"
    );
    opener.recover(plan, key)?;
    print(&[String::new(), "The volume is recovered, and can be written again.".into(), next])
}

fn comparison(newest: &RecoveryPlan, whole: &RecoveryPlan) -> Vec<String> {
    let mut lines = vec!["The newest state that can be read has lost records, and an earlier one is whole.".to_owned()];
    for (name, plan) in [(word(Keep::Newest), newest), (word(Keep::Whole), whole)] {
        let heading = format!("With --keep {name}, the volume holds {}:", format_bytes(plan.status.space.used_bytes));
        lines.extend([String::new(), heading]);
        lines.extend(losses(plan).iter().filter(|line| !line.is_empty()).map(|line| format!("  {line}")));
    }
    lines
}

fn losses(plan: &RecoveryPlan) -> Vec<String> {
    [lost_changes(plan), lost_disks(&plan.write_off), lost_files(plan)].concat()
}

fn lost_changes(plan: &RecoveryPlan) -> Vec<String> {
    let mut lines = vec![match &plan.status.rollback {
        Some(rollback) => format!(
            "Because {} cannot be read whole, the files will be {}, and every change since then will be lost.",
            rollback.cause(),
            rollback.age()
        ),
        None => format!(
            "The files will be as the last commit on these disks left them{}.",
            plan.time.map(|time| format!(", at {}", format_commit_time(time))).unwrap_or_default()
        ),
    }];
    if plan.salvages_catalog() {
        lines.push("Some pages of the catalog cannot be read, and any records in them will be lost.".into());
    }
    lines
}

fn lost_disks(write_off: &WriteOff) -> Vec<String> {
    let mut lines = Vec::new();
    if !write_off.disks.is_empty() {
        lines.push(format!(
            "Away: {}. Reconnect what you can first, since a disk that is away may have what is missing here. If the volume was written there after these disks left it, the two can never be merged.",
            write_off.disks.join(", ")
        ));
        lines.push(match write_off.are_leaving {
            true => "The disks here cannot decode the volume, so the next mount will remove those that are still away, and data that needs them will be lost.".into(),
            false => "Mounts will write without waiting for what is away, until it returns or is replaced.".into(),
        });
    }
    lines.extend(write_off.new_code.iter().map(|code| {
        let protection = if code.distance() > 1 { "survives the loss of one disk" } else { "survives no loss" };
        format!(
            "The code will be {}, which {protection}; `blrcfs add` and `blrcfs recode` can raise that.",
            code.spec()
        )
    }));
    lines
}

fn lost_files(plan: &RecoveryPlan) -> Vec<String> {
    let mut lines = report::damage(&plan.status);
    lines.extend(report::catalog_loss(&plan.status).into_iter().filter(|_| plan.salvages_catalog()));
    if lines.is_empty() && plan.salvages_catalog() {
        lines.push("No file is known to be damaged.".into());
    }
    lines
}
