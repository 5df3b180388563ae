//! A small volume that has every kind of record, and what is done with a spoilt copy of it.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use super::memory::{Image, Machine};
use crate::code::Code;
use crate::disk::Host;
use crate::fs::{self, Allocate, Changes, Detail, Epoch, Fs, Ino, Kind, NewFile, Origin, Privileges, Rename, SetXattr};
use crate::options::Options;
use crate::rules::{Compression, Rule};
use crate::schedule::Schedule;
use crate::status::Layout;
use crate::volume::{Chore, DiskName, Volume};

const ORIGIN: Origin = Origin::Call(Privileges::Keep);
const CHORES: [Chore; 7] =
    [Chore::Probe, Chore::Discover, Chore::Repair, Chore::Work, Chore::Commit, Chore::Schedule, Chore::Cache];
const ROUNDS_MAX: usize = 20;
/// Hostile directories can hold each other.
const ENTRIES_MAX: usize = 40;

/// The one file that no step changes, with its length.
pub const KEPT: (&[u8], usize) = (b"kept", 40_000);
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

pub fn dirs() -> Vec<PathBuf> {
    (0..4).map(|disk| format!("/disk{disk}").into()).collect()
}

pub fn options() -> Options {
    Options {
        cache_bytes: Options::CACHE_BYTES_MIN,
        catalog_cache: Some("/cache".into()),
        snapshots: Schedule::parse("2 hourly").expect("a schedule"),
        ..Options::default()
    }
}

