//! `blrcfs import`: moving files into a volume whose members may be on the very disks that hold them.
//!
//! It runs in the command and works through the mount.

mod batch;
mod data;
pub mod exclude;
pub mod folders;
mod holding;
mod lease;
mod plan;
mod room;
mod run;
mod scan;
mod sources;
mod tree;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};

use super::layout::{count, print};
use super::node::Node;
use super::say;
use crate::daemon::control::{Daemon, Request};
use crate::daemon::events::summary;
use crate::daemon::mounts::trigger_automounts;
use crate::daemon::paths;
use crate::status::{State, Status};
use crate::text::{escape_path, unescape_path};
use crate::units::{format_bytes, format_duration};
use exclude::Exclusions;
use plan::Plan;
use room::Room;
use scan::Findings;
use tree::Tree;

const SNAPRAID_CONFIG: &str = "/etc/snapraid.conf";

/// Move files from old disks into a volume, which may be on those same disks
#[derive(Debug, clap::Args)]
#[command(after_help = "The sources are merged. Each file is removed once its copy is durable and has been read back.
It is safe to interrupt, and running it again carries on. Exits 1 if any file had to stay.

Examples:
  blrcfs import --dry-run /mnt/disk1 /mnt/disk2 /mnt/disk3 /srv/pool
  blrcfs import /mnt/disk1 /mnt/disk2 /mnt/disk3 /srv/pool")]
pub struct Args {
    /// Say whether it will fit, how long it should take and what would conflict, and move nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Go on even if the volume could not survive the loss of another disk
    #[arg(long)]
    force: bool,
    /// Names SnapRAID's parity and content files, which stay [default: /etc/snapraid.conf, if it exists]
    #[arg(long, value_name = "FILE")]
    snapraid_config: Option<PathBuf>,
    /// Directories whose contents are moved. Of two files with one name, the earlier source's keeps it
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// A directory in a mounted volume
    target: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let name = escape_path(&self.target);
        trigger_automounts(&[paths::real(&self.target)?], None)?;
        let opened = self.target.canonicalize().and_then(|path| Ok((Node::directory(&path)?, path)));
        let (target, path) =
            opened.with_context(|| format!("cannot use {name} as the target; make it, in a mounted volume"))?;
        let mount = sources::volume_of(&target)?
            .with_context(|| format!("{name} is not in a mounted volume; give one last, after the sources"))?;
        let daemon = Daemon::of_mount(&mount)?;
        // A second import might remove a source for the sake of a copy that the first then takes back.
        let _turn = (!self.dry_run).then(|| daemon.begin_import()).transpose()?;
        let (sources, _locks) = sources::open(&self.sources, &mount)?;
        let status = daemon.report()?.status;
        ensure!(status.writable, "the volume takes no writes; `blrcfs status` says why");
        ensure!(
            status.tolerates > 0 || status.code.d == 1 || self.force,
            "the volume has no redundancy left, so files are safer where they are; see `blrcfs status`, or give --force"
        );
        if status.state != State::Healthy || status.disks.iter().any(|disk| disk.failing) {
            say(&format!("blrcfs: warning: the volume is {}", summary(&status)));
        }

