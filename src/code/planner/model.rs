//! Rebuild time and mean time to data loss, from a few stated assumptions.
//!
//! Disks fail independently at a constant rate and are rebuilt one at a time. Unreadable sectors
//! and shared causes are left out, so the results rank layouts but predict nothing.

use serde::Serialize;

const YEAR_SECONDS: f64 = 365.0 * 86_400.0;

/// Every rate must be positive.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Assumptions {
    pub failures_per_disk_year: f64,
    pub disk_bytes_per_second: u64,
    /// What all the disks together can read.
    pub total_bytes_per_second: u64,
    /// From a failure until its rebuild starts.
    pub replace_seconds: u64,
}

impl Assumptions {
    /// For a full disk: the slower of writing it and reading `reads` times as much.
    pub fn rebuild_seconds(&self, bytes: u64, reads: usize) -> f64 {
        let writing = bytes as f64 / self.disk_bytes_per_second as f64;
        writing.max(bytes as f64 * reads as f64 / self.total_bytes_per_second as f64)
    }

    /// `survival[i]` is the share of losses of i + 1 disks that are survived; the rest are fatal.
    pub fn years_to_data_loss(&self, disks: usize, survival: &[f64], rebuild_seconds: f64) -> f64 {
        let repair_rate = YEAR_SECONDS / (rebuild_seconds + self.replace_seconds as f64);
        let share = |lost: usize| match lost {
            0 => 1.0,
            _ => survival.get(lost - 1).copied().unwrap_or(0.0),
        };
        // From the worst state back to the healthy one: the chance of losing data before getting
        // back to one failure fewer, and the time until either. This form does not cancel.
        let (mut doom, mut years) = (1.0, 0.0);
        for lost in (0..disks).rev().filter(|&lost| share(lost) > 0.0) {
            let failure_rate = (disks - lost) as f64 * self.failures_per_disk_year;
            let survives = share(lost + 1) / share(lost);
            let fatal_rate = failure_rate * (1.0 - survives + survives * doom);
            let leaving_rate = fatal_rate + if lost > 0 { repair_rate } else { 0.0 };
            years = (1.0 + failure_rate * survives * years) / leaving_rate;
            doom = fatal_rate / leaving_rate;
        }
        years.min(f64::MAX)
    }
}
