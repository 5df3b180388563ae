//! Parts of the status that have to be read from the catalog, which may be slow or hang.

use std::time::Instant;

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};

use crate::locks::Mutex;

/// What an answer depends on. It is worked out again only when that changes.
pub type Basis = [u64; 2];
type Answer<T> = (Option<Basis>, T);

#[derive(Default)]
pub struct Survey<T>(Mutex<State<T>>);

#[derive(Default)]
struct State<T> {
    running: Option<Receiver<Answer<T>>>,
    last: Answer<T>,
}

impl<T: Clone + Send + 'static> Survey<T> {
    pub fn last(&self) -> T {
        self.0.lock().last.1.clone()
    }

    /// Runs `work` on a thread of its own if there is a deadline, or joins the one that is running. `None` if that fails
    /// or takes too long. Without a basis, no answer is ever used twice.
    pub fn ask(
        &self,
        basis: Option<Basis>,
        deadline: Option<Instant>,
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let mut state = self.0.lock();
        if basis.is_some() && basis == state.last.0 {
            return Some(state.last.1.clone());
        }
        let Some(deadline) = deadline else {
            drop(state);
            return work().inspect(|found| self.0.lock().last = (basis, found.clone()));
        };
        let start = || {
            let (answer, running) = bounded(1);
            let _ = std::thread::Builder::new()
                .name("survey".into())
                .spawn(move || work().map(|it| answer.send((basis, it))));
            running
        };
        // One that has ended while nobody was waiting may be long out of date.
        if let Some(answer) = state.running.as_ref().and_then(|running| running.try_recv().ok()) {
            (state.last, state.running) = (answer, None);
            if basis.is_none() || basis == state.last.0 {
                return Some(state.last.1.clone());
            }
        }
        let running = state.running.get_or_insert_with(start).clone();
        drop(state);
        let (answer, mut state) = (running.recv_deadline(deadline), self.0.lock());
        if !matches!(answer, Err(RecvTimeoutError::Timeout)) {
            state.running.take_if(|current| current.same_channel(&running));
        }
        state.last = answer.ok()?;
        Some(state.last.1.clone())
    }
}
