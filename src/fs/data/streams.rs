//! Spots sequential writers, and decides which stream each one's data takes.
//!
//! All data shares one stream at first, so files that are written one after another lie one after
//! another. A writer gets a stream of its own once it has written a good deal with others in between,
//! which would otherwise leave its file in slices.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::catalog::{Catalog, StreamId, WRITE_BYTES_MAX};
use crate::fs::records::Ino;
use crate::locks::Mutex;

const RUNS_MAX: usize = 64;
/// Network servers write a file somewhat out of order.
const DISORDER_BYTES: u64 = 8 << 20;
const INTERRUPTIONS_MIN: u32 = 2;
/// A writer that has paused for this long gives up its stream to any other that wants one.
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// A run this long is a bulk copy, which would fill the disks' queues.
const BULK_BYTES: u64 = 8 << 20;
/// A bulk copy keeps the queues short for this long after another program has waited for the disks.
const MAKES_WAY_FOR: Duration = Duration::from_secs(2);

struct WriteRun {
    ino: Ino,
    /// The highest offset written, and how many bytes have pushed it up.
    end: u64,
    bytes: u64,
    interruptions: u32,
    last_used: Duration,
    stream: Option<usize>,
}

/// What the volume has for writers.
#[derive(Clone, Copy)]
pub struct Streams {
    pub count: usize,
    /// What a run must have written to deserve one.
    pub run_bytes_min: u64,
}

#[derive(Debug, Default, PartialEq)]
pub struct Route {
    /// `None` for the shared stream.
    pub stream: Option<usize>,
    pub makes_way: bool,
}

#[derive(Default)]
pub struct SequentialWrites {
    runs: Vec<WriteRun>,
    last_writer: Ino,
    /// The file that a program last waited for, and until when others make way for that.
    waiting: (Ino, Duration),
}

pub struct Router {
    catalog: Arc<Catalog>,
    writers: Mutex<SequentialWrites>,
}

impl Router {
    pub fn new(catalog: &Arc<Catalog>) -> Router {
        Router { catalog: catalog.clone(), writers: Mutex::default() }
    }

    /// The stream for a write. A bulk copy waits here while others need the disks.
    pub fn route(&self, ino: Ino, write: &Range<u64>) -> StreamId {
        let streams = || {
            let (count, stripe_bytes) = self.catalog.admission.own_streams();
            Streams { count, run_bytes_min: (stripe_bytes / 4).min(WRITE_BYTES_MAX as u64) }
        };
        let route = self.writers.lock().note(ino, write, self.catalog.uptime(), streams);
        if route.makes_way {
            self.catalog.admission.make_way(write.end - write.start);
        }
        route.stream.map_or(StreamId::SHARED, StreamId::own)
    }

    /// Says that a program is about to wait for the disks on account of this file.
    pub fn note_wait(&self, ino: Ino) {
        self.writers.lock().note_wait(ino, self.catalog.uptime());
    }

    #[cfg(test)]
    pub fn has_own_stream(&self, ino: Ino) -> bool {
        self.writers.lock().has_stream(ino)
    }
}

impl SequentialWrites {
    /// Records a write. `streams` is asked only when it may be due one.
    pub fn note(&mut self, ino: Ino, write: &Range<u64>, now: Duration, streams: impl FnOnce() -> Streams) -> Route {
        let (index, was_interrupted) = (self.run_of(ino, write), std::mem::replace(&mut self.last_writer, ino) != ino);
        let run = &mut self.runs[index];
        run.interruptions = run.interruptions.saturating_add(u32::from(was_interrupted && run.bytes > 0));
        run.bytes += write.end.saturating_sub(run.end.max(write.start));
        (run.end, run.last_used) = (run.end.max(write.end), now);
        if run.stream.is_none()
            && was_interrupted
            && run.interruptions >= INTERRUPTIONS_MIN
            && let Some(Streams { count, .. }) = Some(streams()).filter(|streams| run.bytes >= streams.run_bytes_min)
        {
            self.runs.iter_mut().filter(|run| now > run.last_used + IDLE_AFTER).for_each(|run| run.stream = None);
            self.runs[index].stream = (0..count).find(|&free| self.runs.iter().all(|run| run.stream != Some(free)));
        }
        let run = &self.runs[index];
        Route {
            stream: run.stream,
            makes_way: run.bytes >= BULK_BYTES && ino != self.waiting.0 && now < self.waiting.1,
        }
    }

