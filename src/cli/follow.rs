//! Waits for a job, with a progress bar on a terminal.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::SIGINT;

use super::{report, say};
use crate::daemon::control::{Daemon, Reply, Request};
use crate::daemon::events::{describe_job, noun, word};
use crate::status::{EndedJob, JobState, Outcome};
use crate::text::quote;

/// Gives the job once it is done, or `None` after Ctrl-C. One that did not finish is an error, unless it has findings.
pub fn follow(daemon: &Daemon, id: u64) -> Result<Option<EndedJob>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    // A second Ctrl-C ends us even if the daemon is not answering.
    signal_hook::flag::register_conditional_default(SIGINT, interrupted.clone())?;
    signal_hook::flag::register(SIGINT, interrupted.clone())?;
    let style = ProgressStyle::with_template("{prefix} [{bar:24}] {percent:>3}% {wide_msg}")?;
    let bar =
        ProgressBar::new(1).with_style(style.progress_chars("#-")).with_finish(indicatif::ProgressFinish::AndClear);
    let (mut pause, mut told) = (Duration::from_millis(5), None);
    while !interrupted.load(Ordering::Relaxed) {
        match daemon.ask(&Request::Job(id))? {
            Reply::Job(JobState::Running(job)) => {
                bar.set_prefix(word(job.kind));
                bar.set_message(report::progress(&job));
                bar.set_length(job.total_bytes.max(1));
                bar.set_position(job.done_bytes);
                let holdup = report::holdup(&job);
                if let Some(why) = holdup.as_ref().filter(|_| bar.is_hidden() && holdup != told) {
                    say(&format!("blrcfs: the {} is {why}", noun(job.kind)));
                }
                told = holdup;
            }
            Reply::Job(JobState::Ended(job)) => {
                ensure!(job.outcome == Outcome::Done || job.scrub.is_some(), describe_job(&job));
                return Ok(Some(job));
            }
            other => bail!(other.unexpected()),
        }
        std::thread::sleep(pause);
        pause = (pause + pause / 64).min(Duration::from_millis(250));
    }
    Ok(None)
}

/// Dies of the Ctrl-C that `follow` caught, so that a script does not take the job for done.
pub fn interrupted(farewell: &str) -> anyhow::Error {
    say(farewell);
    let _ = signal_hook::low_level::emulate_default_handler(SIGINT);
    anyhow::anyhow!("interrupted")
}

/// Where to look for a job that goes on without us.
pub fn goes_on(mountpoint: &str) -> String {
    format!("The job goes on in the daemon. To follow it: blrcfs status --watch {}", quote(mountpoint))
}

/// The job's ending as a sentence.
pub fn sentence(job: &EndedJob) -> String {
    format!("{}.", describe_job(job).replacen("the", "The", 1))
}
