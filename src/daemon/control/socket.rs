//! Where control sockets lie: making one, finding them, and clearing away those of dead daemons.
//!
//! A socket is a file named `blrcfs.VOLUME.DEVICE.RANDOM`, so only a process that can see the file reaches the
//! daemon. Root's lie in `/run/blrcfs`. Other users cannot write there, and use `/dev/shm`. Unlike `/run/user` and
//! `/tmp`, that is there without a login, and the status page's sandbox sees it, while containers have their own.
//!
//! Anyone can make any name in `/dev/shm`. The random part keeps a name from being taken first, the folder's sticky
//! bit keeps it from being taken away, and a name counts only for the user who owns the file and listens on it.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{AddressFamily, Shutdown, SockFlag, SockType, UnixAddr, connect, getsockopt, shutdown, socket};
use parking_lot::Mutex;

const ROOTS_FOLDER: &str = "/run/blrcfs";
const SHARED_FOLDER: &str = "/dev/shm";
const LOOK_EVERY_MILLISECONDS: u16 = 500;

/// What a socket's name says of its daemon.
#[derive(Clone, Debug, PartialEq)]
pub struct SocketName {
    pub volume: String,
    /// `major:minor` of its mount.
    pub device: String,
}

impl SocketName {
    pub fn parse(file: &str) -> Option<SocketName> {
        let mut parts = file.strip_prefix("blrcfs.")?.split('.');
        let (volume, device, _random) = (parts.next()?, parts.next()?, parts.next()?);
        Some(SocketName { volume: volume.into(), device: device.into() })
    }

    /// At most 69 bytes, which with either folder is well within the 107 that an address may have.
    fn new_file(&self) -> io::Result<String> {
        let mut random = [0; 8];
        File::open("/dev/urandom")?.read_exact(&mut random)?;
        Ok(format!("blrcfs.{}.{}.{:016x}", self.volume, self.device, u64::from_le_bytes(random)))
    }
}

/// A socket's file, whether or not anything listens on it.
#[derive(Clone, Debug)]
pub struct Address {
    path: PathBuf,
    pub name: SocketName,
    pub owner: u32,
}

impl Address {
    pub fn all() -> impl Iterator<Item = Address> {
        let entries = [ROOTS_FOLDER, SHARED_FOLDER].into_iter().flat_map(fs::read_dir).flatten().flatten();
        entries.filter_map(|entry| Address::at(entry.path()))
    }

    fn at(path: PathBuf) -> Option<Address> {
        let name = SocketName::parse(path.file_name()?.to_str()?)?;
        // A second link may be another user's way to give somebody's socket a false name.
        let about = path.symlink_metadata().ok().filter(|it| it.file_type().is_socket() && it.nlink() == 1)?;
        Some(Address { path, name, owner: about.uid() })
    }

    /// Gives the connection and the listener's process id, which is 0 if our PID namespace does not show it.
    pub fn dial(&self) -> Option<(UnixStream, i32)> {
        // A blocking connect would wait for ever on a listener whose queue is full.
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?);
        connect(stream.as_raw_fd(), &UnixAddr::new(&self.path).ok()?).ok()?;
        stream.set_nonblocking(false).ok()?;
        // The owner may have put a link to another user's socket in its place.
        let peer = getsockopt(&stream, PeerCredentials).ok().filter(|peer| peer.uid() == self.owner)?;
        Some((stream, peer.pid()))
    }

    /// A socket that is still open refuses a datagram for being of the wrong type, and its daemon hears nothing.
    fn is_stale(&self) -> bool {
        let outcome = UnixDatagram::unbound().and_then(|probe| probe.connect(&self.path));
        outcome.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    }
}

/// Removes the sockets that this user's killed daemons have left.
pub fn sweep() {
    let us = nix::unistd::geteuid().as_raw();
    for address in Address::all().filter(|address| address.owner == us && address.is_stale()) {
        // Another sweep may have been quicker.
        let _ = fs::remove_file(address.path);
    }
}

/// The daemon's socket. If its file is removed, as logind does when a user logs out, it makes another.
pub struct Socket {
    name: SocketName,
    /// `None` once it is closed.
    bound: Mutex<Option<BoundSocket>>,
}

struct BoundSocket {
    path: PathBuf,
    listener: Arc<UnixListener>,
}

impl Socket {
    pub fn open(name: SocketName) -> Result<Socket> {
        sweep();
        Ok(Socket { bound: Mutex::new(Some(BoundSocket::new(&name)?)), name })
    }

    pub fn address(&self) -> Option<Address> {
        Address::at(self.bound.lock().as_ref()?.path.clone())
    }

    /// Waits for a connection. `None` once the socket is closed.
    pub fn accept(&self) -> Option<io::Result<UnixStream>> {
        loop {
            let listener = self.listener()?;
            if poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], LOOK_EVERY_MILLISECONDS) == Ok(1) {
                return Some(listener.accept().map(|(peer, _)| peer));
            }
        }
    }

    fn listener(&self) -> Option<Arc<UnixListener>> {
        let mut bound = self.bound.lock();
        let bound = bound.as_mut()?;
        // The old name is known to others by now, and may have been taken.
        let us = nix::unistd::geteuid().as_raw();
        if !bound.path.symlink_metadata().is_ok_and(|about| about.uid() == us) {
            match BoundSocket::new(&self.name) {
                Ok(new) => *bound = new,
                Err(error) => log::debug!("{error}"),
            }
        }
        Some(bound.listener.clone())
    }

    pub fn close(&self) {
        *self.bound.lock() = None;
    }
}

impl BoundSocket {
    fn new(name: &SocketName) -> Result<BoundSocket> {
        // The root of a user namespace cannot write to the machine's /run.
        let as_root = nix::unistd::geteuid().is_root().then(|| {
            make_public_folder(ROOTS_FOLDER)?;
            BoundSocket::in_folder(ROOTS_FOLDER, name)
        });
        let (folder, outcome) = match as_root {
            Some(Err(error)) => (ROOTS_FOLDER, BoundSocket::in_folder(SHARED_FOLDER, name).or(Err(error))),
            Some(bound) => (ROOTS_FOLDER, bound),
            None => (SHARED_FOLDER, BoundSocket::in_folder(SHARED_FOLDER, name)),
        };
        outcome.map_err(|error| anyhow!("cannot make the control socket in {folder}: {error}; make that writable"))
    }

    fn in_folder(folder: &str, name: &SocketName) -> io::Result<BoundSocket> {
        let path = Path::new(folder).join(name.new_file()?);
        let bound = BoundSocket { listener: Arc::new(UnixListener::bind(&path)?), path };
        bound.listener.set_nonblocking(true)?;
        // Anyone may ask for the status, whatever our umask.
        fs::set_permissions(&bound.path, Permissions::from_mode(0o666))?;
        Ok(bound)
    }
}

impl Drop for BoundSocket {
    fn drop(&mut self) {
        // The next sweep takes a file that this leaves.
        let _ = fs::remove_file(&self.path);
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
    }
}

/// One that exists keeps the mode that the administrator gave it.
fn make_public_folder(path: &str) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        made => made.and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o755))),
    }
}
