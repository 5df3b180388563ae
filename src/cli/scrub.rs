//! `blrcfs scrub`: in the daemon if there is one, and otherwise in this process.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::follow::{follow, goes_on, interrupted, sentence};
use super::output::{print, print_json};
use super::target::{Target, ask};
use super::{Exit, Usage, report, say};
use crate::daemon::control::{Daemon, Reply, Request, Server};
use crate::daemon::keys::KeySource;
use crate::daemon::process;
use crate::disk::real_host;
use crate::options::Options;
use crate::status::{EndedJob, State, Status};
use crate::volume::Volume;

/// Check every byte on every disk, and repair what is wrong
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Exits 0 if all is well or was repaired, 3 if the volume is still degraded or a disk could not be checked, and 4 if data is lost.

Examples:
  blrcfs scrub /srv/pool
  blrcfs scrub --background /srv/pool
  blrcfs scrub --json /mnt/disk*"
)]
pub struct ScrubArgs {
    /// Print JSON
    #[arg(long, conflicts_with = "background")]
    json: bool,
    /// Start the scrub of a mounted volume, and return
    #[arg(long)]
    background: bool,
    /// The key, if the volume is encrypted and not mounted
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The mount point, or the disks
    #[arg(value_name = "MOUNTPOINT | DIR", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: ScrubArgs) -> Result<Exit> {
    let (job, status) = match Target::find(&args.paths)? {
        Target::Served(daemon) => {
            let point = daemon.report()?.status.mountpoint;
            let point = point.context("another `blrcfs scrub` has these disks; wait for it")?;
            if args.background {
                ask!(daemon, Request::Scrub, Reply::Started);
                print(&[goes_on(&point)])?;
                return Ok(Exit::Done);
            }
            scrub(&daemon)?.ok_or_else(|| interrupted(&goes_on(&point)))?
        }
        Target::Unmounted(dirs) => {
            ensure!(!args.background, Usage("--background needs a daemon; mount the volume first".into()));
            let farewell = "The scrub goes on at the next mount or scrub.";
            unmounted(&dirs, &KeySource::of_file(args.key_file))?.ok_or_else(|| interrupted(farewell))?
        }
    };
    let findings = job.scrub.context("the scrub ended without a report")?;
    if args.json {
        print_json(&findings)?;
    } else {
        let mut lines = vec![sentence(&job), format!("The volume {}.", report::verdict(&status))];
        lines.extend(report::damage(&status));
        print(&lines)?;
    }
    Ok(match findings.unrecoverable_blocks {
        0 if findings.unchecked_bytes > 0 && status.state == State::Healthy => State::Degraded.into(),
        0 => status.state.into(),
        _ => Exit::DataLost,
    })
}

/// `None` after Ctrl-C.
fn scrub(daemon: &Daemon) -> Result<Option<(EndedJob, Status)>> {
    let id = ask!(daemon, Request::Scrub, Reply::Started);
    let Some(job) = follow(daemon, id)? else { return Ok(None) };
    Ok(Some((job, daemon.report()?.status)))
}

/// Acts as a daemon without a mount, so that `blrcfs status` can follow it too.
fn unmounted(dirs: &[PathBuf], key: &KeySource) -> Result<Option<(EndedJob, Status)>> {
    process::prepare();
    let volume =
        key.unlock(None, "the volume", |key| Volume::open(&real_host(), dirs, Options { key, ..Options::default() }))?;
    for notice in volume.status().notices {
        say(&format!("blrcfs: warning: {notice}"));
    }
    if volume.is_read_only() {
        volume.close()?;
        bail!(
            "repairs need more than half of the disks; list the others too, or mount with `-o degraded` and scrub the mount point"
        );
    }
    volume.start();
    let server = Server::start(&volume, None)?;
    let outcome = server.client().and_then(|us| scrub(&us));
    server.close()?;
    outcome
}
