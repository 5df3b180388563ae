//! Finding a daemon, making sure whose it is, and asking it things.

use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket};

use super::PREFIX;
use super::wire::{Line, Reply, Request};
use crate::daemon::mounts::{Mount, MountTable};
use crate::daemon::process;
use crate::status::Status;
use crate::text::escape_path;

const REPLY_BYTES_MAX: u64 = 256 << 20;
/// Starting a job takes a commit, which may have to wait for a hung disk to be set aside.
const REPLY_TIME_MAX: Duration = Duration::from_secs(600);
/// A daemon that is stuck must not hold up a search among all of them.
const SEARCH_TIME_MAX: Duration = Duration::from_millis(1500);
/// To say whether it still has its mount, which takes no lock and no disk.
const CLAIM_TIME_MAX: Duration = Duration::from_millis(500);
/// An import that has just been killed may still be waiting for a disk.
const IMPORT_WAIT: Duration = Duration::from_secs(5);
const GONE: &str = "the daemon has stopped; an unfinished job resumes at the next mount";

#[derive(Clone, Debug)]
pub struct Daemon {
    socket: String,
    uid: u32,
    pub pid: i32,
    /// `major:minor` of its mount.
    pub device: String,
}

pub struct Report {
    pub status: Status,
    pub mountpoint: Option<String>,
    pub stopping: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the volume is served by an older release, which cannot do that; unmount it and mount it again")]
struct TooOld;

/// A daemon's promise to say when its disks are free.
pub struct Closing(Line);

impl Daemon {
    /// The daemon behind a mount. It must belong to the user that the kernel says mounted it.
    pub fn of_mount(mount: &Mount) -> Result<Daemon> {
        let name = escape_path(&mount.point);
        let start = Instant::now();
        // The socket appears just after the mount does.
        while start.elapsed() < Duration::from_secs(1) {
            if let Some(daemon) = Daemon::of_mount_now(mount)? {
                return Ok(daemon);
            }
            ensure!(!mount.is_dead(), "the daemon behind {name} has died; mount the volume again");
            std::thread::sleep(Duration::from_millis(20));
        }
        bail!("cannot reach the daemon behind {name}; run this in its network namespace")
    }

    /// The same without waiting for one to appear, and without touching the mount.
    pub fn of_mount_now(mount: &Mount) -> Result<Option<Daemon>> {
        let mut found = find(|_, device| device == mount.device)?;
        found.retain(|daemon| [0, mount.owner].contains(&daemon.uid));
        // The kernel gives a device number to the next mount while the last one's daemon still closes.
        // One that has its mount after this look at the table had the number during it.
        if !MountTable::read()?.of_volume(&mount.device).any(|now| now.point == mount.point) {
            return Ok(None);
        }
        let mut unsure = None;
        for daemon in found {
            match daemon.ask_within(&Request::HasMount, CLAIM_TIME_MAX) {
                Ok(Reply::HasMount(true)) => return Ok(Some(daemon)),
                Ok(Reply::HasMount(false)) => {}
                // It is stuck, or of version 0.1.0.
                _ => unsure = Some(daemon),
            }
        }
        Ok(unsure)
    }

    /// The daemon that serves `dirs`. It must be ours, root's, or that of one of their owners.
    pub fn of_volume(id: &str, dirs: &[PathBuf]) -> Result<Option<Daemon>> {
        let owns = |uid| move |dir: &PathBuf| dir.metadata().is_ok_and(|dir| dir.uid() == uid);
        let us = nix::unistd::geteuid().as_raw();
        let mut found = find(|volume, _| volume == id)?;
        found.retain(|daemon| [0, us].contains(&daemon.uid) || dirs.iter().any(owns(daemon.uid)));
        if found.len() > 1 {
            // Copies of a volume share its id.
            let names: Vec<String> = dirs.iter().map(|dir| escape_path(dir)).collect();
            found.retain(|daemon| {
                let disks = daemon.report().map(|report| report.status.disks);
                disks.is_ok_and(|disks| disks.iter().any(|disk| names.contains(&disk.path)))
            });
        }
        Ok(found.pop())
    }

    /// The daemon that mounted its volume at `point`, whether or not it is still there. It must be
    /// ours, root's, or that of the directory's owner.
    pub fn that_mounted(point: &Path) -> Result<Option<Daemon>> {
        let owner = point.metadata().ok().map(|point| point.uid());
        let mut found = find(|_, _| true)?;
        found.retain(|daemon| [0, nix::unistd::geteuid().as_raw()].contains(&daemon.uid) || Some(daemon.uid) == owner);
        let (answers, heard) = crossbeam::channel::unbounded();
        for daemon in found {
            let (answers, name) = (answers.clone(), Some(escape_path(point)));
            process::spawn("search", move || {
                if daemon.report().is_ok_and(|report| report.mountpoint == name && !report.stopping) {
                    let _ = answers.send(daemon);
                }
            })?;
        }
        drop(answers);
        Ok(heard.recv_timeout(SEARCH_TIME_MAX).ok())
    }

    pub(super) fn named(socket: &str) -> Option<Daemon> {
        dial(socket).map(|(_, daemon)| daemon)
    }

