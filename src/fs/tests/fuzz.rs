//! Damaged records give errors, and never a panic or an endless loop.

use std::time::SystemTime;

use super::*;

fn mangle(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..=bytes.len());
    let next = (at + 1).min(bytes.len());
    match rng.u8(..8) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, rng.u8(..)),
        // The largest numbers that a field can hold, and nearly so.
        2..5 => {
            let huge = [u64::MAX, i64::MAX as u64, u32::MAX.into()][rng.usize(..3)];
            let huge = postcard::to_stdvec(&(huge - rng.u64(..3))).unwrap();
            bytes.splice(at..next, huge);
        }
        _ => drop(bytes.splice(at..next, [rng.u8(..) >> rng.u8(..8)])),
    }
}

/// Runs most operations, and returns how many reported damage.
fn exercise(rig: &Rig, [dir, file, link]: [Ino; 3]) -> usize {
    let punch = Allocate { punch: true, reserve: false, keep_size: false };
    let chmod = Changes { permissions: Some(0o600), ..Changes::default() };
    let times = |inode: Inode| [inode.accessed, inode.born].map(SystemTime::from);
    let errors = [
        rig.names.lookup(dir, b"file").map(times).err(),
        rig.names.list_and_hold(dir, 0, 9, |_, _| true).err(),
        rig.files.read_link(link).err(),
        rig.reader.read(file, 0, &mut [0; 64]).err(),
        rig.reader.seek_hole(file, 0).err(),
        rig.files.xattr_names(file).err(),
        rig.attributes.set(file, &chmod).err(),
        rig.writer.write(file, 1, b"overwrite", Origin::Call(Privileges::DropAll)).err(),
        rig.writer.copy_range((file, 0), (file, 50), 30, KEEP).err(),
        rig.writer.allocate(file, (3, 20), punch, KEEP).err(),
        rig.resize(file, 2).err(),
        rig.names.create(dir, b"new", &new(Kind::Directory)).err(),
        rig.names.link(file, dir, b"again").err(),
        (rig.names.rename((dir, b"file"), (dir, b"link"), Rename::Replace)).err(),
        rig.names.unlink(dir, b"link").err(),
        rig.names.unlink(dir, b"again").err(),
    ];
    rig.orphans.forget_all();
    let errors = errors.into_iter().chain([rig.orphans.reap().err()]);
    errors.filter(|&errno| errno == Some(Errno::EIO)).count()
}

#[test]
fn operations_survive_any_damaged_record() {
    let mut noticed = 0;
    let mut rig = Rig::new();
    let acl = names::acl_of(&[(1, 7), (2, 7), (4, 1), (16, 5), (32, 0)]);
    for seed in 0..2000 {
        println!("seed {seed}");
        if seed % 100 == 99 {
            rig = Rig::new();
        }
        let mut rng = fastrand::Rng::with_seed(seed);
        let dir = rig.make(ROOT, &seed.to_string(), Kind::Directory);
        (rig.attributes.set_xattr(dir, xattr::DEFAULT_ACL, &acl, SetXattr::default())).unwrap();
        let file = rig.make(dir, "file", Kind::File);
        let link = rig.make(dir, "link", Kind::Symlink);
        for offset in [0, 8, 20] {
            rig.writer.write(file, offset, b"data", Origin::Call(KEEP)).unwrap();
        }
        let damage = |txn: &mut Txn| -> Result<()> {
            let mut records = txn.scan(&dir.key(Tag::Inode, &[]), INODES[1], 99)?;
            let (key, mut value) = records.swap_remove(rng.usize(..records.len()));
            (0..rng.u8(1..3)).for_each(|_| mangle(&mut rng, &mut value));
            txn.put(&key, value);
            Ok(())
        };
        rig.files.catalog.change(Need::Records, damage).unwrap();
        noticed += usize::from(exercise(&rig, [dir, file, link]) > 0);
    }
    assert!(noticed > 1000, "only {noticed} were noticed");
}

#[test]
fn the_bytes_of_records_are_those_of_the_format_page() {
    let mut inode = Inode::new(Ino(2), 0o100644, 1000, 100, Time::default());
    (inode.links, inode.size, inode.parent, inode.cookie) = (1, 300, ROOT, 3);
    let head = [1, 0, 0xa4, 0x83, 2, 0xe8, 7, 100, 1, 0, 0xac, 2, 0];
    let wanted = [&head[..], &[0; 8], &[1, 3, 0, 0, 0, 0]].concat();
    assert_eq!(encode(&inode), wanted);
    let key = b"i\0\0\0\0\0\0\0\x02\x03\0\0\0\0\0\0\x01\0";
    assert_eq!(Ino(2).key_at(Tag::Extent, 256), key);
    let extent = Extent::decode(key, &[1, 7, 9]).unwrap();
    assert_eq!((extent.offset, extent.addresses()), (256, 7..16));
    assert_eq!(Extent::decode(key, &[2, 7, 9]), Err(Errno::EIO));
}
