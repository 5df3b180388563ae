//! Matching paths against patterns such as `/mnt/disk*`. Nothing here looks at a directory.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use glob::{MatchOptions, Pattern};

pub fn is_glob(path: &Path) -> bool {
    let bytes = path.as_os_str().as_bytes();
    bytes.iter().any(|byte| b"*?[".contains(byte))
}

pub fn name_matches(pattern: &Path, name: &Path) -> bool {
    let as_a_shell = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    pattern == name
        || Pattern::new(&pattern.to_string_lossy())
            .is_ok_and(|pattern| pattern.matches_with(&name.to_string_lossy(), as_a_shell))
}

/// Whether `pattern` can match `path` or something beneath it.
pub fn reaches(pattern: &Path, path: &Path) -> bool {
    let mut parts = pattern.iter();
    path.iter().all(|name| parts.next().is_some_and(|part| name_matches(part.as_ref(), name.as_ref())))
}
