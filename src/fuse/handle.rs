//! What the kernel remembers for us about an open file.

use fuser::FileHandle;

const SYNC: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Handle {
    /// Its number, from one up, if it could be mapped for writing.
    pub mappable: Option<u64>,
    /// It was opened with `O_SYNC` or `O_DSYNC`.
    pub is_sync: bool,
}

impl From<FileHandle> for Handle {
    fn from(FileHandle(bits): FileHandle) -> Handle {
        Handle { mappable: Some(bits & !SYNC).filter(|&number| number > 0), is_sync: bits & SYNC != 0 }
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> FileHandle {
        FileHandle(handle.mappable.unwrap_or(0) | if handle.is_sync { SYNC } else { 0 })
    }
}
