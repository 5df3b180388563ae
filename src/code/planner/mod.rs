//! The few sensible codes for a set of disks, beside the layouts that other systems offer.

mod model;

pub use model::Assumptions;

use std::cmp::Reverse;

use serde::Serialize;

use super::analysis::shares;
use super::bits::binomial;
use super::choice::{self, Requirements};
use super::error::CodeError;
use super::placement::usable_bytes;
use super::volume::Code;

#[derive(Debug, Serialize)]
pub struct Comparison {
    pub disk_bytes: Vec<u64>,
    pub assumptions: Assumptions,
    pub recommended: Choice,
    /// Includes the recommended one.
    pub choices: Vec<Choice>,
    pub conventional: Vec<Conventional>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Choice {
    pub spec: String,
    pub n: usize,
    pub k: usize,
    pub w: usize,
    pub d: usize,
    pub r: usize,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Debug, Serialize)]
pub struct Conventional {
    pub name: &'static str,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figures {
    pub usable_bytes: u64,
    pub tolerates: usize,
    /// The chance of surviving one more loss than `tolerates`.
    pub survives_one_more: f64,
    pub survives_one_more_is_exact: bool,
    pub rebuild_reads: usize,
    pub rebuild_seconds: f64,
    pub years_to_data_loss: f64,
}

pub fn compare(disk_bytes: &[u64], request: Requirements, assumptions: Assumptions) -> Result<Comparison, CodeError> {
    let losses = request.losses(disk_bytes.len())?;
    let mut disks = Disks { bytes: disk_bytes.to_vec(), assumptions };
    disks.bytes.sort_unstable_by_key(|&bytes| Reverse(bytes));

    let mut codes = vec![request.choose(disk_bytes)?];
    // An explicit request is a minimum, so weaker codes are no choice.
    for other in (request.tolerate.unwrap_or(1)..=losses + 1).filter(|&other| other < disk_bytes.len()) {
        let [local, roomiest] =
            [false, true].map(|prefers_space| Requirements { tolerate: Some(other), prefers_space });
        codes.extend([local.choose(disk_bytes)?, roomiest.choose(disk_bytes)?]);
        if let r @ 3.. = codes[codes.len() - 2].locality()
            && other == losses
        {
            codes.push(choice::with_locality(disk_bytes, losses, r.div_ceil(2))?);
        }
    }
    let mut choices: Vec<Choice> = Vec::new();
    for code in &codes {
        let parameters = (code.n(), code.k(), code.distance(), code.locality());
        if choices.iter().all(|c| (c.n, c.k, c.d, c.r) != parameters) {
            choices.push(disks.choice(code));
        }
    }
    let recommended = choices[0].clone();
    choices.sort_by_key(|choice| (choice.d, Reverse(choice.figures.usable_bytes)));
    let conventional = disks.conventional();
    Ok(Comparison { disk_bytes: disk_bytes.to_vec(), assumptions, recommended, choices, conventional })
}

struct Disks {
    /// Largest first.
    bytes: Vec<u64>,
    assumptions: Assumptions,
}

impl Disks {
    fn choice(&self, code: &Code) -> Choice {
        let (n, k, d, r) = (code.n(), code.k(), code.distance(), code.locality());
        let mut survival = shares(code.matrices(), d);
        if n < self.bytes.len() {
            // Segments lie on many different sets of disks, so assume that any d hold a codeword.
            survival.truncate(d - 1);
        }
        let usable = usable_bytes(n, k, &self.bytes);
        let fullest = self.bytes[0].min(usable / k as u64);
        let by_size: Vec<f64> = survival.iter().map(|size| size.share).collect();
        let mut figures = self.figures(self.bytes.len(), usable, fullest, r, d - 1, &by_size);
        figures.survives_one_more_is_exact = survival.get(d - 1).map_or(n == self.bytes.len(), |size| size.is_exact);
        Choice { spec: code.spec().to_owned(), n, k, w: code.w(), d, r, figures }
    }

    fn conventional(&self) -> Vec<Conventional> {
        let count = self.bytes.len();
        let smallest = self.bytes[count - 1];
        let mut layouts = Vec::new();
        for (name, parities) in [("RAID5", 1), ("RAID6", 2), ("raidz3", 3)] {
            if count >= parities + 2 {
                let data = count - parities;
                let usable = smallest.saturating_mul(data as u64);
                let figures = self.figures(count, usable, smallest, data, parities, &vec![1.0; parities]);
                layouts.push(Conventional { name, figures });
            }
        }
        for (name, copies) in [("2-way mirrors", 2), ("3-way mirrors", 3)] {
            if count >= copies {
                let sets = count / copies;
                let sizes = self.bytes.chunks_exact(copies).map(|set| set[copies - 1]);
                let usable = sizes.fold(0, u64::saturating_add);
                let (fullest, survival) = (self.bytes[copies - 1], mirror_survival(sets, copies));
                let figures = self.figures(sets * copies, usable, fullest, 1, copies - 1, &survival);
                layouts.push(Conventional { name, figures });
            }
        }
        layouts
    }

    fn figures(
        &self,
        disks: usize,
        usable_bytes: u64,
        fullest_bytes: u64,
        rebuild_reads: usize,
        tolerates: usize,
        survival: &[f64],
    ) -> Figures {
        let rebuild_seconds = self.assumptions.rebuild_seconds(fullest_bytes, rebuild_reads);
        Figures {
            usable_bytes,
            tolerates,
            survives_one_more: survival.get(tolerates).copied().unwrap_or(0.0),
            survives_one_more_is_exact: true,
            rebuild_reads,
            rebuild_seconds,
            years_to_data_loss: self.assumptions.years_to_data_loss(disks, survival, rebuild_seconds),
        }
    }
}

/// The share of losses of each size, from 1, that leave every mirror a copy.
fn mirror_survival(sets: usize, copies: usize) -> Vec<f64> {
    let mut ways = vec![0.0; sets * (copies - 1) + 1];
    ways[0] = 1.0;
    for _ in 0..sets {
        for lost in (0..ways.len()).rev() {
            let here = 0..copies.min(lost + 1);
            ways[lost] = here.map(|here| binomial(copies, here) * ways[lost - here]).sum();
        }
    }
    (1..ways.len()).map(|lost| (ways[lost] / binomial(sets * copies, lost)).min(1.0)).collect()
}

#[cfg(test)]
mod tests;
