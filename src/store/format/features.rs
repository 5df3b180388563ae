//! What a program must know, beyond format 1, to open a volume.
//!
//! A command that needs a feature switches it on no later than the root with its own change, and it stays on.
//! A root with any is written as format 2, which earlier releases refuse.

use crate::code::Code;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        const VECTOR_CODES = 1;
        const SNAPSHOTS = 2;
        const WHOLE_FILES = 4;
    }
}

impl Features {
    pub fn needed_for(code: &Code) -> Features {
        if code.w() > 1 { Features::VECTOR_CODES } else { Features::empty() }
    }

    pub fn format_version(self) -> u32 {
        if self.is_empty() { 1 } else { 2 }
    }

    /// As `status` gives them.
    pub fn names(self) -> Vec<String> {
        self.iter_names().map(|(name, _)| name.to_lowercase()).collect()
    }
}
