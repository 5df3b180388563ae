//! `blrcfs import`: moving files into a volume whose members may be on the very disks that hold them.
//!
//! It runs in the command and works through the mount.

mod batch;
mod data;
pub mod exclude;
mod filesystem;
pub mod folders;
mod forecast;
mod hard_links;
mod holding;
mod importer;
mod plan;
mod scan;
mod sharing;
mod sources;
mod space;
mod survey;
mod symlinks;
mod tree;
mod wait;

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PathBufValueParser, TypedValueParser};
use rustix::fs::{Mode, OFlags};

use super::node::Node;
use super::output::{count, print};
use super::{lease, say};
use crate::daemon::control::{Daemon, Request};
use crate::daemon::events::summary;
use crate::daemon::mounts::trigger_automounts;
use crate::daemon::paths;
use crate::status::{State, Status};
use crate::text::escape_path;
use crate::units::format_bytes;
use exclude::Exclusions;
use folders::Folders;
use forecast::{Forecast, leaving};
use plan::Plan;
use scan::Scope;
use space::SpaceModel;
use tree::{Source, Tree};
use wait::VolumeWatch;

/// Move files from old disks into a volume, which may be on those same disks
#[derive(Debug, clap::Args)]
#[command(after_help = "The sources are merged. Each file is removed once its copy is durable and has been read back.
It is safe to interrupt, and running it again carries on. Exits 1 if any file had to stay.

Examples:
  blrcfs import --dry-run /mnt/disk1 /mnt/disk2 /mnt/disk3 /srv/pool
  blrcfs import /mnt/disk1 /mnt/disk2 /mnt/disk3 /srv/pool
  blrcfs import --only media --only torrents /mnt/disk1 /mnt/disk2 /srv/pool")]
pub struct ImportArgs {
    /// Say whether it will fit, how long it should take and what would conflict, break or stay, and move nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Go on even if it seems not to fit, would cut hard links, or the volume could not survive the loss of another disk
    #[arg(long)]
    force: bool,
    /// Take only this path of each source, to the same path in the target. Give it once for each
    #[arg(long, value_name = "PATH", value_parser = PathBufValueParser::new().try_map(inner_path))]
    only: Vec<PathBuf>,
    /// Names SnapRAID's parity and content files, which stay [default: /etc/snapraid.conf, if it exists]
    #[arg(long, value_name = "FILE")]
    snapraid_config: Option<PathBuf>,
    /// Directories whose contents are moved. Of two files with one name, the earlier source's keeps it
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// A directory in a mounted volume
    target: PathBuf,
}

fn inner_path(path: PathBuf) -> Result<PathBuf, &'static str> {
    let steps = Vec::from_iter(path.components().filter(|step| *step != Component::CurDir));
    let is_inner = !steps.is_empty() && steps.iter().all(|step| matches!(step, Component::Normal(_)));
    is_inner.then(|| steps.into_iter().collect()).ok_or("give a path inside the sources, such as `media`")
}

