//! Snapshots of the whole volume.
//!
//! Making one writes a record, and copies nothing. The first change to a file's record after that *saves*
//! the old value, or its absence, under the snapshot's epoch. A snapshot reads the first value saved at its
//! epoch or later, and otherwise the live one. A saved extent holds a reference to its data, so everything
//! that moves or repairs data covers snapshots without knowing of them.

mod records;

mod numbering;

mod history;

mod folders;

mod past;

mod sweep;

mod held;

mod diff;

mod repair;

mod users;

mod roster;

pub use folders::{folder, hidden_entry, is_fleeting};
pub use history::{Holder, forget_absence, save_changed};
pub use past::{Files, Shortcuts};
pub use records::{Epoch, SAVED, Snapshot, split_saved};
pub use repair::{repair, saved_extents, skip_epochs};
pub use roster::{Roster, probe};
pub use users::Programs;
