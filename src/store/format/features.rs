//! What a program must know, beyond format 1, to open a volume.
//!
//! A command that needs a feature switches it on no later than the root with its own change, and it stays on.
//! Every mount that writes switches on `RECOVERY`, and a root that has it is of format 3.

use crate::code::Code;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        const VECTOR_CODES = 1;
        const SNAPSHOTS = 2;
        const WHOLE_FILES = 4;
        const RECOVERY = 8;
        const ENCRYPTION = 16;
    }
}

impl Features {
    pub fn needed_for(code: &Code) -> Features {
        if code.w() > 1 { Features::VECTOR_CODES } else { Features::empty() }
    }

    pub fn format_version(self) -> u32 {
        match self {
            _ if self.intersects(Features::RECOVERY | Features::ENCRYPTION) => 3,
            _ if self.is_empty() => 1,
            _ => 2,
        }
    }

    /// As `status` gives them.
    pub fn names(self) -> Vec<String> {
        self.iter_names().map(|(name, _)| name.to_lowercase()).collect()
    }
}
