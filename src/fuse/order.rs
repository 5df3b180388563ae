//! Puts the kernel's parallel write-back requests back in file order.
//!
//! The kernel sends them in order, but the threads that carry them overtake each other. Stored
//! like that, a streamed file would need an extent for every request and lie shuffled on the
//! disks. Changes run one at a time anyway, so taking turns costs no parallelism.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::{BACKGROUND_MAX, REQUEST_BYTES_MAX};
use crate::fs::Ino;

/// How long a write waits for an earlier one that has not been seen yet.
const GRACE: Duration = Duration::from_millis(4);
/// Shorter requests come from scattered writes, which have no predecessor to wait for.
const STREAMING_BYTES_MIN: u64 = 512 << 10;
const GAP_BYTES_MAX: u64 = BACKGROUND_MAX as u64 * REQUEST_BYTES_MAX as u64;
const FILES_MAX: usize = 16;

#[derive(Default)]
pub struct WriteOrder(Mutex<State>);

#[derive(Default)]
struct State {
    /// Writes that are waiting or running, by file, offset and arrival.
    present: BTreeMap<(Ino, u64, u64), Thread>,
    arrivals: u64,
    /// Where the last write ended in each of the latest files.
    ends: VecDeque<(Ino, u64)>,
}

impl State {
    fn first(&self, ino: Ino) -> Option<(&(Ino, u64, u64), &Thread)> {
        let first = self.present.range((ino, 0, 0)..).next();
        first.filter(|(key, _)| key.0 == ino)
    }

    fn is_early(&self, ino: Ino, offsets: &Range<u64>) -> bool {
        let last = self.ends.iter().find(|(file, _)| *file == ino);
        let gap = offsets.start.saturating_sub(last.map_or(0, |last| last.1));
        offsets.end - offsets.start >= STREAMING_BYTES_MIN && (1..=GAP_BYTES_MAX).contains(&gap)
    }
}

impl WriteOrder {
    /// Runs `write` after the file's writes at lower offsets.
    pub fn in_turn<T>(&self, ino: Ino, offsets: Range<u64>, write: impl FnOnce() -> T) -> T {
        let mut state = self.0.lock();
        state.arrivals += 1;
        let key = (ino, offsets.start, state.arrivals);
        state.present.insert(key, thread::current());
        let mut deadline = None;
        loop {
            if state.first(ino).is_some_and(|(first, _)| *first != key) {
                deadline = None;
                MutexGuard::unlocked(&mut state, thread::park);
            } else if state.is_early(ino, &offsets)
                && let now = Instant::now()
                && let Some(left) = deadline.get_or_insert(now + GRACE).checked_duration_since(now)
            {
                MutexGuard::unlocked(&mut state, || thread::park_timeout(left));
            } else {
                break;
            }
        }
        let outcome = MutexGuard::unlocked(&mut state, write);
        state.present.remove(&key);
        state.ends.retain(|(file, _)| *file != ino);
        state.ends.truncate(FILES_MAX - 1);
        state.ends.push_front((ino, offsets.end));
        if let Some((_, next)) = state.first(ino) {
            next.unpark();
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_that_pile_up_run_in_file_order() {
        let (order, ran) = (&WriteOrder::default(), &Mutex::new(Vec::new()));
        let piece = |mib: u64| mib << 20..(mib + 1) << 20;
        thread::scope(|scope| {
            order.in_turn(Ino(2), piece(0), || {
                // Nothing ever fills the gap before 7.
                for mib in [3, 7, 1, 4, 2] {
                    scope.spawn(move || order.in_turn(Ino(2), piece(mib), || ran.lock().push(mib)));
                }
                while order.0.lock().present.len() < 6 {
                    thread::sleep(Duration::from_millis(1));
                }
                order.in_turn(Ino(3), piece(99), || ran.lock().push(99));
            });
        });
        assert_eq!(*ran.lock(), [99, 1, 2, 3, 4, 7]);
    }
}
