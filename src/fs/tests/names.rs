use super::*;

#[test]
fn random_changes_of_names_keep_the_tree_sound() {
    let mut done = [0; 5];
    for seed in 0..20 {
        let (rig, mut rng) = (Rig::new(), fastrand::Rng::with_seed(seed));
        for _ in 0..400 {
            let mut pick = || {
                let mut place = (ROOT, [b'a' + rng.u8(..3)]);
                while let Ok(found) = rig.names.lookup(place.0, &place.1) {
                    rig.orphans.forget(found.ino, 1);
                    if !found.is_directory() || rng.u8(..3) == 0 {
                        return (place, Some(found.ino));
                    }
                    place = (found.ino, [b'a' + rng.u8(..3)]);
                }
                (place, None)
            };
            let (((parent, name), found), ((to, new_name), _)) = (pick(), pick());
            let kinds = [Kind::Directory, Kind::Directory, Kind::File, Kind::Symlink];
            let ways = [Rename::Replace, Rename::NoReplace, Rename::Exchange];
            let let_go = |inode: Inode| rig.orphans.forget(inode.ino, 1);
            let action = rng.usize(..done.len());
            let outcome = match action {
                0 => (rig.names.create(parent, &name, &new(kinds[rng.usize(..4)]))).map(let_go),
                1 => rig.names.link(found.unwrap_or(ROOT), to, &new_name).map(let_go),
                2 if rng.bool() => rig.names.unlink(parent, &name),
                2 => rig.names.remove_directory(parent, &name),
                _ => rig.names.rename((parent, &name), (to, &new_name), ways[rng.usize(..3)]),
            };
            assert!(!matches!(outcome, Err(Errno::EIO | Errno::ESTALE)), "seed {seed}");
            done[action] += usize::from(outcome.is_ok());
        }
        println!("seed {seed}");
        rig.check();

        let (mut reached, mut left) = (std::collections::BTreeSet::new(), vec![ROOT]);
        while let Some(ino) = left.pop() {
            reached.insert(ino);
            let entries = rig.files.list(ino, 2, 9).unwrap_or_default();
            left.extend(entries.iter().map(|entry| entry.ino));
        }
        assert_eq!(reached.len() as u64, rig.inodes(), "seed {seed}");
    }
    assert!(done.iter().all(|&count| count > 50), "{done:?}");
}

#[test]
fn rename_refuses_what_posix_refuses() {
    let rig = Rig::new();
    let full = rig.make(ROOT, "full", Kind::Directory);
    let inner = rig.make(full, "inner", Kind::Directory);
    rig.make(ROOT, "empty", Kind::Directory);
    rig.make(inner, "leaf", Kind::File);
    let file = rig.make(ROOT, "file", Kind::File);
    for (from, to, how, errno) in [
        ((ROOT, "full"), (inner, "x"), Rename::Replace, Errno::EINVAL),
        ((inner, "leaf"), (ROOT, "full"), Rename::Exchange, Errno::EINVAL),
        ((ROOT, "empty"), (ROOT, "full"), Rename::Replace, Errno::ENOTEMPTY),
        ((ROOT, "empty"), (ROOT, "file"), Rename::Replace, Errno::ENOTDIR),
        ((ROOT, "file"), (ROOT, "empty"), Rename::Replace, Errno::EISDIR),
        ((ROOT, "file"), (inner, "leaf"), Rename::NoReplace, Errno::EEXIST),
        ((ROOT, "file"), (ROOT, "x"), Rename::Exchange, Errno::ENOENT),
        ((ROOT, "file"), (file, "x"), Rename::Replace, Errno::ENOTDIR),
        ((ROOT, "file"), (ROOT, "a/b"), Rename::Replace, Errno::EINVAL),
    ] {
        let outcome = rig.names.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), how);
        assert_eq!(outcome, Err(errno), "{from:?} to {to:?}");
    }
    rig.names.link(file, ROOT, b"same").unwrap();
    let outcome = rig.names.rename((ROOT, b"file"), (ROOT, b"same"), Rename::Replace);
    assert_eq!(outcome, Ok(()));
    assert_eq!(rig.names(ROOT), ["full", "empty", "file", "same"]);
    rig.check();
}

