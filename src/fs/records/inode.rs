//! Inodes, and the records that go with them.

use nix::errno::Errno;
use nix::unistd::{getegid, geteuid};
use serde::{Deserialize, Serialize};

use super::keys::{COUNTERS, FILE_BYTES_MAX, Result, Tag, UNSETTLED, damaged, decode};
use super::numbering::Ino;
use super::ruling::{DirectoryRuling, Ruling, Scope};
use super::snapshot::{TALLY, Tally};
use super::time::Time;
use crate::catalog::{self, Tables, Txn};
use crate::disk::record::{decode_with_tail, encode, encode_with_tail};
use crate::error;
use crate::rules::Rule;
use crate::status::Layout;

/// The flags of `chattr`. The kernel decides who may set them, but leaves their meaning to a FUSE daemon, and they bind
/// root as well. Those that Linux has too take its values. Unknown ones are carried along unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Flags(u32);

bitflags::bitflags! {
    impl Flags: u32 {
        const IMMUTABLE = 0x10;
        const APPEND_ONLY = 0x20;
        /// For backup programs to read.
        const NO_DUMP = 0x40;
        /// Changes nothing, since no read updates the access time.
        const NO_ATIME = 0x80;
        /// `fallocate` has counted on data that the file already had, so compressing that would take back a promise.
        const STAYS_RAW = 1 << 28;
        /// The layout that a directory was given.
        const STRIPED = 1 << 29;
        const WHOLE = 1 << 30;
        const HAS_RESERVATIONS = 1 << 31;
    }
}

impl Flags {
    /// Those that `lsattr` shows and `chattr` sets.
    pub const PUBLIC: Flags = Flags::PROTECTIVE.union(Flags::INHERITED);
    pub(in crate::fs) const INHERITED: Flags = Flags::NO_DUMP.union(Flags::NO_ATIME);
    pub(in crate::fs) const PROTECTIVE: Flags = Flags::IMMUTABLE.union(Flags::APPEND_ONLY);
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
    pub(in crate::fs) parent: Ino,
    pub(in crate::fs) cookie: u64,
    /// Of a directory: how many entries it has, and how many cookies it has given out.
    pub(in crate::fs) entries: u64,
    pub(in crate::fs) cookies_used: u64,
    pub(in crate::fs) xattrs: u32,
    pub(in crate::fs) xattr_bytes: u32,
    /// It is stored as a tail.
    #[serde(skip)]
    pub(in crate::fs) ruling: Ruling,
    /// The stored record has one.
    #[serde(skip)]
    pub(in crate::fs) has_tail: bool,
}

impl Inode {
    /// An inode with no name yet.
    pub(in crate::fs) fn new(ino: Ino, mode: u32, uid: u32, gid: u32, now: Time) -> Inode {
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

    pub(in crate::fs) fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub(in crate::fs) fn decode(ino: Ino, bytes: &[u8]) -> Result<Inode> {
        let (mut inode, ruling): (Inode, Ruling) = decode_with_tail(bytes).ok_or_else(|| damaged("inode"))?;
        (inode.has_tail, inode.ruling) = (ruling != Ruling::default(), ruling);
        let times = [inode.accessed, inode.modified, inode.changed, inode.born];
        let counts = [inode.size, inode.entries, inode.cookies_used];
        let sound = Kind::of(inode.mode).is_some()
            && counts.iter().all(|&count| count <= FILE_BYTES_MAX)
            && inode.stored_bytes <= inode.size
            && times.iter().all(|time| time.is_valid());
        if !sound {
            return Err(damaged("inode"));
        }
        inode.ino = ino;
        inode.parent = if ino.is_snapshot_root() { Ino::SNAPSHOTS } else { ino.beside(inode.parent) };
        if inode.has_tail && !ino.is_live() {
            inode.drop_hidden_names();
        }
        Ok(inode)
    }

    /// Makes it what a snapshot shows.
    fn drop_hidden_names(&mut self) {
        self.links = match self.is_directory() {
            _ if !self.is_covered() => 0,
            false => self.links - self.ruling.hidden_names,
            true if self.ruling.directory.is_sealed() => 2,
            true => self.links,
        };
        self.ruling.hidden_names = 0;
    }

    /// Whether a snapshot would have it.
    pub(in crate::fs) fn is_covered(&self) -> bool {
        match self.is_directory() {
            true => self.links > 0 && (self.ruling.hidden_names == 0 || self.ruling.directory.exceptions() > 0),
            false => self.links > self.ruling.hidden_names,
        }
    }

    /// Two states of an inode with the same time of change have the same contents.
    pub(in crate::fs) fn mark_changed(&mut self, now: Time) {
        self.changed = self.changed.followed_by(now);
    }

    /// The level at which its data is to be compressed, if it is.
    pub fn zstd_level(&self) -> Option<u8> {
        Some(self.ruling.file.zstd_level).filter(|&level| level > 0)
    }

    /// What compression saves of it.
    pub fn saved_bytes(&self) -> u64 {
        self.ruling.file.saved_bytes
    }

    /// Gives `ESTALE` for an inode that has been freed.
    pub(in crate::fs) fn load(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        if ino.is_folder() {
            return folder(tables, ino)?.ok_or(Errno::ESTALE);
        }
        let bytes = tables.get(&ino.key(Tag::Inode, &[]))?;
        let mut inode = Inode::decode(ino, &bytes.ok_or(Errno::ESTALE)?)?;
        if inode.flags.contains(Flags::HAS_RESERVATIONS) {
            inode.reserved_bytes = Reserver::load(tables, ino)?.reserved_bytes;
        }
        Ok(inode)
    }

    pub(in crate::fs) fn load_directory(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        let inode = Inode::load(tables, ino)?;
        inode.is_directory().then_some(inode).ok_or(Errno::ENOTDIR)
    }

    pub(in crate::fs) fn load_file(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        let inode = Inode::load(tables, ino)?;
        match inode.kind() {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Errno::EISDIR),
            _ => Err(Errno::EINVAL),
        }
    }

