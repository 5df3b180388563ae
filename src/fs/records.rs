//! The keys and values that the filesystem keeps in the catalog; see `docs/format-files.md`.
//!
//! Everything about one inode shares a key prefix. A value is a version byte and then postcard.
//! Decoding checks whatever later arithmetic relies on, and damaged bytes give `EIO`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::{Flags, Result};
use crate::catalog::{Tables, Txn};
use crate::disk::record;
pub use crate::disk::record::encode;
use crate::error::Error;

pub const FILE_BYTES_MAX: u64 = i64::MAX as u64;
/// Cookies 1 and 2 stand for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;

/// The range of keys that belong to inodes.
pub const INODES: [&[u8]; 2] = [b"i", b"j"];
/// The range of keys that list inodes with no name.
pub const ORPHANS: [&[u8]; 2] = [b"o", b"p"];
/// The range of keys that list files with reservations.
pub const RESERVERS: [&[u8]; 2] = [b"r", b"s"];
/// The range of keys that list where the mover has work.
pub const MARKS: [&[u8]; 2] = [b"q", b"r"];
/// The range of keys that hold what has been set on `.blrcfs` and `.blrcfs/snapshots`.
pub const FOLDERS: [&[u8]; 2] = [b"z", b"{"];
pub const COUNTERS: &[u8] = b"n";

/// An inode number. None is ever used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

/// The part of a key that says which of an inode's records it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    Inode = 0,
    Target = 1,
    Xattr = 2,
    Extent = 3,
    ByName = 4,
    ByCookie = 5,
    Reservation = 6,
}

impl Ino {
    pub const ROOT: Ino = Ino(1);

    /// The folders' records lie apart, since nothing that goes through all files should meet them.
    fn range(self, tag: Tag) -> &'static [u8] {
        if self.is_folder() && matches!(tag, Tag::Inode | Tag::Xattr) { FOLDERS[0] } else { INODES[0] }
    }

    pub(super) fn key(self, tag: Tag, suffix: &[u8]) -> Vec<u8> {
        [self.range(tag), &self.0.to_be_bytes(), &[tag as u8], suffix].concat()
    }

    pub(super) fn key_at(self, tag: Tag, number: u64) -> Vec<u8> {
        self.key(tag, &number.to_be_bytes())
    }

    /// The first key after all those with this tag.
    pub(super) fn key_after(self, tag: Tag) -> Vec<u8> {
        [self.range(tag), &self.0.to_be_bytes(), &[tag as u8 + 1]].concat()
    }

    pub(super) fn orphan_key(self) -> Vec<u8> {
        [ORPHANS[0], &self.0.to_be_bytes()].concat()
    }

    pub(super) fn reserver_key(self) -> Vec<u8> {
        [RESERVERS[0], &self.0.to_be_bytes()].concat()
    }
}

/// The inode and suffix of a key in [`INODES`], if it has this tag.
pub fn split_key(key: &[u8], tag: Tag) -> Option<(Ino, &[u8])> {
    let (ino, rest) = key.strip_prefix(INODES[0])?.split_first_chunk()?;
    let suffix = rest.strip_prefix(&[tag as u8])?;
    Some((Ino(u64::from_be_bytes(*ino)), suffix))
}

/// The big-endian number that follows `prefix_bytes` of a key.
pub fn number_after(key: &[u8], prefix_bytes: usize) -> Result<u64> {
    let bytes = key.get(prefix_bytes..).and_then(|end| end.try_into().ok());
    bytes.map(u64::from_be_bytes).ok_or_else(|| damaged("key"))
}

/// The length of an inode's key before its suffix.
pub const PREFIX_BYTES: usize = 10;

