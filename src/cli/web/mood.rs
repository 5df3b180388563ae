//! How worried the page looks. Each mood has a sign as well as a colour, for those who cannot tell colours apart.

use crate::cli::advice::Advice;
use crate::status::{DiskState, DiskStatus, State, Status};

/// The worst comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mood {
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
    pub fn of_volume(status: &Status, advice: &Advice) -> Mood {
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

    pub fn of_disk(disk: &DiskStatus) -> Mood {
        match disk.state {
            DiskState::Missing | DiskState::Failed => Mood::Lost,
            _ if disk.failing || disk.crowded_out || disk.out_of_inodes || disk.slow => Mood::Weakened,
            DiskState::Stale | DiskState::Rebuilding => Mood::Mending,
            DiskState::Online | DiskState::Spare => Mood::Good,
        }
    }

    /// For the style sheet.
    pub fn class(self) -> &'static str {
        match self {
            Mood::Unmounted => "idle",
            Mood::Good => "good",
            Mood::Needy | Mood::Mending | Mood::Weakened => "warn",
            Mood::AtRisk | Mood::Silent | Mood::Lost => "bad",
        }
    }

    pub fn sign(self) -> &'static str {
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
