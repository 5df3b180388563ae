//! The last that was heard of each volume.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use serde::Serialize;

use crate::cli::target::ask_each_volume;
use crate::daemon::control::{Closing, Daemon};
use crate::daemon::mounts::Mount;
use crate::status::Status;

/// However many ask, the daemons are asked no more often.
const FRESH_FOR: Duration = Duration::from_millis(500);
const ANSWER_TIME_MAX: Duration = Duration::from_millis(2500);
/// Volumes that are no longer mounted are remembered up to this many.
const VOLUMES_MAX: usize = 256;
const GONE: &str = "it is no longer mounted";

#[derive(Clone, Serialize)]
pub struct Heard {
    pub mountpoint: String,
    /// Why there is no status now.
    pub error: Option<String>,
    /// Whether the reason is that it was unmounted in good order.
    pub unmounted: bool,
    /// The last status, and when it came.
    #[serde(skip)]
    pub last: Option<(Status, SystemTime)>,
}

impl Heard {
    pub fn current(&self) -> Option<&Status> {
        self.last.as_ref().filter(|_| self.error.is_none()).map(|(status, _)| status)
    }
}

#[derive(Default)]
pub struct Volumes {
    by_mountpoint: BTreeMap<String, Known>,
    asked: Option<Instant>,
}

struct Known {
    heard: Heard,
    /// A daemon's process id, and its promise to say how it ends. The mount table cannot tell a clean unmount
    /// from a crash that systemd has cleared up after.
    closing: Option<(i32, Closing)>,
}

impl Known {
    /// For a volume that is not in the mount table.
    fn follow_ending(&mut self) {
        let ending = self.closing.as_mut().map(|(_, closing)| closing.wait(Duration::from_millis(5)));
        self.closing.take_if(|_| !matches!(ending, Some(Ok(false))));
        (self.heard.error, self.heard.unmounted) = match ending {
            None if self.heard.error.as_ref().is_some_and(|error| error.starts_with(GONE)) => return,
            None => (Some(GONE.into()), false),
            Some(Ok(_)) => (Some(GONE.into()), true),
            Some(Err(error)) => (Some(format!("{GONE}: {error:#}")), false),
        };
    }
}

struct Answer {
    status: Status,
    pid: i32,
    closing: Option<Closing>,
}

/// The daemons in `watched` have given their promises already.
fn ask(mount: &Mount, watched: &BTreeSet<i32>) -> Result<Answer, &'static str> {
    let daemon = Daemon::of_mount_now(mount).ok().flatten().ok_or("its daemon has died")?;
    let mut status = daemon.report_within(ANSWER_TIME_MAX).or(Err("its daemon has stopped answering"))?.status;
    // The daemon gives them to root.
    status.hide_file_names();
    let closing = (!watched.contains(&daemon.pid)).then(|| daemon.await_close_within(false, FRESH_FOR).ok());
    Ok(Answer { status, pid: daemon.pid, closing: closing.flatten() })
}

impl Volumes {
    pub fn get(&mut self) -> Vec<Heard> {
        if self.asked.is_none_or(|asked| asked.elapsed() > FRESH_FOR) {
            self.refresh();
            self.asked = Some(Instant::now());
        }
        self.by_mountpoint.values().map(|known| known.heard.clone()).collect()
    }

    fn refresh(&mut self) {
        let watched = self.by_mountpoint.values().flat_map(|known| &known.closing).map(|(pid, _)| *pid).collect();
        let answers = ask_each_volume(|mount| ask(mount, &watched)).unwrap_or_default();
        let mut earlier = std::mem::take(&mut self.by_mountpoint);
        for (mountpoint, answer) in answers {
            let (last, closing) = earlier.remove(&mountpoint).map_or((None, None), |it| (it.heard.last, it.closing));
            let (error, last, closing) = match answer {
                Ok(Answer { status, pid, closing: new }) => {
                    let closing = new.map(|new| (pid, new)).or(closing.filter(|(old, _)| *old == pid));
                    (None, Some((status, SystemTime::now())), closing)
                }
                Err(why) => (Some(why.into()), last, closing),
            };
            let heard = Heard { mountpoint: mountpoint.clone(), error, unmounted: false, last };
            self.by_mountpoint.insert(mountpoint, Known { heard, closing });
        }
        // One that is now mounted elsewhere has not gone.
        let current = self.by_mountpoint.values().filter_map(|known| known.heard.current());
        let current = BTreeSet::from_iter(current.map(|status| status.volume.clone()));
        earlier.retain(|_, known| known.heard.last.as_ref().is_none_or(|(it, _)| !current.contains(&it.volume)));
        earlier.values_mut().for_each(Known::follow_ending);
        self.by_mountpoint.extend(earlier.into_iter().take(VOLUMES_MAX));
    }
}
