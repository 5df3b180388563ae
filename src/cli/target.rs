//! What the paths on a command line stand for: a mounted volume, or its disks.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use crossbeam::channel::{Sender, unbounded};
use itertools::Itertools;

use crate::daemon::control::{Daemon, Reply, Request, UNREACHABLE};
use crate::daemon::mounts::{Mount, MountTable, trigger_automounts};
use crate::daemon::{leftover, paths, process};
use crate::disk::real_host;
use crate::rules::Inherited;
use crate::text::escape_path;
use crate::volume::Volume;

/// How long all the disks get to show their labels, before any one of them will do.
const LABELS_PATIENCE: Duration = Duration::from_millis(300);
/// A daemon that is starting has its disks before it has a socket.
const SOCKET_PATIENCE: Duration = Duration::from_secs(3);

/// Sends a request and gives what its reply holds. Any other reply makes the calling function fail.
macro_rules! ask {
    ($daemon:expr, $request:expr, $reply:path) => {
        match $daemon.ask(&$request)? {
            $reply(answer) => answer,
            other => return Err(other.unexpected()),
        }
    };
}
pub(super) use ask;

/// Asks all the mounted volumes at once, so that one that is stuck holds up no other. Each answer comes with its
/// mount point.
pub fn ask_each_volume<T: Send>(ask: impl Fn(&Mount) -> T + Sync) -> Result<Vec<(String, T)>> {
    let (mounts, ask) = (MountTable::read()?.volumes(), &ask);
    Ok(std::thread::scope(|scope| {
        let asking =
            Vec::from_iter(mounts.iter().map(|mount| scope.spawn(move || (escape_path(&mount.point), ask(mount)))));
        asking.into_iter().filter_map(|asking| asking.join().ok()).collect()
    }))
}

pub enum Target {
    Served(Daemon),
    Unmounted(Vec<PathBuf>),
}

impl Target {
    pub fn find(given: &[PathBuf]) -> Result<Target> {
        if let [path] = given {
            trigger_automounts(&[paths::real(path)?], None)?;
            if let Some(mount) = MountTable::read()?.volume_holding(&paths::real(path)?) {
                return Ok(Target::Served(Daemon::of_mount(mount)?));
            }
        }
        let dirs = paths::all_absolute(given)?;
        let (id, mut served) = match (identify(&dirs), &dirs[..]) {
            (Err(error), [path]) => {
                if let Some((_, account)) = left_over(&paths::real(path)?) {
                    bail!(account);
                }
                let name = escape_path(path);
                let is_bare = path.read_dir().map_or_else(
                    |error| error.kind() == std::io::ErrorKind::NotFound,
                    |mut entries| entries.next().is_none(),
                );
                ensure!(!is_bare, "no volume is mounted at {name}; mount it, or list its disks instead");
                bail!("no volume is mounted at {name}, and as a disk: {error}")
            }
            (found, _) => found?,
        };
        let start = Instant::now();
        while served {
            if let Some(daemon) = Daemon::of_volume(&id, &dirs) {
                return Ok(Target::Served(daemon));
            }
            ensure!(
                start.elapsed() < SOCKET_PATIENCE,
                "these disks are in use by a blrcfs process that cannot be reached; if it is starting, try again. {UNREACHABLE}"
            );
            std::thread::sleep(Duration::from_millis(50));
            (_, served) = identify(&dirs)?;
        }
        Ok(Target::Unmounted(dirs))
    }
}

/// The volume's id, and whether a daemon has it. One that is mounted is found without waiting for
/// a disk that is hung or asleep.
fn identify(dirs: &[PathBuf]) -> Result<(String, bool)> {
    let ask = |dirs: &[PathBuf], answers: &Sender<_>, must_be_served: bool| {
        let (dirs, answers) = (dirs.to_vec(), answers.clone());
        process::spawn("labels", move || {
            let answer = Volume::identify(&real_host(), &dirs);
            if !must_be_served || matches!(answer, Ok((_, true))) {
                let _ = answers.send(answer);
            }
        })
    };
    let (answers, heard) = unbounded();
    ask(dirs, &answers, false)?;
    if let Ok(answer) = heard.recv_timeout(LABELS_PATIENCE) {
        return Ok(answer?);
    }
    dirs.chunks(1).try_for_each(|one| ask(one, &answers, true))?;
    drop(answers);
    Ok(heard.recv()??)
}

/// The volume mounted at exactly this path.
pub fn mount_at(path: &Path) -> Result<Mount> {
    let (real, table) = (paths::real(path)?, MountTable::read()?);
    table.volume_at(&real).cloned().with_context(|| {
        if let Some((_, account)) = left_over(&real) {
            return account;
        }
        let volumes = table.all().iter().filter(|mount| mount.is_blrcfs);
        let advice = match volumes.map(|mount| escape_path(&mount.point)).join(", ").as_str() {
            "" => "none is mounted anywhere".to_owned(),
            points => format!("name a mount point: {points}"),
        };
        format!("no volume is mounted at {}; {advice}", escape_path(&real))
    })
}

/// The same, for a command that uses the volume and so may have the automounter mount it.
pub fn mount_in_use_at(path: &Path) -> Result<Mount> {
    trigger_automounts(&[paths::real(path)?], None)?;
    mount_at(path)
}

pub fn daemon_at(path: &Path) -> Result<Daemon> {
    Daemon::of_mount(&mount_in_use_at(path)?)
}

/// The daemon of a volume that has left this real path and lives on, with an account of why.
pub fn left_over(point: &Path) -> Option<(Daemon, String)> {
    let table = MountTable::read().ok()?;
    // Looking at the directory could hang in a volume.
    if table.holding(point).is_some_and(|mount| mount.is_blrcfs) {
        return None;
    }
    let daemon = Daemon::that_mounted(point).ok()??;
    leftover::explain(&daemon, &escape_path(point)).map(|account| (daemon, account))
}

/// A file or directory in a mounted volume.
pub struct InVolume {
    pub daemon: Daemon,
    pub mountpoint: String,
    pub real: PathBuf,
    pub about: std::fs::Metadata,
}

impl InVolume {
    pub fn find(path: &Path) -> Result<InVolume> {
        let name = escape_path(path);
        let real =
            path.canonicalize().with_context(|| format!("cannot find {name}; give a path in a mounted volume"))?;
        let about = real.metadata().with_context(|| format!("cannot look at {name}"))?;
        let table = MountTable::read()?;
        let Some(mount) = table.volume_holding(&real) else {
            bail!("{name} is not in a mounted volume; give a path under its mount point");
        };
        Ok(InVolume { daemon: Daemon::of_mount(mount)?, mountpoint: escape_path(&mount.point), real, about })
    }
}

pub fn rules_of(daemon: &Daemon, directory: u64) -> Result<Inherited> {
    Ok(ask!(daemon, Request::Rules(directory), Reply::Rules))
}
