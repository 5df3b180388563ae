//! What a schedule is made of, and rewriting one to load less by keeping partial sums as terms.

use crate::code::bits::{self, LENGTH_MAX, Word};

/// The search for each term looks at this many pairs of slots, and then closely at the likeliest few.
const PAIRS_MAX: usize = 1024;
const CANDIDATES_MAX: usize = 64;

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
}

/// Sums once the slots that several steps have in common, for as long as that saves loads.
pub fn share_terms(schedule: &mut Schedule) {
    let mut longest = Vec::from_iter(0..schedule.steps.len());
    longest.sort_by_key(|&index| std::cmp::Reverse(schedule.steps[index].inputs.len()));
    longest.truncate(LENGTH_MAX);
    // For each slot, which of the longest steps read it.
    let mut readers: Vec<Word> = vec![0; schedule.first_term() + schedule.terms];
    for (rank, &index) in longest.iter().enumerate() {
        std::mem::take(&mut schedule.steps[index].inputs).into_iter().for_each(|slot| readers[slot] |= bits::bit(rank));
    }
    let mut terms = Vec::new();
    while let Some(steps) = best_steps_to_share(&readers) {
        let inputs = Vec::from_iter((0..readers.len()).filter(|&slot| readers[slot] & steps == steps));
        inputs.iter().for_each(|&slot| readers[slot] &= !steps);
        terms.push(Some(Step { slot: readers.len(), inputs }));
        readers.push(steps);
        schedule.terms += 1;
    }
    for (slot, &steps) in readers.iter().enumerate() {
        bits::ones(steps).for_each(|rank| schedule.steps[longest[rank]].inputs.push(slot));
    }
    let first_shared = readers.len() - terms.len();
    for step in std::mem::take(&mut schedule.steps) {
        push_after_its_terms(step, &mut terms, first_shared, &mut schedule.steps);
    }
}

/// The set of steps whose common inputs save the most as a term, if any set saves something.
fn best_steps_to_share(readers: &[Word]) -> Option<Word> {
    let mut shared = Vec::from_iter(readers.iter().copied().filter(|&steps| bits::weight(steps) > 1));
    shared.sort_unstable_by_key(|&steps| (std::cmp::Reverse(bits::weight(steps)), steps));
    let pairs = shared.iter().enumerate().flat_map(|(at, first)| shared[..at].iter().map(move |second| first & second));
    let mut candidates = Vec::from_iter(pairs.take(PAIRS_MAX).filter(|&steps| bits::weight(steps) > 1));
    candidates.sort_unstable_by_key(|&steps| (std::cmp::Reverse(bits::weight(steps)), steps));
    candidates.dedup();
    let saving = |&steps: &Word| {
        let (inputs, uses) = (shared.iter().filter(|&other| other & steps == steps).count(), bits::weight(steps));
        (inputs * uses).saturating_sub(inputs + uses)
    };
    let best = candidates.into_iter().take(CANDIDATES_MAX).map(|steps| (saving(&steps), steps)).max();
    best.filter(|&(saving, _)| saving > 0).map(|(_, steps)| steps)
}

fn push_after_its_terms(step: Step, terms: &mut [Option<Step>], first: usize, steps: &mut Vec<Step>) {
    for slot in &step.inputs {
        if let Some(term) = slot.checked_sub(first).and_then(|index| terms[index].take()) {
            push_after_its_terms(term, terms, first, steps);
        }
    }
    steps.push(step);
}

/// Lets each term take the room of one that has been read for the last time, so that all stay cached.
pub fn reuse_terms(schedule: &mut Schedule) {
    let first = schedule.first_term();
    let mut reads_left = vec![0; first + schedule.terms];
    schedule.steps.iter().flat_map(|step| &step.inputs).for_each(|&slot| reads_left[slot] += 1);
    let (mut moved_to, mut free, mut end) = (Vec::from_iter(0..reads_left.len()), Vec::new(), first);
    for step in &mut schedule.steps {
        if step.slot >= first {
            moved_to[step.slot] = free.pop().unwrap_or(end);
            step.slot = moved_to[step.slot];
            end = end.max(step.slot + 1);
        }
        for input in step.inputs.iter_mut().filter(|input| **input >= first) {
            reads_left[*input] -= 1;
            free.extend((reads_left[*input] == 0).then_some(moved_to[*input]));
            *input = moved_to[*input];
        }
    }
    schedule.terms = end - first;
}