pub fn run(args: ImportArgs) -> Result<()> {
    let name = escape_path(&args.target);
    trigger_automounts(&[paths::real(&args.target)?], None)?;
    let opened = args.target.canonicalize().and_then(|path| Ok((Node::directory(&path)?, path)));
    let (target, path) =
        opened.with_context(|| format!("cannot use {name} as the target; make it, in a mounted volume"))?;
    let mount = sources::volume_of(&target)?
        .with_context(|| format!("{name} is not in a mounted volume; give one last, after the sources"))?;
    let daemon = Daemon::of_mount(&mount)?;
    // A second import might remove a source for the sake of a copy that the first then takes back.
    let _import_lock = (!args.dry_run).then(|| daemon.begin_import()).transpose()?;
    let (sources, _locks) = sources::open(&args.sources, &mount)?;
    check_only(&args, &sources, &path)?;
    let (watch, status) = check_volume(&args, &daemon)?;
    lease::survive_writers()?;

    let exclusions = Exclusions::new(args.only.clone(), &status, args.snapraid_config.as_deref())?;
    let scope = Scope { exclusions: &exclusions, target: &target, daemon: &daemon };
    let (mut tree, findings) = scan::scan(sources, &scope, args.dry_run)?;
    let survey = survey::survey(&mut tree, &target);
    let symlinks = symlinks::resolve(&mut tree, &findings, &scope, &mount.point);
    // That has the disks measured anew. A dry run may lack the right to ask for it.
    if args.dry_run {
        let _ = daemon.ask(&Request::Commit);
    } else {
        watch.commit()?;
    }
    let space = SpaceModel::of(&watch.status()?);
    let plan = plan::plan(&tree, space.clone(), Vec::from_iter(0..tree.items.len()));
    let forecast = Forecast { tree: &tree, findings: &findings, survey: &survey, symlinks: &symlinks, plan: &plan };
    print(&forecast.lines(args.dry_run))?;
    let mut left = if args.dry_run { forecast.staying() } else { Vec::new() };
    tell_of(&left);
    let cut_links = hard_links::objection(&args, &tree, &scope, (&path, &mount.point));
    weigh(&args, Vec::from_iter(lack_of_space(&tree, &plan, space, &exclusions).into_iter().chain(cut_links)))?;
    if !args.dry_run {
        sources::check_apart(&tree.sources, &target)?;
        // An old kernel would let everything move but the files.
        target.create_unnamed(OFlags::empty(), Mode::empty()).context("cannot make a file in the target")?;
        let folders = Folders::new(&tree, &target, &path);
        let outcome = importer::run(&tree, folders, survey.sharing, &symlinks, plan, &watch)?;
        let (rest, findings) = scan::scan(tree.sources, &scope, false)?;
        let moved = format!("Moved {} to {name}.", count(outcome.moved, "file"));
        print(&Vec::from_iter(leaving(&findings).chain([moved])))?;
        left = outcome.left;
        let known: HashSet<PathBuf> = left.iter().map(|(path, _)| path.clone()).collect();
        let names = rest.items.iter().flat_map(|item| &item.names);
        let new = names.map(|name| (rest.path(name), "it appeared during the import".to_owned()));
        left.extend(findings.unreadable.into_iter().chain(new).filter(|(path, _)| !known.contains(path)));
        tell_of(&left);
    }
    ensure!(
        left.is_empty(),
        "{} cannot be moved; see to the causes above, and run it again",
        count(left.len(), "entry")
    );
    Ok(())
}

/// One that is only in the target may have been moved by a run that was cut short.
fn check_only(args: &ImportArgs, sources: &[Source], target: &Path) -> Result<()> {
    for only in &args.only {
        let mut tops = sources.iter().map(|source| &*source.path).chain([target]);
        let is_there = tops.any(|top| top.join(only).symlink_metadata().is_ok());
        ensure!(is_there, "no source has {}; give --only a path from the top of the sources", escape_path(only));
    }
    Ok(())
}

fn check_volume<'a>(args: &ImportArgs, daemon: &'a Daemon) -> Result<(VolumeWatch<'a>, Status)> {
    let (watch, mut status) = (VolumeWatch::new(daemon, !args.force), daemon.report()?.status);
    if wait::is_recovering(&status) && !args.dry_run {
        watch.wait()?;
        status = watch.status()?;
    }
    ensure!(status.writable, "the volume takes no writes; `blrcfs status` says why");
    ensure!(
        wait::is_protected(&status) || args.force,
        "the volume has no redundancy left, so files are safer where they are; see `blrcfs status`, or give --force"
    );
    if status.state != State::Healthy || status.disks.iter().any(|disk| disk.failing) {
        say(&format!("blrcfs: warning: the volume is {}", summary(&status)));
    }
    Ok((watch, status))
}

/// All are told together, so that the owner knows what `--force` will overrule.
fn weigh(args: &ImportArgs, objections: Vec<String>) -> Result<()> {
    let start = if args.force { "warning: " } else { "" };
    objections.iter().for_each(|objection| say(&format!("blrcfs: {start}{objection}")));
    if !objections.is_empty() && !args.force {
        bail!("this run has moved nothing; see to the above, or give --force to go on regardless");
    }
    Ok(())
}

fn tell_of(left: &[(PathBuf, String)]) {
    left.iter().for_each(|(path, why)| say(&format!("blrcfs: {} stays where it is: {why}", escape_path(path))));
}

fn lack_of_space(tree: &Tree, plan: &Plan, mut space: SpaceModel, exclusions: &Exclusions) -> Option<String> {
    if plan.bytes_over == 0 {
        return None;
    }
    exclusions.parity.iter().for_each(|file| space.count_as_deleted(file));
    if !exclusions.parity.is_empty() && plan::plan(tree, space, plan.order.clone()).bytes_over == 0 {
        return Some("it will fit once SnapRAID's parity files are deleted, and not before".into());
    }
    Some(format!(
        "it will not fit: {} would find no space; delete files, add a disk, or choose a code with more space",
        format_bytes(plan.bytes_over)
    ))
}
