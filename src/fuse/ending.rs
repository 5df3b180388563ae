//! The end of a session, which the daemon waits for, and which in turn keeps `umount` waiting for the daemon.

use std::io;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Ending {
    state: Mutex<EndingState>,
    changed: Condvar,
}

#[derive(Default)]
struct EndingState {
    outcome: Option<io::Result<()>>,
    is_released: bool,
}

impl Ending {
    /// Says that no more requests will come.
    pub fn announce(&self, outcome: io::Result<()>) {
        self.state.lock().outcome.get_or_insert(outcome);
        self.changed.notify_all();
    }

    /// Gives what was announced, or `None` after `limit`.
    pub fn wait_for(&self, limit: Duration) -> Option<io::Result<()>> {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.outcome.is_none(), limit);
        Some(match state.outcome.as_ref()? {
            Ok(()) => Ok(()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        })
    }

    /// Announces an unmount, and returns after `release`.
    pub fn hold(&self) {
        self.announce(Ok(()));
        self.changed.wait_while(&mut self.state.lock(), |state| !state.is_released);
    }

    pub fn release(&self) {
        self.state.lock().is_released = true;
        self.changed.notify_all();
    }
}