    pub fn ask(&self, request: &Request) -> Result<Reply> {
        self.ask_within(request, REPLY_TIME_MAX)
    }

    fn ask_within(&self, request: &Request, limit: Duration) -> Result<Reply> {
        self.hear(&mut self.tell(request)?, Some(limit))
    }

    /// For a request whose answer comes in parts, until `Done`.
    pub fn ask_in_parts(&self, request: &Request, mut take: impl FnMut(Reply) -> Result<()>) -> Result<()> {
        let mut line = self.tell(request)?;
        loop {
            match self.hear(&mut line, None)? {
                Reply::Done => return Ok(()),
                part => take(part)?,
            }
        }
    }

    pub fn report(&self) -> Result<Report> {
        self.report_within(REPLY_TIME_MAX)
    }

    pub fn report_within(&self, limit: Duration) -> Result<Report> {
        let reply = match self.ask_within(&Request::FullStatus, limit) {
            Err(error) if error.is::<TooOld>() => self.ask_within(&Request::Status, limit),
            reply => reply,
        };
        match reply? {
            Reply::Status { status, mountpoint, stopping } => {
                Ok(Report { status: Status { mountpoint: mountpoint.clone(), ..*status }, mountpoint, stopping })
            }
            other => Err(other.unexpected()),
        }
    }

    pub fn await_close(&self, stop: bool) -> Result<Closing> {
        let mut line = self.tell(&Request::AwaitClose { stop })?;
        self.hear(&mut line, Some(REPLY_TIME_MAX))?;
        Ok(Closing(line))
    }

    /// The volume takes no other import until what this gives is dropped.
    pub fn begin_import(&self) -> Result<impl Sized + use<>> {
        let start = Instant::now();
        loop {
            let mut line = self.tell(&Request::Import)?;
            if self.hear(&mut line, Some(REPLY_TIME_MAX))? != Reply::Busy {
                return Ok(line);
            }
            ensure!(start.elapsed() < IMPORT_WAIT, "another import is running on this volume; wait for that one");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn tell(&self, request: &Request) -> Result<Line> {
        let (stream, daemon) = dial(&self.socket).context(GONE)?;
        // Someone else may take the name of a daemon that has gone.
        ensure!((daemon.uid, daemon.pid) == (self.uid, self.pid), GONE);
        let mut line = Line::new(stream);
        line.send(request).context(GONE)?;
        Ok(line)
    }

    fn hear(&self, line: &mut Line, limit: Option<Duration>) -> Result<Reply> {
        match line.receive(REPLY_BYTES_MAX, limit) {
            // Every release gives serde's words for a request that it does not know.
            Ok(Reply::Failed(why)) if why.contains("mount the volume again: unknown variant") => bail!(TooOld),
            Ok(Reply::Failed(why)) => bail!(why),
            Ok(reply) => Ok(reply),
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock => bail!("the daemon (process {}) does not answer; see its log", self.pid),
                ErrorKind::Other => {
                    bail!("cannot read the daemon's answer ({error}); if blrcfs was upgraded, mount the volume again")
                }
                _ => bail!(GONE),
            },
        }
    }
}

impl Closing {
    /// Gives false if the disks are still in use after `limit`.
    pub fn wait(&mut self, limit: Duration) -> Result<bool> {
        match self.0.receive(REPLY_BYTES_MAX, Some(limit)) {
            Ok(Reply::Closed) => Ok(true),
            Ok(Reply::Failed(why)) => bail!(why),
            Ok(other) => Err(other.unexpected()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(_) => bail!(
                "the daemon died before it had finished, so the last few seconds of changes may be lost; see its log"
            ),
        }
    }
}

impl Reply {
    pub fn unexpected(&self) -> anyhow::Error {
        anyhow::anyhow!("the daemon's answer does not fit; mount the volume again")
    }
}

/// The daemons whose volume id and device are wanted. No other socket is contacted.
fn find(wanted: impl Fn(&str, &str) -> bool) -> Result<Vec<Daemon>> {
    let table = std::fs::read("/proc/net/unix").context("cannot read /proc/net/unix")?;
    Ok(sockets_in(&String::from_utf8_lossy(&table), wanted).into_iter().filter_map(Daemon::named).collect())
}

pub fn sockets_in(table: &str, wanted: impl Fn(&str, &str) -> bool) -> Vec<&str> {
    let mut names: Vec<&str> = table
        .lines()
        .filter_map(|line| {
            let name = line.rsplit(' ').next()?.strip_prefix('@')?;
            let mut parts = name.strip_prefix(PREFIX)?.split('/');
            wanted(parts.next()?, parts.next()?).then_some(name)
        })
        .collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn dial(name: &str) -> Option<(UnixStream, Daemon)> {
    // A blocking connect would wait for ever on a listener whose queue is full.
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?);
    connect(stream.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes()).ok()?).ok()?;
    stream.set_nonblocking(false).ok()?;
    let peer = getsockopt(&stream, PeerCredentials).ok()?;
    let device = name.split('/').nth(2)?.to_owned();
    let daemon = Daemon { socket: name.to_owned(), uid: peer.uid(), pid: peer.pid(), device };
    Some((stream, daemon))
}
