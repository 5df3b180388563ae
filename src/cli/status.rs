//! `blrcfs status`: asks the daemon, or reads the disks when there is none.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::output::{print, print_json};
use super::report::{self, Subject};
use super::target::{Target, ask_each_volume};
use super::{Exit, metrics};
use crate::crypto::Key;
use crate::daemon::control::Daemon;
use crate::daemon::keys::KeySource;
use crate::daemon::leftover;
use crate::daemon::mounts::MountTable;
use crate::daemon::process::within;
use crate::disk::real_host;
use crate::error::Error;
use crate::options::Options;
use crate::status::Status;
use crate::text::escape_path;
use crate::volume::Volume;

/// A mounted volume answers within two seconds, or is reported as stuck.
const ANSWER_TIME_MAX: Duration = Duration::from_millis(1900);

/// Say how a volume is, and what to do next
#[derive(Debug, clap::Args)]
#[command(after_help = "Exits 0 if healthy, 3 if degraded or rebuilding, and 4 if data is lost.

Examples:
  blrcfs status
  blrcfs status /srv/pool
  blrcfs status --watch /srv/pool
  blrcfs status --json /mnt/disk*
  blrcfs status --prometheus /srv/pool")]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long, group = "form")]
    json: bool,
    /// Print Prometheus metrics
    #[arg(long, group = "form")]
    prometheus: bool,
    /// Redraw a mounted volume every second, until Ctrl-C
    #[arg(short, long, group = "form")]
    watch: bool,
    /// The key of a volume that is not mounted. Without it, only its disks are shown
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The mount point, or the disks [default: every mounted volume]
    #[arg(value_name = "MOUNTPOINT | DIR")]
    paths: Vec<PathBuf>,
}

pub fn run(args: StatusArgs) -> Result<Exit> {
    if args.paths.is_empty() {
        return run_for_all(&args);
    }
    let target = Target::find(&args.paths)?;
    let (status, subject) = fetch_with(&target, KeySource::of_file(args.key_file).given(None)?)?;
    if args.json {
        print_json(&status)?;
    } else if args.prometheus {
        print(&metrics::render(&[(status.clone(), subject)]))?;
    } else if args.watch && matches!(target, Target::Served(_)) {
        watch(target, &args.paths, report::render(&status, &subject));
    } else {
        print(&report::render(&status, &subject))?;
    }
    Ok(status.state.into())
}

fn run_for_all(args: &StatusArgs) -> Result<Exit> {
    loop {
        let (mut answers, mut lines, mut json, mut exits) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (point, fetched) in ask_each_volume(|mount| fetch(&Target::Served(Daemon::of_mount(mount)?)))? {
            if !lines.is_empty() {
                lines.push(format!("\n{}\n", "-".repeat(72)));
            }
            match fetched {
                Ok((status, subject)) => {
                    lines.extend(report::render(&status, &subject));
                    json.push(serde_json::to_value(&status)?);
                    exits.push(status.state.into());
                    answers.push((status, subject));
                }
                Err(error) => {
                    lines.push(format!("{point} gives no status: {error:#}"));
                    json.push(serde_json::json!({ "mountpoint": point, "error": format!("{error:#}") }));
                    exits.push(Exit::Failed);
                }
            }
        }
        if exits.is_empty() {
            lines.push("No volume is mounted. Mount one, or list its disks after `blrcfs status`.".into());
        }
        match args {
            StatusArgs { json: true, .. } => print_json(&serde_json::json!({ "volumes": json }))?,
            StatusArgs { prometheus: true, .. } => print(&metrics::render(&answers))?,
            StatusArgs { watch: true, .. } if redraw(&lines).is_ok() => {
                std::thread::sleep(Duration::from_secs(1));
                continue;
            }
            _ => print(&lines)?,
        }
        let mut worst_first = [Exit::DataLost, Exit::Failed, Exit::Degraded, Exit::Done].into_iter();
        return Ok(worst_first.find(|exit| exits.contains(exit)).unwrap_or(Exit::Failed));
    }
}

/// Outlasts a daemon that restarts, and ends when nobody reads any more.
fn watch(mut target: Target, paths: &[PathBuf], mut lines: Vec<String>) {
    while redraw(&lines).is_ok() {
        std::thread::sleep(Duration::from_secs(1));
        let fetched = fetch(&target).or_else(|error| match Target::find(paths)? {
            Target::Unmounted(_) => Err(error),
            served => {
                target = served;
                fetch(&target)
            }
        });
        lines = match fetched {
            Ok((status, subject)) => report::render(&status, &subject),
            Err(error) => vec![format!("blrcfs: {error:#}")],
        };
    }
}

pub fn fetch(target: &Target) -> Result<(Status, Subject)> {
    fetch_with(target, None)
}

fn fetch_with(target: &Target, key: Option<Key>) -> Result<(Status, Subject)> {
    match target {
        Target::Served(daemon) => {
            let (pid, asked) = (daemon.pid, daemon.clone());
            let mut report = within(ANSWER_TIME_MAX, move || asked.report())
                .with_context(|| format!("the daemon (process {pid}) does not answer; see its log"))??;
            let here = MountTable::read()?.of_volume(&daemon.device).next().map(|mount| escape_path(&mount.point));
            let is_left_over =
                |point: &&String| !report.stopping && (here.is_none() || leftover::has_left(daemon, point));
            let point = report.status.mountpoint.as_ref().filter(is_left_over);
            let subject = match point.and_then(|point| leftover::explain(daemon, point)) {
                Some(account) => {
                    report.status.notices.push(account);
                    here.map_or(Subject::LeftOver, Subject::Mounted)
                }
                None => report.status.mountpoint.clone().map_or(Subject::Unmounted, Subject::Mounted),
            };
            Ok((report.status, subject))
        }
        Target::Unmounted(dirs) => {
            let options = Options { read_only: true, inspect: true, salvage: true, key, ..Options::default() };
            let volume = match Volume::open(&real_host(), dirs, options) {
                Err(Error::Locked) => return Ok((Volume::locked_status(&real_host(), dirs)?, Subject::Unmounted)),
                other => other?,
            };
            let status = volume.status();
            volume.close()?;
            Ok((status, Subject::Unmounted))
        }
    }
}

fn redraw(lines: &[String]) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    if out.is_terminal() {
        // Overwrite from the top and erase what is left, since clearing first would flicker.
        write!(out, "\x1b[H{}\x1b[K\n\x1b[J", lines.join("\x1b[K\n"))?;
    } else {
        writeln!(out, "{}\n", lines.join("\n"))?;
    }
    out.flush()
}
