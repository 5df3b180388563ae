//! Runs the owner's hook. Details go in the environment, and no shell ever sees them.
//!
//! Hooks start in the order of their events. A slow one delays the next by a moment at most, and
//! is killed, with all that it started, when its time is up.
//!
//! An event whose hook fails is tried again for a day, since the network may be down. Later events do not
//! wait for it, because a hook may fail for just one kind of event. So a late event says when it happened,
//! and word that protection is restored is withheld once it has dropped again.

use std::collections::{BTreeMap, VecDeque};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::events::{DROPPED, Event, RESTORED};
use super::process;
use super::settings::Settings;
use crate::status::{PastEvent, Status, format_commit_time};
use crate::text::{escape, escape_path};
use crate::units::format_duration;

/// For events that are new, and again for those that wait for another try.
const QUEUE_MAX: usize = 256;
const RECENT_MAX: usize = 20;
const HEAD_START: Duration = Duration::from_secs(2);
/// An event that has failed waits as long again as it is old, within these limits.
const PAUSE_MIN: Duration = Duration::from_secs(2);
const PAUSE_MAX: Duration = Duration::from_secs(3600);
const RETRY_FOR: Duration = Duration::from_secs(24 * 3600);
const LATE_AFTER: Duration = Duration::from_secs(60);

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
        .env("BLRCFS_TIME", event.time.to_string())
        .env("BLRCFS_MOUNTPOINT", escape_path(&settings.mountpoint))
        .envs(details.map(|(name, value)| (format!("BLRCFS_{name}"), value)))
        .stdin(Stdio::null())
        .process_group(0);
    for ours in ["CREDENTIALS_DIRECTORY", process::LAUNCHED, "NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"] {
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

/// As `run`, for a process that is about to end. It tries again until `patience` is used up.
pub fn run_within(settings: &Settings, event: &Event, patience: Duration) -> Result<()> {
    let start = Instant::now();
    loop {
        let hook_timeout = settings.hook_timeout.min(patience.saturating_sub(start.elapsed()));
        let outcome = run(&Settings { hook_timeout, ..settings.clone() }, event);
        if outcome.is_ok() || start.elapsed() + 2 * PAUSE_MIN > patience {
            return outcome;
        }
        std::thread::sleep(PAUSE_MIN);
    }
}

pub struct Hooks {
    queue: Sender<HookTask>,
    state: Arc<Mutex<HookState>>,
}

struct HookState {
    settings: Settings,
    recent: VecDeque<PastEvent>,
    retries: Retries,
}

enum HookTask {
    Run(Event),
    /// Dropped once every event has had a last turn.
    Finish(#[expect(dead_code)] Sender<()>),
}

#[derive(Clone)]
struct Delivery {
    /// Counts the events of this mount.
    number: u64,
    event: Event,
    raised: Instant,
}

/// The events that the hook has failed on.
#[derive(Default)]
struct Retries {
    /// By number, each with when to try it again, or `None` while it is being tried.
    waiting: BTreeMap<u64, (Delivery, Option<Instant>)>,
    last_number: u64,
    last_bad_news: u64,
    /// Why the hook last failed, until it has taken an event and none is waiting.
    error: Option<String>,
}

impl Retries {
    fn admit(&mut self, event: Event, raised: Instant) -> Delivery {
        self.last_number += 1;
        if event.name == DROPPED {
            self.last_bad_news = self.last_number;
        }
        Delivery { number: self.last_number, event, raised }
    }

    fn note(&mut self, delivery: Delivery, outcome: Result<(), String>, now: Instant) {
        self.waiting.remove(&delivery.number);
        let age = now.saturating_duration_since(delivery.raised);
        match outcome {
            Ok(()) if self.waiting.is_empty() => self.error = None,
            // Whatever was in the way may have gone.
            Ok(()) => self.hurry(now),
            Err(error) => {
                self.error = Some(error);
                if age < RETRY_FOR {
                    self.waiting.insert(delivery.number, (delivery, Some(now + age.clamp(PAUSE_MIN, PAUSE_MAX))));
                }
                if self.waiting.len() > QUEUE_MAX {
                    self.waiting.pop_first();
                }
            }
        }
    }

    fn hurry(&mut self, now: Instant) {
        self.waiting.values_mut().flat_map(|(_, due)| due).for_each(|due| *due = now);
    }

    /// The oldest that is due.
    fn take_due(&mut self, now: Instant) -> Option<Delivery> {
        self.waiting.retain(|&number, (it, _)| it.event.name != RESTORED || number > self.last_bad_news);
        let (delivery, due) = self.waiting.values_mut().find(|(_, due)| due.is_some_and(|due| due <= now))?;
        *due = None;
        Some(delivery.clone())
    }
}

impl Delivery {
    fn as_told(&self, now: Instant) -> Event {
        let Event { time, message, .. } = &self.event;
        match now.saturating_duration_since(self.raised) < LATE_AFTER {
            true => self.event.clone(),
            false => Event { message: format!("at {}: {message}", format_commit_time(*time)), ..self.event.clone() },
        }
    }
}

/// Returns when the hook has ended, or had its turn.
fn deliver(state: &Arc<Mutex<HookState>>, delivery: Delivery) {
    let (settings, state) = (state.lock().settings.clone(), state.clone());
    process::within(HEAD_START, move || {
        let outcome = run(&settings, &delivery.as_told(Instant::now())).map_err(|error| format!("{error:#}"));
        let outcome = outcome.inspect_err(|error| log::error!("{error}"));
        state.lock().retries.note(delivery, outcome, Instant::now());
    });
}

fn serve(state: &Arc<Mutex<HookState>>, tasks: &Receiver<HookTask>) {
    let take_due = |now| state.lock().retries.take_due(now);
    loop {
        match tasks.recv_timeout(PAUSE_MIN / 4) {
            Ok(HookTask::Run(event)) => {
                let delivery = state.lock().retries.admit(event, Instant::now());
                deliver(state, delivery);
            }
            Ok(_finish @ HookTask::Finish(_)) => {
                let now = Instant::now();
                state.lock().retries.hurry(now);
                return std::iter::from_fn(|| take_due(now)).for_each(|delivery| deliver(state, delivery));
            }
            Err(RecvTimeoutError::Timeout) => {
                while tasks.is_empty()
                    && let Some(delivery) = take_due(Instant::now())
                {
                    deliver(state, delivery);
                }
            }
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

impl Hooks {
    pub fn start(settings: &Settings) -> Result<Hooks> {
        let (queue, tasks) = bounded(QUEUE_MAX);
        let state = HookState { settings: settings.clone(), recent: VecDeque::new(), retries: Retries::default() };
        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        process::spawn("hooks", move || serve(&shared, &tasks))?;
        Ok(Hooks { queue, state })
    }

    /// Events that are waiting go to the new hook.
    pub fn configure(&self, settings: &Settings) {
        let state = &mut *self.state.lock();
        if state.settings.hook != settings.hook {
            state.retries.error = None;
            state.retries.hurry(Instant::now());
        }
        state.settings = settings.clone();
    }

    /// Logs the event and queues its hook. Never waits.
    pub fn raise(&self, event: Event) {
        log::log!(event.level, "{}", event.message);
        let past = PastEvent {
            time: event.time,
            event: event.name.into(),
            severity: event.severity().into(),
            message: event.message.clone(),
        };
        let mut state = self.state.lock();
        if state.recent.len() == RECENT_MAX {
            state.recent.pop_front();
        }
        state.recent.push_back(past);
        drop(state);
        if self.queue.try_send(HookTask::Run(event)).is_err() {
            log::error!("an event was dropped, because {QUEUE_MAX} are waiting for the hook");
        }
    }

    /// Adds what only the daemon knows: the last events, and whether alerts get out.
    pub fn annotate(&self, status: &mut Status) {
        let state = self.state.lock();
        status.events = state.recent.iter().cloned().collect();

        status.hook_error.clone_from(&state.retries.error);
        status.notices.extend(status.hook_error.iter().map(|error| format!("alerts are not getting out: {error}")));
    }

    /// Gives queued hooks a few seconds to start, and those that have failed one more try.
    pub fn finish(&self) {
        let (mark, reached) = bounded(0);
        if self.queue.try_send(HookTask::Finish(mark)).is_ok() {
            let _ = reached.recv_timeout(HEAD_START * 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use log::Level;

    use super::*;

    fn fail(retries: &mut Retries, name: &'static str, level: Level, now: Instant) {
        let delivery = retries.admit(Event::new(name, level, "words".into()), now);
        retries.note(delivery, Err("no network".into()), now);
    }

    #[test]
    fn a_failed_event_is_tried_ever_less_often_for_a_day() {
        let (mut retries, start, mut tries) = (Retries::default(), Instant::now(), Vec::new());
        fail(&mut retries, "disk-failing", Level::Warn, start);
        for second in 0..2 * RETRY_FOR.as_secs() {
            let now = start + Duration::from_secs(second);
            if let Some(delivery) = retries.take_due(now) {
                assert!(retries.take_due(now).is_none(), "it would run twice at once");
                assert_eq!(delivery.as_told(now).message.starts_with("at 2"), second >= 60);
                tries.push(second);
                retries.note(delivery, Err("no network".into()), now);
            }
        }
        assert_eq!((&tries[..4], tries.len(), tries.last()), (&[2, 4, 8, 16][..], 35, Some(&86_896)));
        assert!(retries.error.is_some());
    }

    #[test]
    fn one_success_brings_the_rest_but_not_good_news_that_is_outdated() {
        let (mut retries, now) = (Retries::default(), Instant::now());
        fail(&mut retries, "disk-failing", Level::Warn, now);
        fail(&mut retries, RESTORED, Level::Info, now);
        fail(&mut retries, "job-ended", Level::Info, now);
        let mut next = Some(retries.admit(Event::new("protection-dropped", Level::Warn, "words".into()), now));
        let mut told = Vec::new();
        while let Some(delivery) = next {
            told.push(delivery.event.name);
            retries.note(delivery, Ok(()), now);
            next = retries.take_due(now);
        }
        assert_eq!((told, retries.error), (vec!["protection-dropped", "disk-failing", "job-ended"], None));
    }
}
