//! Decides which threads read the FUSE device.
//!
//! A small request takes a few microseconds, and waking a thread on another processor takes longer. So while one
//! program makes small requests one after another, one thread serves them all. It polls the device briefly for the
//! next, and the others stay parked. A large request, or a second program, has another thread take over the device at
//! once. So does a watchdog, if a small request turns out to be slow.
//!
//! fuser owns the threads and their loop. A thread is ours only during a request, so it polls or parks at the end of
//! one. Until its first, we do not know of it, and it waits at the device as one more reader.

use std::cell::OnceCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam::sync::{Parker, Unparker};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};

const POLL_FOR: Duration = Duration::from_micros(100);
/// After this many polls in vain, only one request in so many is followed by another.
const MISSES_MAX: u64 = 8;
const POLL_ANYWAY_EVERY: u64 = 32;
/// The device is left unread for one to two of these.
const WATCH_EVERY: Duration = Duration::from_millis(1);
/// After this much silence all threads go back to the device. fuser holds an unmount back while any is in a request.
const PARKED_FOR_MAX: Duration = Duration::from_millis(20);
/// Under any other load, a thread parks only if this many are at the device.
const LISTENERS_MAX: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Weight {
    Small,
    /// Small, but its program may have sent others without waiting for it.
    Queued,
    Large,
}

#[derive(Default)]
pub struct Readers {
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    watchdog: Condvar,
}

#[derive(Default)]
struct State {
    /// Threads at the device, or on their way there.
    listeners: usize,
    /// The last to park is the first to go, since its memory is still cached.
    parked: Vec<Unparker>,
    requests: u64,
    last_sender: u32,
    misses: u64,
    is_watched: bool,
    is_closed: bool,
}

/// A thread that has had a request. It ends only with the connection, and then lets the others end too.
struct Reader {
    readers: Arc<Readers>,
    parker: Parker,
}

thread_local! {
    static READER: OnceCell<Reader> = const { OnceCell::new() };
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.readers.close();
    }
}

impl State {
    /// Returns whether any thread was parked.
    fn summon(&mut self) -> bool {
        let Some(thread) = self.parked.pop() else { return false };
        self.listeners += 1;
        thread.unpark();
        true
    }
}

impl Readers {
    /// Runs a request on the thread that has read it, and returns when that should read the next. The kernel sends
    /// some requests itself, with a `sender` of zero.
    pub fn serve(self: &Arc<Self>, sender: u32, weight: Weight, request: impl FnOnce()) {
        let is_alone = self.begin(sender, weight);
        request();
        let mut state = self.state.lock();
        if !state.is_closed && state.listeners >= if is_alone { 1 } else { LISTENERS_MAX } {
            return READER.with(|reader| {
                let parker = &reader.get().expect("it has begun a request").parker;
                state.parked.push(parker.unparker().clone());
                if state.parked.len() == 1 && !state.is_watched {
                    self.watchdog.notify_one();
                }
                drop(state);
                parker.park();
            });
        }
        state.listeners += 1;
        if is_alone && (state.misses < MISSES_MAX || state.requests.is_multiple_of(POLL_ANYWAY_EVERY)) {
            let has_come = MutexGuard::unlocked(&mut state, || self.poll_briefly());
            state.misses = if has_come { 0 } else { state.misses + 1 };
        }
    }

    /// The same for one of many that came in one message, after which the thread goes straight on.
    pub fn serve_part(self: &Arc<Self>, request: impl FnOnce()) {
        self.begin(0, Weight::Small);
        request();
        self.state.lock().listeners += 1;
    }

    /// Returns whether the request is small, and from the same thread as the last.
    fn begin(self: &Arc<Self>, sender: u32, weight: Weight) -> bool {
        let is_small = weight == Weight::Small || weight == Weight::Queued && !self.has_request();
        let was_listening = READER.with(|reader| {
            reader.get().is_some() || reader.set(Reader { readers: self.clone(), parker: Parker::new() }).is_err()
        });
        let mut state = self.state.lock();
        state.listeners -= usize::from(was_listening);
        state.requests += 1;
        let is_alone = (sender == 0 || std::mem::replace(&mut state.last_sender, sender) == sender) && is_small;
        if state.listeners == 0 && !is_alone {
            state.summon();
        } else if state.listeners == 0 && !std::mem::replace(&mut state.is_watched, true) {
            self.watchdog.notify_one();
        }
        is_alone
    }

    fn has_request(&self) -> bool {
        let ask = |device: &OwnedFd| poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO);
        self.device.get().is_some_and(|device| ask(device) != Ok(0))
    }

    fn poll_briefly(&self) -> bool {
        let deadline = Instant::now() + POLL_FOR;
        while !self.has_request() {
            if Instant::now() > deadline {
                return false;
            }
            // The program that has just had its answer may be waiting for this very processor.
            std::thread::yield_now();
        }
        true
    }

    /// The watchdog's thread. It sleeps while there are no requests, and ends with the connection.
    pub fn watch(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            let (requests, limit) = (state.requests, if state.is_watched { WATCH_EVERY } else { PARKED_FOR_MAX });
            if !state.is_watched && state.parked.is_empty() {
                self.watchdog.wait(&mut state);
            } else if self.watchdog.wait_for(&mut state, limit).timed_out() && state.requests == requests {
                let wanted = if std::mem::take(&mut state.is_watched) { 1 } else { usize::MAX };
                while state.listeners < wanted && state.summon() {}
            }
        }
    }

    /// Lets the parked threads and the watchdog end.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.parked.drain(..).for_each(|thread| thread.unpark());
        self.watchdog.notify_one();
    }
}
