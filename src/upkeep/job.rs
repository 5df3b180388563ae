//! What a job must be able to do.

use super::context::{JobContext, Stop};
use super::pace::Pacer;
use super::registry::Findings;
use crate::error::Result;

pub enum Progress {
    Worked,
    Finished,
    /// The same, with something to tell.
    Reported(Findings),
}

/// The rest of one job. It is worked out anew whenever it runs out, so it need not be saved.
pub trait Job: Send {
    /// Takes one turn.
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop>;

    /// After a turn that was cut short, the segments that it has listed may be out of date.
    fn drop_tasks(&mut self) {}

    /// The disks have changed, or a command has changed what is to be done.
    fn start_afresh(&mut self);
}
