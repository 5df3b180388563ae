//! Finds the programs that hold on to something in a snapshot, as `lsof` would.
//!
//! FUSE tells of open files, but never of a working directory, and of open directories only at the price of two
//! more requests for every listing. So `/proc` is asked. It shows other users' programs only with `CAP_SYS_PTRACE`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};

use crate::fs::{Epoch, Ino, Programs};
use crate::mountinfo;
use crate::text::{escape, escape_path};

/// A program's file on a network filesystem that has died can hang the search.
const SEARCH_TIME_MAX: Duration = Duration::from_secs(5);
const SEARCHES_MAX: usize = 8;
const NAMED_MAX: usize = 5;

static SEARCHES: AtomicUsize = AtomicUsize::new(0);

/// Looks at the mount with this device number. If the time runs out, it gives what it has found so far.
pub fn in_snapshots(device: u64) -> Programs {
    let (sender, found) = mpsc::channel();
    let search = move || {
        if SEARCHES.fetch_add(1, SeqCst) < SEARCHES_MAX {
            let mut views = BTreeSet::new();
            for (pid, process) in processes() {
                if view_of(&process).is_some_and(|view| !views.contains(&view)) {
                    bind_mounts(&process, device).into_iter().for_each(|found| _ = sender.send(found));
                    // One that has ended meanwhile has shown nothing.
                    views.extend(view_of(&process));
                }
                snapshots_of(&process, device).for_each(|epoch| _ = sender.send((epoch, describe(pid, &process))));
            }
        }
        SEARCHES.fetch_sub(1, SeqCst);
    };
    if let Err(error) = std::thread::Builder::new().name("programs".into()).spawn(search) {
        log::warn!("cannot look for programs that work in snapshots: {error}");
    }
    let (deadline, mut programs) = (Instant::now() + SEARCH_TIME_MAX, Programs::new());
    while let Ok((epoch, name)) = found.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        let names = programs.entry(epoch).or_default();
        if names.len() < NAMED_MAX && names.last() != Some(&name) {
            names.push(name);
        }
    }
    programs
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn processes() -> impl Iterator<Item = (u32, PathBuf)> {
    entries("/proc".as_ref()).filter_map(|path| Some((path.file_name()?.to_str()?.parse().ok()?, path)))
}

fn snapshots_of(process: &Path, device: u64) -> impl Iterator<Item = Epoch> + use<> {
    let links = ["cwd", "root", "exe"].map(|link| process.join(link)).into_iter().chain(entries(&process.join("fd")));
    links.filter_map(move |link| snapshot_at(&link, device))
}

/// The same for processes that see the same mounts. Each sees those of its namespace that are below its root.
fn view_of(process: &Path) -> Option<(PathBuf, u64, u64)> {
    let wanted = StatxFlags::INO | StatxFlags::MNT_ID;
    let root = statx(CWD, process.join("root"), AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT, wanted).ok()?;
    Some((process.join("ns/mnt").read_link().ok()?, root.stx_mnt_id, root.stx_ino))
}

/// The mounts of anything in a snapshot that this process sees.
fn bind_mounts(process: &Path, device: u64) -> Vec<(Epoch, String)> {
    let table = std::fs::read(process.join("mountinfo")).unwrap_or_default();
    let is_ours = |mount: &mountinfo::Line| mount.device_number() == Some(device) && mount.root.starts_with("/.blrcfs");
    let found = mountinfo::parse(&table).filter(is_ours).filter_map(|mount| {
        let epoch = snapshot_at(&process.join("root").join(mount.point.strip_prefix("/").ok()?), device)?;
        Some((epoch, format!("the mount at {}", escape_path(&mount.point))))
    });
    found.collect()
}

fn snapshot_at(path: &Path, device: u64) -> Option<Epoch> {
    // The kernel answers this from its cache, so the daemon never waits for itself.
    let about = statx(CWD, path, AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT, StatxFlags::INO).ok()?;
    Ino(about.stx_ino).snapshot().filter(|_| makedev(about.stx_dev_major, about.stx_dev_minor) == device)
}

fn describe(pid: u32, process: &Path) -> String {
    format!("{} (process {pid})", escape(std::fs::read(process.join("comm")).unwrap_or_default().trim_ascii_end()))
}