pub fn host_on(image: Image) -> (Machine, Arc<dyn Host>) {
    let machine = Machine(Arc::new(image.into()));
    (machine.clone(), Arc::new(machine))
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// With a named user, in Linux's format.
pub fn acl() -> Vec<u8> {
    let entries = [(1, 7), (2, 7), (4, 1), (16, 5), (32, 0)].map(|(tag, rights)| [tag, 0, rights, 0, 9, 0, 0, 0]);
    [&[2, 0, 0, 0], entries.as_flattened()].concat()
}

pub fn make(fs: &Fs, parent: Ino, name: &[u8], kind: Kind) -> fs::Result<Ino> {
    let new = NewFile { mode: kind.bits() | 0o755, target: b"kept", ..NewFile::default() };
    let ino = fs.names.create(parent, name, &new)?.ino;
    fs.orphans.forget(ino, 1);
    Ok(ino)
}

/// Does chores until none has more to do, or for a bounded time.
pub fn do_chores(volume: &Volume, host: &dyn Host) {
    for _ in 0..ROUNDS_MAX {
        host.sleep(Duration::from_secs(3));
        if !CHORES.map(|chore| volume.do_chore(chore).is_zero()).contains(&true) {
            break;
        }
    }
}

/// Its disks as a crash left them: one is stale, a recode is under way, and some changes are only in the journal.
pub fn image() -> Image {
    static IMAGE: LazyLock<Image> = LazyLock::new(|| build().expect("the specimen"));
    IMAGE.clone()
}

fn build() -> anyhow::Result<Image> {
    let (machine, host) = host_on(Image::default());
    dirs().iter().try_for_each(|dir| host.make_private(dir))?;
    Volume::create(&host, &dirs(), Code::parse("parity:n=3")?, (0, 0), None)?;
    let volume = Volume::open(&host, &dirs(), options())?;
    let fs = volume.fs();
    let put = |parent, name: &[u8], len| {
        let file = make(fs, parent, name, Kind::File)?;
        fs.writer.write(file, 0, &noise(len), ORIGIN).map(|_| file)
    };
    let kept = put(Ino::ROOT, KEPT.0, KEPT.1)?;
    let folder = make(fs, Ino::ROOT, b"folder", Kind::Directory)?;
    fs.attributes.set_xattr(folder, DEFAULT_ACL, &acl(), SetXattr::default())?;
    volume.upkeep.set_rules(folder, &[Rule::Layout(Some(Layout::Whole))])?;
    let whole = put(folder, b"whole", 9000)?;
    make(fs, folder, b"link", Kind::Symlink)?;
    let copy = put(Ino::ROOT, b"copy", 10)?;
    fs.writer.copy_range((kept, 10), (copy, 5000), 9000, Privileges::Keep)?;
    fs.names.link(copy, folder, b"again")?;
    let capped = make(fs, Ino::ROOT, b"capped", Kind::Directory)?;
    volume.upkeep.set_rules(capped, &[Rule::Limit(Some(1 << 20)), Rule::Compression(Some(Compression::On))])?;
    let text = make(fs, capped, b"text", Kind::File)?;
    fs.writer.write(text, 0, &noise(50).repeat(400), ORIGIN)?;
    fs.writer.write(text, 900, b"a cut", ORIGIN)?;
    let hidden = make(fs, capped, b"hidden", Kind::Directory)?;
    fs.names.link(text, hidden, b"linked")?;
    volume.upkeep.set_rules(hidden, &[Rule::Snapshots(Some(false))])?;
    volume.upkeep.set_rules(make(fs, hidden, b"shown", Kind::Directory)?, &[Rule::Snapshots(Some(true))])?;
    volume.snapshots.create(Some(b"first"))?;
    fs.writer.write(whole, 100, b"changed", ORIGIN)?;
    fs.writer.allocate(copy, (20_000, 5000), Allocate { reserve: true, ..Allocate::default() }, Privileges::Keep)?;
    fs.names.create_unnamed(Ino::ROOT, &NewFile { mode: Kind::File.bits(), ..NewFile::default() })?;
    for drive in volume.drives.spinning_drives().iter().take(1) {
        volume.drives.note_smart(drive, &crate::daemon::smart::parse(0, br#"{"scsi_grown_defect_list": 1}"#));
    }
    do_chores(&volume, &*host);

    let pulled = machine.0.lock().dirs.remove_entry(&dirs()[1]);
    put(Ino::ROOT, b"missed", 5000)?;
    volume.commit()?;
    machine.0.lock().dirs.extend(pulled);
    host.sleep(Duration::from_secs(5));
    volume.do_chore(Chore::Discover);
    volume.upkeep.recode(Code::parse("vector:n=4,k=2,d=3")?)?;
    put(Ino::ROOT, b"vector", 20_000)?;
    volume.commit()?;
    fs.names.unlink(Ino::ROOT, b"missed")?;
    put(Ino::ROOT, b"small", 5)?;
    volume.sync()?;
    Ok(machine.0.lock().clone())
}

/// Mounts it, reads and changes all that it has, and runs its jobs. Returns whether it mounted.
pub fn exercise(image: Image) -> bool {
    let (_, host) = host_on(image);
    let Ok(volume) = Volume::open(&host, &dirs(), options()) else { return false };
    let fs = volume.fs();
    let mut entries = vec![(Ino::ROOT, Vec::new(), Ino::ROOT), (Ino::ROOT, Vec::new(), Ino::SNAPSHOTS)];
    let mut next = 0;
    while let Some(&(_, _, ino)) = entries.get(next).filter(|_| next < ENTRIES_MAX) {
        read(fs, ino);
        let listed = fs.files.list(ino, 0, ENTRIES_MAX).unwrap_or_default().into_iter();
        entries.extend(listed.filter(|it| !it.name.starts_with(b".")).map(|it| (ino, it.name, it.ino)));
        next += 1;
    }
    let _ = (
        volume.status(),
        volume.snapshots.list(),
        fs.snapshots.diff([Epoch(1), Epoch::NOW], Detail::Paths, &mut |_| Ok(())),
    );
    for (parent, name, ino) in entries.iter().take(ENTRIES_MAX) {
        if fs.names.lookup(*parent, name).is_ok() && ino.is_live() && name != KEPT.0 {
            change(fs, *ino);
        }
    }
    if let Ok(folder) = fs.names.lookup(Ino::ROOT, b"folder") {
        let _ = fs.names.rename((Ino::ROOT, b"small"), (folder.ino, b"again"), Rename::Replace);
    }
    let _ = fs.names.rename((Ino::ROOT, b"folder"), (entries[entries.len() - 1].0, b"moved"), Rename::Replace);
    let _ = volume.upkeep.set_rules(Ino::ROOT, &[Rule::Limit(Some(1 << 30)), Rule::Snapshots(Some(false))]);
    let _ = (fs.names.unlink(Ino::ROOT, b"copy"), volume.sync());
    fs.orphans.forget_all();
    let _ = (volume.snapshots.delete(&"first".into()), volume.upkeep.defrag(Ino::ROOT), volume.upkeep.scrub());
    do_chores(&volume, &*host);
    let _ = (volume.status(), volume.upkeep.remove(&DiskName::Index(0)), volume.close());
    true
}

fn read(fs: &Fs, ino: Ino) {
    let times = |inode: fs::Inode| [inode.accessed, inode.modified, inode.changed, inode.born].map(SystemTime::from);
    let _ = (
        fs.files.attributes(ino).map(times),
        fs.reader.read(ino, 0, &mut [0; KEPT.1]),
        fs.files.read_link(ino),
        fs.files.describe(ino),
    );
    let _ = (fs.reader.seek_data(ino, 11), fs.reader.seek_hole(ino, 0));
    let _ = (
        fs.defragmenter.whereabouts(ino),
        fs.layouts.of(ino),
        fs.rules.of(ino),
        fs.rules.quota(ino),
        fs.files.unprovided(ino, 0..1 << 16),
        fs.snapshots.is_same(ino, ino.live()),
    );
    fs.files.xattr_names(ino).into_iter().flatten().for_each(|name| _ = fs.files.xattr(ino, &name));
}

fn change(fs: &Fs, ino: Ino) {
    let zero = Allocate { punch: true, reserve: true, keep_size: false };
    let _ =
        (fs.writer.write(ino, 5, b"new", ORIGIN), fs.writer.copy_range((ino, 0), (ino, 21_000), 30, Privileges::Keep));
    let _ = (fs.writer.allocate(ino, (6000, 20), zero, Privileges::Keep), make(fs, ino, b"new", Kind::Directory));
    let _ = fs.attributes.set(ino, &Changes { permissions: Some(0o600), ..Changes::default() });
    let _ = fs.attributes.set(ino, &Changes { size: Some(7000), ..Changes::default() });
}