    /// Some program waits for the disks on account of this file. Unless that is the bulk copy itself, the
    /// copy makes way, even one that has yet to begin.
    pub fn note_wait(&mut self, ino: Ino, now: Duration) {
        let is_bulk = |run: &WriteRun| run.bytes >= BULK_BYTES && now < run.last_used + MAKES_WAY_FOR;
        if let Some(own) = self.runs.iter_mut().find(|run| run.ino == ino && is_bulk(run)) {
            // A program that syncs each file in turn must not be taken for two.
            own.bytes = 0;
        } else {
            self.waiting = (ino, now + MAKES_WAY_FOR);
        }
    }

    #[cfg(test)]
    pub fn has_stream(&self, ino: Ino) -> bool {
        self.runs.iter().any(|run| run.ino == ino && run.stream.is_some())
    }

    /// The run that this write continues, or else a new one.
    fn run_of(&mut self, ino: Ino, write: &Range<u64>) -> usize {
        let new =
            WriteRun { ino, end: write.start, bytes: 0, interruptions: 0, last_used: Duration::ZERO, stream: None };
        let index = match self.runs.iter().position(|run| run.ino == ino) {
            Some(index) if self.runs[index].end.abs_diff(write.start) <= DISORDER_BYTES => return index,
            Some(index) => index,
            None if self.runs.len() < RUNS_MAX => {
                self.runs.push(new);
                return self.runs.len() - 1;
            }
            None => {
                // A crowd of small files pushes out its own before it pushes out a long run.
                let worth = |run: &WriteRun| run.last_used + IDLE_AFTER * u32::from(run.interruptions > 0);
                (0..RUNS_MAX).min_by_key(|&index| worth(&self.runs[index])).unwrap_or(0)
            }
        };
        self.runs[index] = new;
        index
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn write(writes: &mut SequentialWrites, ino: u64, mib: u64, seconds: u64) -> Route {
        let streams = || Streams { count: 3, run_bytes_min: 2 * MIB };
        writes.note(Ino(ino), &(mib * MIB..(mib + 1) * MIB), Duration::from_secs(seconds), streams)
    }

    #[test]
    fn files_written_in_turn_and_writes_at_random_share_one_stream() {
        let (mut writes, mut rng) = (SequentialWrites::default(), fastrand::Rng::with_seed(1));
        for (ino, mib) in (2..200).flat_map(|ino| (0..20).map(move |mib| (ino, mib))) {
            assert_eq!(write(&mut writes, ino, mib, 0), Route::default());
        }
        for turn in 0..500 {
            assert_eq!(write(&mut writes, 300 + turn % 2, rng.u64(..100_000), 0), Route::default());
        }
    }

    #[test]
    fn writers_at_once_get_a_stream_each_while_there_are_any_and_idle_ones_give_theirs_up() {
        let mut writes = SequentialWrites::default();
        let mut round = |inos: Range<u64>, mib, seconds| {
            Vec::from_iter(inos.map(|ino| write(&mut writes, ino, mib, seconds).stream))
        };
        let rounds = Vec::from_iter((0..4).map(|mib| round(2..6, mib, 0)));
        assert_eq!((&rounds[1][..], &rounds[3][..]), (&[None; 4][..], &[Some(0), Some(1), Some(2), None][..]));
        assert_eq!(round(4..6, 4, 9), [Some(2), Some(0)]);
    }

    #[test]
    fn a_copy_makes_way_for_others_for_a_while_and_never_for_itself() {
        let mut writes = SequentialWrites::default();
        (0..10).for_each(|mib| _ = write(&mut writes, 2, mib, 1));
        writes.note_wait(Ino(3), Duration::from_secs(1));
        assert_eq!(
            [(10, 2), (11, 4)].map(|(mib, seconds)| write(&mut writes, 2, mib, seconds).makes_way),
            [true, false]
        );
        [2, 4].into_iter().for_each(|ino| writes.note_wait(Ino(ino), Duration::from_secs(4)));
        assert!((0..20).all(|mib| !write(&mut writes, 4, mib, 4).makes_way));
        writes.note_wait(Ino(3), Duration::from_secs(9));
        assert!((0..20).any(|mib| write(&mut writes, 5, mib, 10).makes_way));
    }
}
