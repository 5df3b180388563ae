//! The engine's locks, and the rule that nobody waits for another's disk.
//!
//! | Lock | While its holder waits for a disk |
//! |---|---|
//! | [`Mutex`], [`RwLock`] | Never happens: debug builds assert it |
//! | [`WriterLock`] | It passes to the next in line |
//! | [`JobLock`] | It stays held, so only those who need the same work done may ask for it |
//!
//! Every wait for a disk starts with [`before_waiting`].

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::{ArcMutexGuard, RawMutex};

type WriterGuard = ArcMutexGuard<RawMutex, ()>;

thread_local! {
    /// Counted only in debug builds.
    static LOCKS_HELD: Cell<usize> = const { Cell::new(0) };
    static WRITER_LOCK: RefCell<Option<WriterGuard>> = const { RefCell::new(None) };
}

/// Says that this thread is about to wait for a disk, or for someone who may be waiting for one.
#[track_caller]
pub fn before_waiting() {
    debug_assert_eq!(LOCKS_HELD.get(), 0, "waiting for a disk while holding a shared lock");
    WRITER_LOCK.take();
}

pub struct Guard<G> {
    inner: G,
    /// It is counted by the thread that took it.
    _not_send: PhantomData<*const ()>,
}

pub type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub type ReadGuard<'a, T> = Guard<parking_lot::RwLockReadGuard<'a, T>>;
pub type WriteGuard<'a, T> = Guard<parking_lot::RwLockWriteGuard<'a, T>>;

impl<G> Guard<G> {
    fn new(inner: G) -> Guard<G> {
        if cfg!(debug_assertions) {
            LOCKS_HELD.set(LOCKS_HELD.get() + 1);
        }
        Guard { inner, _not_send: PhantomData }
    }
}

impl<G> Drop for Guard<G> {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            LOCKS_HELD.set(LOCKS_HELD.get() - 1);
        }
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Mutex<T> {
        Mutex(parking_lot::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard::new(self.0.lock())
    }
}

/// A thread that reads twice at once can deadlock with a writer in between.
#[derive(Default)]
pub struct RwLock<T>(parking_lot::RwLock<T>);

impl<T> RwLock<T> {
    pub fn new(value: T) -> RwLock<T> {
        RwLock(parking_lot::RwLock::new(value))
    }

    pub fn read(&self) -> ReadGuard<'_, T> {
        Guard::new(self.0.read())
    }

    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard::new(self.0.write())
    }
}

/// The right to do work that waits for disks and must run one at a time, such as a commit.
#[derive(Default)]
pub struct JobLock<T>(parking_lot::Mutex<T>);

pub type JobGuard<'a, T> = parking_lot::MutexGuard<'a, T>;

impl<T> JobLock<T> {
    pub fn new(value: T) -> JobLock<T> {
        JobLock(parking_lot::Mutex::new(value))
    }

    #[track_caller]
    pub fn take(&self) -> JobGuard<'_, T> {
        before_waiting();
        self.0.lock()
    }

    pub fn try_take(&self) -> Option<JobGuard<'_, T>> {
        self.0.try_lock()
    }
}

/// A lock that its holder loses on waiting for a disk, however deep in another crate's code that
/// happens. So it guards no data: the holder must check afterwards what others have done meanwhile.
#[derive(Default)]
pub struct WriterLock(Arc<parking_lot::Mutex<()>>);

/// A thread's claim to a [`WriterLock`]. It has one at a time.
pub struct WriterClaim<'a> {
    lock: &'a WriterLock,
    kept: Option<WriterGuard>,
    _not_send: PhantomData<*const ()>,
}

impl WriterLock {
    pub fn take(&self) -> WriterClaim<'_> {
        let claim = WriterClaim { lock: self, kept: None, _not_send: PhantomData };
        claim.regain();
        claim
    }
}

impl WriterClaim<'_> {
    /// Takes the lock again if it was lost.
    pub fn regain(&self) {
        if self.kept.is_none() {
            WRITER_LOCK.with_borrow_mut(|held| _ = held.get_or_insert_with(|| self.lock.0.lock_arc()));
        }
    }

    /// From now on it is held through waits, like a [`JobLock`].
    pub fn keep(&mut self) {
        self.regain();
        self.kept = self.kept.take().or(WRITER_LOCK.take());
    }
}

impl Drop for WriterClaim<'_> {
    fn drop(&mut self) {
        WRITER_LOCK.take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic = "while holding a shared lock"]
    fn waiting_under_a_shared_lock_fails() {
        let lock = RwLock::new(());
        let _held = lock.read();
        before_waiting();
    }

    #[test]
    fn a_writer_lock_passes_on_at_a_wait_unless_it_is_kept() {
        let lock = WriterLock::default();
        let mut claim = lock.take();
        assert!(lock.0.is_locked());
        before_waiting();
        assert!(!lock.0.is_locked());
        claim.keep();
        before_waiting();
        assert!(lock.0.is_locked());
        drop(claim);
        assert!(!lock.0.is_locked());
    }
}
