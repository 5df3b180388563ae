//! The page. The template escapes every value.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use askama::Template;

use super::volumes::Heard;
use crate::cli::report::{self, Subject};
use crate::daemon::events::{summary, word};
use crate::status::{DiskState, DiskStatus, State, Status};
use crate::units::{format_bytes, format_duration};

#[derive(Template)]
#[template(path = "page.html", config = "src/cli/web/askama.toml")]
struct Page<'a> {
    volumes: &'a [Heard],
}

pub fn render(volumes: &[Heard]) -> Result<String> {
    Ok(Page { volumes }.render()?)
}

/// A class for the style sheet, and a sign for those who cannot tell its colours apart.
struct Mood(&'static str, &'static str);

const GOOD: Mood = Mood("good", "✓");
const BUSY: Mood = Mood("warn", "↻");
const WARN: Mood = Mood("warn", "!");
const BAD: Mood = Mood("bad", "✕");

impl Page<'_> {
    fn title(&self) -> String {
        let worst = self.volumes.iter().map(|heard| heard.current().map(|status| status.state));
        match worst.max_by_key(|state| state.map_or(u8::MAX, |state| [0, 2, 1, 3][state as usize])) {
            None => "no volume".into(),
            Some(None) => "no answer".into(),
            Some(Some(state)) => word(state),
        }
    }

    fn mood(&self, status: &Status) -> Mood {
        match status.state {
            State::Healthy if status.disks.iter().any(|disk| disk.failing) => WARN,
            State::Healthy => GOOD,
            State::Degraded => WARN,
            State::Rebuilding => BUSY,
            State::Failed => BAD,
        }
    }

    fn disk_mood(&self, disk: &DiskStatus) -> Mood {
        match disk.state {
            DiskState::Missing | DiskState::Failed => BAD,
            _ if disk.failing || disk.crowded_out => WARN,
            DiskState::Stale | DiskState::Rebuilding => BUSY,
            DiskState::Online | DiskState::Spare => GOOD,
        }
    }

    fn next_step(&self, heard: &Heard, status: &Status) -> String {
        report::next_step(status, &Subject::Mounted(heard.mountpoint.clone()))
    }

    fn bytes(&self, bytes: &u64) -> String {
        format_bytes(*bytes)
    }

    fn seconds(&self, seconds: &u64) -> String {
        format_duration(Duration::from_secs(*seconds))
    }

    fn since(&self, time: &SystemTime) -> String {
        format_duration(time.elapsed().unwrap_or_default())
    }

    /// For seconds since 1970.
    fn age(&self, time: &u64) -> String {
        self.since(&SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(*time)).unwrap_or(SystemTime::now()))
    }
}
