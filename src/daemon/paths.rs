//! Paths as people give them: relative, through symlinks, or as globs.
//!
//! Nothing here looks inside a blrcfs mount. A command would hang there when the volume is stuck,
//! and the daemon would wait for itself.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::globs::{is_glob, name_matches};
use super::mounts::MountTable;
use crate::text::escape_path;

/// The most directories that may be given, or that globs may match.
pub const DIRS_MAX: usize = 256;
/// The kernel's own limit.
const SYMLINKS_MAX: usize = 40;

/// An absolute path without `.`, `..` or a trailing slash. Symlinks after the last `..` are kept,
/// so that a name such as `/disks/bay3` follows whatever it points to later.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    ensure!(path != "", "a path is empty; name a directory");
    let whole =
        std::path::absolute(path).with_context(|| format!("cannot find {}; give its full path", escape_path(path)))?;
    let parts: Vec<Component> = whole.components().collect();
    let Some(last) = parts.iter().rposition(|part| *part == Component::ParentDir) else {
        return Ok(parts.iter().collect());
    };
    let head: PathBuf = parts[..=last].iter().collect();
    let mut path = resolve(&head, &MountTable::read()?, None);
    path.extend(&parts[last + 1..]);
    Ok(path)
}

/// For paths that the daemon uses long after it has left its working directory.
pub fn full_path(value: &str) -> Result<PathBuf> {
    ensure!(
        value.starts_with('/') && !value.contains('\0'),
        "{value:?} is not a full path; give one that starts with /"
    );
    absolute(value.as_ref())
}

pub fn all_absolute(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    ensure_few(paths.len())?;
    paths.iter().map(|path| absolute(path)).collect()
}

fn ensure_few(count: usize) -> Result<()> {
    ensure!(count <= DIRS_MAX, "more than {DIRS_MAX} directories were given or matched; list only the volume's disks");
    Ok(())
}

/// Follows the symlinks of an absolute path, except in blrcfs mounts and in `mountpoint`, which
/// may be about to become one. Parts that do not exist are kept as written.
pub fn resolve(path: &Path, table: &MountTable, mountpoint: Option<&Path>) -> PathBuf {
    let reversed = |path: &Path| path.iter().rev().map(PathBuf::from).collect::<Vec<_>>();
    let (mut done, mut ahead, mut links) = (PathBuf::new(), reversed(path), 0);
    while let Some(part) = ahead.pop() {
        if part == Path::new("..") {
            done.pop();
        } else if part != Path::new(".") {
            done.push(part);
            let closed =
                mountpoint.is_some_and(|point| done.starts_with(point)) || table.volume_holding(&done).is_some();
            if !closed
                && links < SYMLINKS_MAX
                && let Ok(target) = done.read_link()
            {
                links += 1;
                done.pop();
                ahead.extend(reversed(&target));
            }
        }
    }
    done
}

/// The path as the mount table would spell it.
pub fn real(path: &Path) -> Result<PathBuf> {
    Ok(resolve(&absolute(path)?, &MountTable::read()?, None))
}

/// Whether using `path` would lead into the volume at `mountpoint`, or into a bind mount of it.
pub fn enters(path: &Path, mountpoint: &Path, table: &MountTable) -> bool {
    let real = resolve(path, table, Some(mountpoint));
    let devices = [table.volume_holding(&real), table.volume_at(mountpoint)];
    real.starts_with(mountpoint) || matches!(devices, [Some(one), Some(other)] if one.device == other.device)
}

/// Refuses a disk that is the mount point, holds it or lies in it. `mountpoint` is a real path.
pub fn keep_apart(dirs: &[PathBuf], mountpoint: &Path) -> Result<()> {
    let table = MountTable::read()?;
    for dir in dirs {
        let real = resolve(dir, &table, Some(mountpoint));
        let relation = if real == mountpoint {
            "is also"
        } else if enters(dir, mountpoint, &table) {
            "lies inside"
        } else if mountpoint.starts_with(&real) {
            "contains"
        } else {
            continue;
        };
        bail!(
            "the disk {} {relation} the mount point {}; use directories that lie apart",
            escape_path(dir),
            escape_path(mountpoint)
        );
    }
    Ok(())
}

