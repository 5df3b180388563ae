//! The page. The template escapes every value.

use std::time::Duration;

use anyhow::Result;
use askama::Template;

use super::volumes::Heard;
use crate::cli::advice::{Advice, advise};
use crate::cli::report::{self, Subject};
use crate::daemon::events::{summary, word};
use crate::status::{DiskState, DiskStatus, State, Status, format_commit_time};
use crate::text::quote;
use crate::units::{format_bytes, format_duration};

#[derive(Template)]
#[template(path = "page.html", config = "src/cli/web/askama.toml")]
struct Page<'a> {
    /// The worst first.
    volumes: Vec<Shown<'a>>,
}

/// A volume as the page shows it.
struct Shown<'a> {
    heard: &'a Heard,
    subject: Subject,
    mood: Mood,
    /// It has no figure that moves, since a screen reader says it whenever it changes.
    verdict: String,
    advice: Option<Advice>,
}

pub fn render(volumes: &[Heard]) -> Result<String> {
    let mut volumes = Vec::from_iter(volumes.iter().map(Shown::new));
    volumes.sort_by_key(|shown| std::cmp::Reverse(shown.mood));
    Ok(Page { volumes }.render()?)
}

impl<'a> Shown<'a> {
    fn new(heard: &'a Heard) -> Shown<'a> {
        let subject = Subject::Mounted(heard.mountpoint.clone());
        let (mood, verdict, advice) = match heard.current() {
            Some(status) => {
                let advice = advise(status, &subject);
                let mood = Mood::of_volume(status, &advice);
                let healthy = if mood == Mood::Good { "healthy:" } else { "healthy, but needs attention:" };
                let how = if status.writable { "" } else { " (not writable)" };
                (mood, summary(status).replacen("healthy:", healthy, 1) + how, Some(advice))
            }
            None if heard.unmounted => (Mood::Unmounted, "unmounted".into(), None),
            None => {
                let text = "read its log, and restart its service or mount it again. To ask it once more";
                let advice = Advice::run(text, format!("blrcfs status {}", quote(&heard.mountpoint)));
                (Mood::Silent, format!("no answer: {}", heard.error.as_deref().unwrap_or_default()), Some(advice))
            }
        };
        Shown { heard, subject, mood, verdict: verdict[..1].to_uppercase() + &verdict[1..], advice }
    }

    /// Of a volume that gives no status now. Only bad news is worth repeating.
    fn last_words(&self) -> Option<String> {
        let (status, time) = self.heard.last.as_ref().filter(|_| self.heard.current().is_none())?;
        let how = (status.state != State::Healthy).then(|| format!(", when its state was {}", summary(status)));
        let age = format_duration(time.elapsed().unwrap_or_default());
        Some(format!("It last answered {age} ago{}.", how.unwrap_or_default()))
    }
}

impl Page<'_> {
    fn title(&self) -> String {
        let Some(worst) = self.volumes.first() else { return "no volume".into() };
        match (worst.mood, worst.heard.current()) {
            (Mood::Unmounted, _) => "unmounted".into(),
            (_, None) => "no answer".into(),
            (Mood::Needy, _) => "needs attention".into(),
            (Mood::AtRisk, Some(status)) => format!("{}, at risk", word(status.state)),
            (_, Some(status)) => word(status.state),
        }
    }

    fn files_that_lost_records(&self, status: &Status) -> usize {
        status.catalog_loss.as_ref().map_or(0, |loss| loss.files.len())
    }
}

/// How worried the page looks, with the worst last. Each mood has a sign as well as a colour, for those who cannot
/// tell colours apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Mood {
    Unmounted,
    Good,
    /// The data is as safe as ever, and there is something to do.
    Needy,
    Mending,
    Weakened,
    /// The next lost disk may lose data, or changes are not being saved.
    AtRisk,
    Silent,
    Lost,
}

impl Mood {
    fn of_volume(status: &Status, advice: &Advice) -> Mood {
        let has_margin = status.tolerates > 0 || status.code.d <= 1;
        match status.state {
            State::Failed => Mood::Lost,
            _ if !has_margin || status.needs_room || status.needs_recovery => Mood::AtRisk,
            State::Degraded => Mood::Weakened,
            State::Rebuilding => Mood::Mending,
            State::Healthy if advice.is_needed => Mood::Needy,
            State::Healthy => Mood::Good,
        }
    }

    fn of_disk(disk: &DiskStatus) -> Mood {
        match disk.state {
            DiskState::Missing | DiskState::Failed => Mood::Lost,
            _ if disk.failing || disk.crowded_out || disk.out_of_inodes || disk.slow => Mood::Weakened,
            DiskState::Stale | DiskState::Rebuilding => Mood::Mending,
            DiskState::Online | DiskState::Spare => Mood::Good,
        }
    }

    /// For the style sheet.
    fn class(self) -> &'static str {
        match self {
            Mood::Unmounted => "idle",
            Mood::Good => "good",
            Mood::Needy | Mood::Mending | Mood::Weakened => "warn",
            Mood::AtRisk | Mood::Silent | Mood::Lost => "bad",
        }
    }

    fn sign(self) -> &'static str {
        match self {
            Mood::Unmounted => "–",
            Mood::Good => "✓",
            Mood::Mending => "↻",
            Mood::Needy | Mood::Weakened => "!",
            Mood::AtRisk => "!!",
            Mood::Silent | Mood::Lost => "✕",
        }
    }
}
