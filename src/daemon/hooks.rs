//! Runs the owner's hook. Details go in the environment, and no shell ever sees them.
//!
//! Hooks start in the order of their events. A slow one delays the next by a moment at most, and
//! is killed, with all that it started, when its time is up.

use std::collections::VecDeque;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use crossbeam::channel::{Sender, bounded};
use parking_lot::Mutex;

use super::events::Event;
use super::process;
use super::settings::Settings;
use crate::status::PastEvent;
use crate::text::{escape, escape_path};
use crate::units::format_duration;

const QUEUE_MAX: usize = 256;
const RECENT_MAX: usize = 20;
const TURN: Duration = Duration::from_secs(2);

/// Runs the hook for one event, and waits for it.
pub fn run(settings: &Settings, event: &Event) -> Result<()> {
    let Some((program, arguments)) = settings.hook.split_first() else {
        return Ok(());
    };
    let name = escape(program.as_bytes());
    let details = event.details.iter();
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env("BLRCFS_EVENT", event.name)
        .env("BLRCFS_SEVERITY", event.severity())
        .env("BLRCFS_MESSAGE", &event.message)
        .env("BLRCFS_MOUNTPOINT", escape_path(&settings.mountpoint))
        .envs(details.map(|(name, value)| (format!("BLRCFS_{name}"), value)))
        .stdin(Stdio::null())
        .process_group(0);
    for ours in [process::LAUNCHED, "NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"] {
        command.env_remove(ours);
    }
    let child = command.spawn().with_context(|| {
        format!("cannot run the hook {name}; name an executable file, with any arguments in a list")
    })?;
    let status = process::wait_or_kill(child, settings.hook_timeout)?.with_context(|| {
        let limit = format_duration(settings.hook_timeout);
        format!("the hook {name} was killed after {limit}; fix it, or raise hook_timeout")
    })?;
    ensure!(status.success(), "the hook {name} failed ({status})");
    Ok(())
}

pub struct Hooks {
    queue: Sender<Task>,
    settings: Arc<Mutex<Settings>>,
    recent: Mutex<VecDeque<PastEvent>>,
}

enum Task {
    Run(Event),
    /// Dropped once everything before it has had its turn.
    Mark(#[expect(dead_code)] Sender<()>),
}

impl Hooks {
    pub fn start(settings: &Settings) -> Result<Hooks> {
        let (queue, tasks) = bounded(QUEUE_MAX);
        let settings = Arc::new(Mutex::new(settings.clone()));
        let current = settings.clone();
        process::spawn("hooks", move || {
            for task in tasks {
                if let Task::Run(event) = task {
                    let settings = current.lock().clone();
                    process::within(TURN, move || run(&settings, &event).map_err(|error| log::error!("{error:#}")));
                }
            }
        })?;
        Ok(Hooks { queue, settings, recent: Mutex::default() })
    }

    /// Hooks that start from now on go by these.
    pub fn configure(&self, settings: &Settings) {
        self.settings.lock().clone_from(settings);
    }

    /// Logs the event and queues its hook. Never waits.
    pub fn raise(&self, event: Event) {
        log::log!(event.level, "{}", event.message);
        let time = UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        let past = PastEvent {
            time,
            event: event.name.into(),
            severity: event.severity().into(),
            message: event.message.clone(),
        };
        let mut recent = self.recent.lock();
        if recent.len() == RECENT_MAX {
            recent.pop_front();
        }
        recent.push_back(past);
        drop(recent);
        if self.queue.try_send(Task::Run(event)).is_err() {
            log::error!("an event was dropped, because {QUEUE_MAX} are waiting for the hook");
        }
    }

    pub fn recent(&self) -> Vec<PastEvent> {
        self.recent.lock().iter().cloned().collect()
    }

    /// Gives queued hooks a few seconds to start.
    pub fn finish(&self) {
        let (mark, reached) = bounded(0);
        if self.queue.try_send(Task::Mark(mark)).is_ok() {
            let _ = reached.recv_timeout(TURN * 2);
        }
    }
}
