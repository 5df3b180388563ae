//! Lets any number of slow requests of one kind occupy a single thread.

use parking_lot::Mutex;

/// The first thread to submit a job works until none is left. Others leave theirs and return.
pub struct Relay<T> {
    /// `None` while no thread is working.
    waiting: Mutex<Option<Vec<T>>>,
}

impl<T> Relay<T> {
    pub fn new() -> Relay<T> {
        Relay { waiting: Mutex::new(None) }
    }

    /// Every job in a batch was submitted before `work` was called for it.
    pub fn submit(&self, job: T, mut work: impl FnMut(Vec<T>)) {
        let mut waiting = self.waiting.lock();
        if let Some(jobs) = &mut *waiting {
            return jobs.push(job);
        }
        let mut batch = vec![job];
        while !batch.is_empty() {
            *waiting = Some(Vec::new());
            drop(waiting);
            work(batch);
            waiting = self.waiting.lock();
            batch = waiting.take().unwrap_or_default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_that_arrive_during_a_batch_make_up_the_next() {
        let relay = Relay::new();
        let mut batches = Vec::new();
        relay.submit(1, |batch| {
            if batch == [1] {
                relay.submit(2, |_| panic!("a second worker"));
                relay.submit(3, |_| panic!("a second worker"));
            }
            batches.push(batch);
        });
        relay.submit(4, |batch| batches.push(batch));
        assert_eq!(batches, [vec![1], vec![2, 3], vec![4]]);
    }
}
