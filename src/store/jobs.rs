//! The state of jobs that each root carries.

use super::format::root::JobRecord;
use crate::locks::Mutex;
use crate::status::JobKind;

/// With whether it has changed since the last draft of a root.
pub struct Jobs(Mutex<(JobRecord, bool)>);

impl Jobs {
    pub(super) fn new(record: JobRecord) -> Jobs {
        Jobs(Mutex::new((record, false)))
    }

    pub fn get(&self) -> JobRecord {
        self.0.lock().0.clone()
    }

    /// The change is durable with the next commit.
    pub fn change<T>(&self, change: impl FnOnce(&mut JobRecord) -> T) -> T {
        let (record, is_changed) = &mut *self.0.lock();
        *is_changed = true;
        change(record)
    }

    pub(super) fn has_changes(&self) -> bool {
        self.0.lock().1
    }

    pub(super) fn draft(&self) -> JobRecord {
        let (record, is_changed) = &mut *self.0.lock();
        *is_changed = false;
        let mut draft = record.clone();
        // The catalog keeps that.
        draft.paused.remove(&JobKind::Defrag);
        draft
    }
}