/// The directories that absolute `patterns` name now. A plain path is kept even if it is absent.
/// A match that leads into the mount point is returned unopened, for `keep_apart` to refuse.
pub fn expand(patterns: &[PathBuf], mountpoint: &Path) -> Result<Vec<PathBuf>> {
    let table = MountTable::read()?;
    let closed = |path: &Path| enters(path, mountpoint, &table);
    let mut dirs = Vec::new();
    for pattern in patterns {
        if !is_glob(pattern) || closed(pattern) || pattern.exists() {
            dirs.push(pattern.clone());
            continue;
        }
        let mut found = vec![PathBuf::new()];
        for part in pattern.iter().map(Path::new) {
            let mut next = Vec::new();
            for parent in found {
                if !is_glob(part) || closed(&parent) {
                    next.push(parent.join(part));
                } else if let Ok(entries) = parent.read_dir() {
                    let names = entries.flatten().map(|entry| entry.file_name());
                    let names = names.filter(|name| name_matches(part, name.as_ref()));
                    next.extend(names.take(DIRS_MAX + 1).map(|name| parent.join(name)));
                }
                ensure_few(next.len())?;
            }
            found = next;
        }
        found.retain(|path| !dirs.contains(path) && (closed(path) || path.is_dir()));
        found.sort();
        dirs.extend(found);
    }
    ensure_few(dirs.len())?;
    Ok(dirs)
}

/// Those of `dirs` that `patterns` do not lead to, however they are spelled.
pub fn unmatched(patterns: &[PathBuf], dirs: &[PathBuf], mountpoint: &Path) -> Result<Vec<PathBuf>> {
    let table = MountTable::read()?;
    let real = |path: &PathBuf| resolve(path, &table, Some(mountpoint));
    let matched = Vec::from_iter(expand(patterns, mountpoint)?.iter().map(real));
    Ok(dirs.iter().filter(|dir| !matched.contains(&real(dir))).cloned().collect())
}

pub fn files_in(dir: &str, extension: &str) -> impl Iterator<Item = PathBuf> {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let paths = entries.map(|entry| entry.path());
    paths.filter(move |path| path.extension().is_some_and(|found| found == extension))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn tree(dirs: &[&str]) -> (tempfile::TempDir, PathBuf) {
        let guard = tempfile::tempdir().unwrap();
        let home = guard.path().canonicalize().unwrap();
        for dir in dirs {
            std::fs::create_dir_all(home.join(dir)).unwrap();
        }
        (guard, home)
    }

    #[test]
    fn a_path_is_tidied_and_keeps_its_symlinks() {
        let (_guard, home) = tree(&["a/b"]);
        symlink("a/b", home.join("link")).unwrap();
        let tidy = |path: &str| absolute(&home.join(path)).unwrap().into_os_string();
        assert_eq!(tidy("./link//"), home.join("link"));
        assert_eq!(tidy("link/../c/"), home.join("a/c"));
    }

    #[test]
    fn no_route_leads_from_a_disk_into_the_mount_point() {
        let (_guard, home) = tree(&["top/mnt", "disk"]);
        symlink("top/mnt", home.join("alias")).unwrap();
        symlink("../../disk", home.join("top/mnt/out")).unwrap();
        symlink("loop", home.join("loop")).unwrap();
        let check = |dir: &str| keep_apart(&[home.join(dir)], &home.join("top/mnt"));
        for dir in ["top", "top/mnt", "alias", "alias/absent", "top/mnt/out"] {
            assert!(check(dir).is_err(), "{dir}");
        }
        for dir in ["disk", "top/mnt2", "loop"] {
            assert!(check(dir).is_ok(), "{dir}");
        }
    }

    #[test]
    fn globs_match_directories_only() {
        let (_guard, home) = tree(&["d1/x", "d2/x", "d3", ".d4/x", "odd[1]"]);
        std::fs::write(home.join("d3/x"), "").unwrap();
        let patterns = ["*/x", "odd[1]", "absent", "none*"].map(|path| home.join(path));
        assert_eq!(
            expand(&patterns, Path::new("/nowhere")).unwrap(),
            ["d1/x", "d2/x", "odd[1]", "absent"].map(|path| home.join(path))
        );
    }
}