        let exclusions = self.exclusions(&status)?;
        let (tree, findings) = scan::scan(sources, &target, &exclusions, self.dry_run)?;
        // That has the disks measured anew.
        daemon.ask(&Request::Commit).map(drop).or_else(|error| if self.dry_run { Ok(()) } else { Err(error) })?;
        let (mut room, all) = (Room::of(&daemon.report()?.status), Vec::from_iter(0..tree.items.len()));
        let plan = plan::plan(&tree, room.clone(), all.clone());
        print(&forecast(&tree, &findings, &plan, self.dry_run))?;
        if plan.bytes_over > 0 && !exclusions.parity().is_empty() {
            exclusions.parity().iter().for_each(|file| room.count_as_deleted(file));
            ensure!(
                plan::plan(&tree, room, all).bytes_over > 0,
                "it will fit once SnapRAID's parity files are deleted, and not before; this run has moved nothing"
            );
        }
        ensure!(
            plan.bytes_over == 0,
            "it will not fit: {} would find no room, and this run has moved nothing; delete files, add a disk, or choose a code with more space",
            format_bytes(plan.bytes_over)
        );
        let mut left = findings.unreadable;
        if !self.dry_run {
            sources::check_apart(&tree.sources, &target)?;
            // An old kernel would let everything move but the files.
            target.create_unnamed(OFlags::empty(), Mode::empty()).context("cannot make a file in the target")?;
            signal_hook::flag::register(signal_hook::consts::SIGIO, Arc::new(AtomicBool::new(false)))?;
            let outcome = run::run(&tree, plan, (&target, &path), &daemon)?;
            let (rest, findings) = scan::scan(tree.sources, &target, &exclusions, false)?;
            let moved = format!("Moved {} to {name}.", count(outcome.moved, "file", "files"));
            print(&Vec::from_iter(leaving(&findings).chain([moved])))?;
            left = outcome.left;
            let known: HashSet<PathBuf> = left.iter().map(|(path, _)| path.clone()).collect();
            let names = rest.items.iter().flat_map(|item| &item.names);
            let new = names.map(|name| (rest.path(name), "it appeared during the import".to_owned()));
            left.extend(findings.unreadable.into_iter().chain(new).filter(|(path, _)| !known.contains(path)));
        }
        left.iter().for_each(|(path, why)| say(&format!("blrcfs: {} stays where it is: {why}", escape_path(path))));
        ensure!(
            left.is_empty(),
            "{} cannot be moved; see to the causes above, and run it again",
            count(left.len(), "entry", "entries")
        );
        Ok(())
    }

    fn exclusions(&self, status: &Status) -> Result<Exclusions> {
        let mut exclusions = Exclusions::default();
        status.disks.iter().for_each(|disk| exclusions.add_member(&unescape_path(&disk.path)));
        let usual = Some(Path::new(SNAPRAID_CONFIG)).filter(|path| path.exists());
        self.snapraid_config.as_deref().or(usual).map_or(Ok(()), |path| exclusions.add_snapraid_config(path))?;
        Ok(exclusions)
    }
}

fn leaving(findings: &Findings) -> impl Iterator<Item = String> {
    findings.excluded.iter().map(|(path, why)| format!("Leaving {}: {why}", escape_path(path)))
}

fn forecast(tree: &Tree, findings: &Findings, plan: &Plan, is_dry: bool) -> Vec<String> {
    let mut lines = Vec::from_iter(leaving(findings).filter(|_| is_dry));
    lines.extend(findings.overruled.iter().map(|path| {
        format!("Note: {} joins a directory with another owner, mode or attributes, which are kept", escape_path(path))
    }));
    lines.extend(tree.sources.iter().filter(|source| sources::may_have_snapshots(source)).map(|source| {
        format!(
            "Note: delete any snapshots of {} first, since this counts on its files freeing their room",
            escape_path(&source.path)
        )
    }));
    lines.extend(tree.sources.iter().filter(|source| lease::is_networked(&source.root)).map(|source| {
        format!(
            "Note: stop other machines from writing to {}, since their open files cannot be seen",
            escape_path(&source.path)
        )
    }));
    lines.extend(findings.conflicts.iter().filter(|_| is_dry).map(|(path, may_be_same)| match may_be_same {
        true => {
            format!("Conflict: {} has the name and size of another; both are kept if they differ", escape_path(path))
        }
        false => format!("Conflict: {} has the name of another; both are kept", escape_path(path)),
    }));
    let files = count(tree.items.iter().map(|item| item.names.len()).sum(), "file", "files");
    lines.push(format!(
        "There {} {files} to move, with {}.",
        if files == "1 file" { "is" } else { "are" },
        format_bytes(plan.bytes)
    ));
    if plan.bytes_over == 0 {
        let (free, time) = (format_bytes(plan.free_afterwards), format_duration(plan.time));
        lines.push(format!("It will fit, with about {free} to spare, and should take about {time} on hard disks."));
        lines.extend(
            plan.is_tight
                .then(|| "At one point there will be little to spare, so it may yet stop for want of room.".into()),
        );
    }
    lines
}
