//! What a schedule is made of.

/// Computes the target columns from the source columns, one band at a time.
///
/// *Slots* number the blocks of a band: w for each source, w for each target, and then the terms,
/// which are partial sums. Sources and targets each count in the order of their columns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// 1 if each row needs only the same row of the sources, whatever the code's w is.
    pub w: usize,
    pub sources: usize,
    pub targets: usize,
    pub terms: usize,
    pub steps: Vec<Step>,
}

/// Sets a slot to the XOR of others, which are sources or were set before, or to zero if there are none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub slot: usize,
    pub inputs: Vec<usize>,
}

impl Schedule {
    /// One target, which is the plain XOR of the sources.
    pub fn sum_of(sources: usize) -> Schedule {
        let step = Step { slot: sources, inputs: (0..sources).collect() };
        Schedule { w: 1, sources, targets: 1, terms: 0, steps: vec![step] }
    }

    /// The slots of the sources come before this.
    pub fn first_target(&self) -> usize {
        self.sources * self.w
    }

    pub fn first_term(&self) -> usize {
        (self.sources + self.targets) * self.w
    }

    /// Blocks loaded and stored for each band.
    pub fn cost(&self) -> usize {
        self.steps.iter().map(|step| step.inputs.len() + 1).sum()
    }

    pub(super) fn new_term(&mut self) -> usize {
        self.terms += 1;
        self.first_term() + self.terms - 1
    }
}