    /// Only for a new volume and for repairs. Any other change must keep the totals in step, as [`Inode::save`] does.
    pub(in crate::fs) fn save_uncounted(&self, txn: &mut Txn) {
        txn.put(&self.ino.key(Tag::Inode, &[]), encode_with_tail(self, &self.ruling));
    }

    /// Counts a name that it has been given in this scope. A directory that has entries is left for
    /// [`super::scopes::settle`].
    pub(in crate::fs) fn enter(&mut self, txn: &mut Txn, scope: &Scope) {
        self.count_names(scope, 1);
        if self.is_directory() {
            let own = &mut self.ruling.directory;
            let wanted = own.scope_within(self.ino, scope);
            if self.entries == 0 {
                (own.scope, own.next) = (wanted, None);
            } else if own.scope != wanted {
                txn.put(&self.ino.key_in(UNSETTLED), encode(&()));
            }
        }
    }

    pub(in crate::fs) fn count_names(&mut self, scope: &Scope, step: i32) {
        self.ruling.hidden_names = self.ruling.hidden_names.saturating_add_signed(step * i32::from(scope.is_hidden));
        if self.kind() == Kind::File {
            self.ruling.file.count_names(scope, step);
        }
    }

    /// Those that a directory was given.
    pub(in crate::fs) fn rules(&self) -> impl Iterator<Item = Rule> {
        let DirectoryRuling { limit, snapshots, backup, compression, .. } = self.ruling.directory;
        let all = [
            Rule::Limit(limit),
            Rule::Snapshots(snapshots),
            Rule::Backup(backup),
            Rule::Compression(compression),
            Rule::Layout(self.layout()),
        ];
        all.into_iter().filter(|rule| rule.value().is_some())
    }

    pub(in crate::fs) fn layout(&self) -> Option<Layout> {
        let given = [(Flags::WHOLE, Layout::Whole), (Flags::STRIPED, Layout::Striped)];
        given.into_iter().find(|(flag, _)| self.flags.contains(*flag)).map(|(_, layout)| layout)
    }

    pub(in crate::fs) fn give(&mut self, rule: Rule) {
        let own = &mut self.ruling.directory;
        match rule {
            Rule::Limit(bytes) => own.limit = bytes,
            Rule::Snapshots(is_on) => own.snapshots = is_on,
            Rule::Backup(is_on) => own.backup = is_on,
            Rule::Compression(how) => own.compression = how,
            Rule::Layout(layout) => {
                self.flags.set(Flags::WHOLE, layout == Some(Layout::Whole));
                self.flags.set(Flags::STRIPED, layout == Some(Layout::Striped));
            }
        }
    }
}

/// What its flags allow.
impl Inode {
    /// Allows adding to the end of a file, or adding a name to a directory.
    pub fn check_may_append(&self) -> Result<()> {
        if self.flags.contains(Flags::IMMUTABLE) { Err(Errno::EPERM) } else { Ok(()) }
    }

    /// Allows any other change to the inode, to its names or to what it holds.
    pub fn check_may_alter(&self) -> Result<()> {
        if self.flags.intersects(Flags::PROTECTIVE) { Err(Errno::EPERM) } else { Ok(()) }
    }

    pub(in crate::fs) fn check_may_write_at(&self, offset: u64) -> Result<()> {
        if offset >= self.size { self.check_may_append() } else { self.check_may_alter() }
    }
}

/// What a name refers to.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Link {
    pub ino: Ino,
    pub cookie: u64,
}

/// What a file has reserved. The format has its size and stored bytes here too.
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

pub const CONTROL_NAME: &[u8] = b".blrcfs";

/// The directory that is named `.blrcfs` in the root, real or not.
pub fn control(tables: &impl Tables) -> error::Result<Ino> {
    Ok(catalog::load::<Link>(tables, &Ino::ROOT.key(Tag::ByName, CONTROL_NAME))?.map_or(Ino::CONTROL, |link| link.ino))
}

/// Either folder of snapshots, before anything is set on it. It belongs to the user who mounted, who can change that.
pub fn unset(ino: Ino, permissions: u32, now: Time) -> Inode {
    Inode::new(ino, Kind::Directory.bits() | permissions, geteuid().as_raw(), getegid().as_raw(), now)
}

/// The inode of either folder, or `None` before the first snapshot.
fn folder(tables: &impl Tables, ino: Ino) -> error::Result<Option<Inode>> {
    let Some(tally) = catalog::load::<Tally>(tables, TALLY)? else { return Ok(None) };
    let mut inode = unset(ino, 0o555, tally.changed);
    if let Some(bytes) = tables.get(&ino.key(Tag::Inode, &[]))? {
        let set = Inode::decode(ino, &bytes).ok().filter(Inode::is_directory).ok_or_else(catalog::corrupt)?;
        (inode.mode, inode.uid, inode.gid) = (set.mode, set.uid, set.gid);
        (inode.xattrs, inode.xattr_bytes, inode.changed) =
            (set.xattrs, set.xattr_bytes, set.changed.max(tally.changed));
    }
    (inode.parent, inode.entries, inode.cookies_used) = match ino {
        Ino::CONTROL => (Ino::ROOT, 1, 1),
        _ => (control(tables)?, tally.count.into(), tally.last_epoch.0),
    };
    inode.links = (inode.entries as u32).saturating_add(2);
    Ok(Some(inode))
}