/// The least key that is greater than `key`, from which a scan goes on.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Shows `visit` every record in `range`. It may change those that it has passed.
pub fn each_record<E: From<Error>>(
    txn: &mut Txn,
    range: [&[u8]; 2],
    mut visit: impl FnMut(&mut Txn, &[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    const RECORDS_AT_ONCE: usize = 1024;
    let mut from = range[0].to_vec();
    loop {
        let page = txn.scan(&from, range[1], RECORDS_AT_ONCE)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        from = successor(last);
        page.iter().try_for_each(|(key, value)| visit(txn, key, value))?;
    }
}

pub fn damaged(what: &str) -> Errno {
    log::error!("the catalog holds a damaged {what}; restore the affected files from a backup");
    Errno::EIO
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    record::decode(bytes).ok_or_else(|| damaged("record"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fifo = 0o01,
    CharDevice = 0o02,
    Directory = 0o04,
    BlockDevice = 0o06,
    File = 0o10,
    Symlink = 0o12,
    Socket = 0o14,
}

impl Kind {
    pub fn of(mode: u32) -> Option<Kind> {
        use Kind::*;
        [File, Directory, Symlink, Fifo, CharDevice, BlockDevice, Socket]
            .into_iter()
            .find(|&kind| kind as u32 == mode >> 12)
    }

    /// This kind as part of a mode.
    pub const fn bits(self) -> u32 {
        (self as u32) << 12
    }
}

/// As in a `timespec`, the nanoseconds count forwards even before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    seconds: i64,
    nanos: u32,
}

const NANOS_PER_SECOND: u32 = 1_000_000_000;

impl Time {
    /// Since 1970.
    pub fn seconds(self) -> i64 {
        self.seconds
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = match time.seconds {
            0.. => UNIX_EPOCH + whole,
            _ => UNIX_EPOCH - whole,
        };
        second + Duration::from_nanos(time.nanos.into())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    #[serde(skip)]
    pub ino: Ino,
    pub flags: Flags,
    /// The kind and the permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// No extent reaches past this.
    pub size: u64,
    /// The sum of the extents' lengths.
    pub stored_bytes: u64,
    /// The sum of the reservations' lengths, which is stored in its [`Reserver`] record.
    #[serde(skip)]
    pub reserved_bytes: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// With `cookie`, one of the inode's names. Only a file that has had several can be wrong.
    pub(super) parent: Ino,
    pub(super) cookie: u64,
    /// Of a directory: how many entries it has, and how many cookies it has given out.
    pub(super) entries: u64,
    pub(super) cookies_used: u64,
    pub(super) xattrs: u32,
    pub(super) xattr_bytes: u32,
}

impl Inode {
    /// An inode with no name yet.
    pub(super) fn new(ino: Ino, mode: u32, uid: u32, gid: u32, now: Time) -> Inode {
        let is_directory = Kind::of(mode) == Some(Kind::Directory);
        Inode {
            ino,
            mode,
            uid,
            gid,
            // Some programs size a buffer by this, and expect what ext4 says.
            size: if is_directory { 4096 } else { 0 },
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            ..Inode::default()
        }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.mode).expect("checked when the inode was made or decoded")
    }

    pub(super) fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub(super) fn decode(ino: Ino, bytes: &[u8]) -> Result<Inode> {
        let inode: Inode = decode(bytes)?;
        let times = [inode.accessed, inode.modified, inode.changed, inode.born];
        let counts = [inode.size, inode.entries, inode.cookies_used];
        let sound = Kind::of(inode.mode).is_some()
            && counts.iter().all(|&count| count <= FILE_BYTES_MAX)
            && inode.stored_bytes <= inode.size
            && times.iter().all(|time| time.nanos < NANOS_PER_SECOND);
        match sound {
            true if ino.is_snapshot_root() => Ok(Inode { ino, parent: Ino::SNAPSHOTS, ..inode }),
            true => Ok(Inode { ino, parent: ino.beside(inode.parent), ..inode }),
            false => Err(damaged("inode")),
        }
    }

    /// Gives `ESTALE` for an inode that has been freed.
    pub(super) fn load(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        if ino.is_folder() {
            return super::snapshots::folder(tables, ino)?.ok_or(Errno::ESTALE);
        }
        let bytes = tables.get(&ino.key(Tag::Inode, &[]))?;
        let mut inode = Inode::decode(ino, &bytes.ok_or(Errno::ESTALE)?)?;
        if inode.flags.contains(Flags::HAS_RESERVATIONS) {
            inode.reserved_bytes = Reserver::load(tables, ino)?.reserved_bytes;
        }
        Ok(inode)
    }

    pub(super) fn load_directory(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        let inode = Inode::load(tables, ino)?;
        inode.is_directory().then_some(inode).ok_or(Errno::ENOTDIR)
    }

    pub(super) fn load_file(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        let inode = Inode::load(tables, ino)?;
        match inode.kind() {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Errno::EISDIR),
            _ => Err(Errno::EINVAL),
        }
    }

    pub(super) fn save(&self, txn: &mut Txn) {
        txn.put(&self.ino.key(Tag::Inode, &[]), encode(self));
    }
}

/// What a file has reserved, and how the file stood when that was last brought up to date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reserver {
    pub reserved_bytes: u64,
    pub size: u64,
    pub stored_bytes: u64,
}

impl Reserver {
    pub fn of(file: &Inode) -> Reserver {
        Reserver { reserved_bytes: file.reserved_bytes, size: file.size, stored_bytes: file.stored_bytes }
    }

    pub fn load(tables: &impl Tables, ino: Ino) -> Result<Reserver> {
        match tables.get(&ino.reserver_key())?.map(|bytes| decode(&bytes)).transpose()? {
            Some(Reserver { reserved_bytes, .. }) if reserved_bytes > FILE_BYTES_MAX => Err(damaged("reservation")),
            found => Ok(found.unwrap_or_default()),
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct InodeCounters {
    /// No higher number has been given out.
    pub last_ino: Ino,
    pub inodes: u64,
}

impl InodeCounters {
    pub fn load(tables: &impl Tables) -> Result<InodeCounters> {
        decode(&tables.get(COUNTERS)?.unwrap_or_default())
    }

    pub fn save(&self, txn: &mut Txn) {
        txn.put(COUNTERS, encode(self));
    }
}
