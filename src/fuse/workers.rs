//! Keeps some threads free to read requests, however many requests are waiting for disks.
//!
//! A request usually runs on the thread that read it, which is quickest. But any request may have to wait, and
//! there are only so many of those threads. So the last few hand their requests to workers, of which there are
//! as many as are needed. Each waiting request has a program or one of the kernel's few background slots waiting
//! behind it, which is what bounds them.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, TrySendError, bounded};

const IDLE_FOR_MAX: Duration = Duration::from_secs(10);

type Work = Box<dyn FnOnce() + Send>;

pub struct Workers {
    /// How many more readers may run a request themselves.
    vacancies: AtomicUsize,
    /// It holds nothing, so a job goes in only while a worker waits for one.
    idle: (Sender<Work>, Receiver<Work>),
}

/// The right to run one request on the thread that read it.
pub struct Permit<'a>(&'a Workers);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.vacancies.fetch_add(1, SeqCst);
    }
}

impl Workers {
    /// Up to `permits` requests at once may run where they were read.
    pub fn new(permits: usize) -> Workers {
        Workers { vacancies: permits.into(), idle: bounded(0) }
    }

    pub fn try_permit(&self) -> Option<Permit<'_>> {
        self.vacancies.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)).ok().map(|_| Permit(self))
    }

    /// Starts the job at once. Only if the system has no thread to give does it run on the caller's.
    pub fn hand_over(&self, job: Work) {
        let Err(TrySendError::Full(job)) = self.idle.0.try_send(job) else { return };
        let ((give, first), later) = (bounded::<Work>(1), self.idle.1.clone());
        let work = move || {
            first.iter().chain(std::iter::from_fn(|| later.recv_timeout(IDLE_FOR_MAX).ok())).for_each(|job| job())
        };
        match std::thread::Builder::new().name("fuse-worker".into()).spawn(work) {
            Ok(_) => drop(give.send(job)),
            Err(_) => job(),
        }
    }
}

#[test]
fn a_job_runs_however_many_others_are_waiting() {
    let (workers, (release, held), (finish, finished)) = (Workers::new(1), bounded::<()>(0), bounded(200));
    assert_eq!([workers.try_permit(), workers.try_permit()].map(|permit| permit.is_some()), [true, false]);
    for number in 0..=100 {
        let (held, finish) = (held.clone(), finish.clone());
        workers.hand_over(Box::new(move || {
            let _ = (number < 100).then(|| held.recv());
            finish.send(number).unwrap();
        }));
    }
    assert_eq!(finished.recv(), Ok(100));
    drop(release);
    assert_eq!(finished.iter().take(100).count(), 100);
    assert!(workers.try_permit().is_some());
}
