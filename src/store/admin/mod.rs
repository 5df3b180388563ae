//! Procedures that go through several of the store's owners, and keep no state. Each module uses only
//! those above it.

mod claim;
mod reconfigure;
mod encrypt;
mod access;
mod commits;
mod write_off;
mod open;
mod report;
mod destroy;
mod survey;

#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub mod testing;

pub use access::{allow_writes, forbid_writes};
pub use destroy::{Doomed, is_shard_name};
pub use encrypt::{NewKeys, add_key, check_key, finish_encrypting, plain_leftovers, remove_key, slots};
pub use open::{Goal, announce_closing, create, erase, identify, needs_recovery, open_for, open_locked, release};
pub use reconfigure::{
    DiskName, add_disks, drop_member, erase_predecessors, filled_successors, find_member, finish_rebuilds,
    replace_disk, set_code, set_role, switch_on, use_spare,
};
pub use report::{disk_statuses, is_salvaged, notices, unusable};
pub use survey::{Surveyed, survey};
#[cfg(any(test, fuzzing))]
pub use testing::open;
pub use write_off::WriteOff;