#[test]
fn a_listing_keeps_its_place_through_renames_and_deletions() {
    let rig = Rig::new();
    for name in ["d", "c", "b", "a"] {
        rig.make(ROOT, name, Kind::File);
    }
    let start = rig.files.list(ROOT, 0, 4).unwrap();
    assert_eq!([&start[1].name[..], &start[3].name], [&b".."[..], b"c"]);
    rig.names.unlink(ROOT, b"c").unwrap();
    for (from, to) in [(b"d", b"z"), (b"b", b"a")] {
        rig.names.rename((ROOT, from), (ROOT, to), Rename::Replace).unwrap();
    }
    let rest = rig.files.list(ROOT, start[3].cookie, 9).unwrap();
    assert_eq!((rest.len(), rest[0].cookie), (1, start[3].cookie + 2));
    assert_eq!(rig.names(ROOT), ["z", "a"]);
    assert_eq!(rig.files.list(ROOT, u64::MAX, 9), Ok(Vec::new()));

    let accept = |entry: &DirEntry, _: &Inode| entry.name != b"a";
    rig.names.list_and_hold(ROOT, 0, 9, accept).unwrap();
    for name in [b"z", b"a"] {
        rig.names.unlink(ROOT, name).unwrap();
    }
    assert_eq!(rig.inodes(), 2, "only the accepted entry is held");
    rig.check();
}

#[test]
fn attributes_are_limited_and_freed_with_their_file() {
    let rig = Rig::new();
    let file = rig.make(ROOT, "file", Kind::File);
    let set = |number: usize, bytes| {
        let name = format!("user.{number:0250}");
        rig.attributes.set_xattr(file, name.as_bytes(), &vec![1; bytes], SetXattr::default())
    };
    assert_eq!(set(0, 65537), Err(Errno::E2BIG));
    (0..4).for_each(|number| set(number, 65536).unwrap());
    assert_eq!(set(4, 1), Err(Errno::ENOSPC));
    (0..256).for_each(|number| set(number, 1).unwrap());
    assert_eq!(set(256, 0), Err(Errno::ENOSPC));
    assert_eq!(rig.files.xattr_names(file).unwrap().len(), 256);
    rig.check();
    rig.names.unlink(ROOT, b"file").unwrap();
    rig.check();
}

/// An ACL with these tags and permissions.
pub fn acl_of(entries: &[(u8, u8)]) -> Vec<u8> {
    let entries = entries.iter().map(|&(tag, bits)| [tag, 0, bits, 0, 9, 0, 0, 0]);
    [2, 0, 0, 0].into_iter().chain(entries.flatten()).collect()
}

#[test]
fn an_acl_is_stored_only_if_it_is_valid_and_says_more_than_the_mode() {
    let rig = Rig::new();
    let file = rig.make(ROOT, "file", Kind::File);
    let set = |name, acl: &[_]| rig.attributes.set_xattr(file, name, &acl_of(acl), SetXattr::default());
    let rich = [(1, 7), (2, 7), (4, 1), (16, 5), (32, 0)];
    assert_eq!(set(xattr::DEFAULT_ACL, &rich), Err(Errno::EACCES));
    assert_eq!(set(xattr::ACCESS_ACL, &rich), Ok(()));
    assert_eq!(rig.files.attributes(file).unwrap().mode & 0o777, 0o750);
    for bad in [
        &[(1, 7), (2, 7), (4, 1), (32, 0)][..],
        &[(4, 1), (1, 7), (32, 0)],
        &[(1, 8), (4, 1), (32, 0)],
        &[(1, 7), (16, 1), (32, 0)],
    ] {
        assert_eq!(set(xattr::ACCESS_ACL, bad), Err(Errno::EINVAL), "{bad:?}");
    }
    assert_eq!(set(xattr::ACCESS_ACL, &[(1, 6), (4, 4), (32, 1)]), Ok(()));
    assert_eq!(rig.files.attributes(file).unwrap().mode & 0o777, 0o641);
    assert_eq!(rig.files.xattr(file, xattr::ACCESS_ACL), Err(Errno::ENODATA));
    rig.check();
}
