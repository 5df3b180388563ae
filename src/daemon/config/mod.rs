//! The TOML file that describes a mount.

mod read;
pub mod edit;
mod file;

pub use file::ConfigFile;
pub use read::{check_holds, disks_line, from_bytes, key_lines, load, render};
