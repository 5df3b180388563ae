use super::*;
use crate::fs::extents::BATCH_EXTENTS;

const PUNCH: Allocate = Allocate { punch: true, keep_size: true };

/// A file in which every other byte is a hole.
fn comb(rig: &Rig, name: &str, teeth: usize) -> Ino {
    let file = rig.make(ROOT, name, Kind::File);
    for tooth in 0..teeth as u64 {
        rig.write(file, 2 * tooth, b"x", KEEP).unwrap();
    }
    file
}

#[test]
fn random_edits_match_a_model() {
    for seed in 0..20 {
        let (rig, mut rng) = (Rig::new(), fastrand::Rng::with_seed(seed));
        let files = ["a", "b"].map(|name| rig.make(ROOT, name, Kind::File));
        // `None` is a hole.
        let mut models: [Vec<Option<u8>>; 2] = Default::default();
        for step in 0..200 {
            let (this, other) = (rng.usize(..2), rng.usize(..2));
            let (file, at, length) = (files[this], rng.usize(..900), rng.usize(1..200));
            let mut lay = Vec::new();
            match rng.u8(..8) {
                0 => {
                    rig.resize(file, at as u64).unwrap();
                    models[this].resize(at, None);
                }
                1 => {
                    let span = (at as u64, length as u64);
                    rig.allocate(file, span, PUNCH, KEEP).unwrap();
                    lay = vec![None; length.min(models[this].len().saturating_sub(at))];
                }
                2 | 3 => {
                    let from = rng.usize(..900);
                    lay.extend(models[other].iter().skip(from).take(length));
                    let (source, target) = ((files[other], from as u64), (file, at as u64));
                    let copied = rig.copy_range(source, target, length as u64, KEEP);
                    if this == other && from.abs_diff(at) < lay.len() {
                        assert_eq!(copied, Err(Errno::EINVAL), "seed {seed}");
                        continue;
                    }
                    assert_eq!(copied, Ok(lay.len() as u64), "seed {seed}");
                }
                _ => {
                    let bytes = Vec::from_iter((0..length).map(|_| rng.u8(..)));
                    assert_eq!(rig.write(file, at as u64, &bytes, KEEP), Ok(length));
                    lay.extend(bytes.into_iter().map(Some));
                }
            }
            let model = &mut models[this];
            if !lay.is_empty() {
                model.resize(model.len().max(at + lay.len()), None);
                model[at..at + lay.len()].copy_from_slice(&lay);
            }
            if rng.u8(..50) == 0 {
                rig.catalog.commit().unwrap();
            }
            let wanted = Vec::from_iter(model.iter().map(|byte| byte.unwrap_or(0)));
            assert_eq!(rig.contents(file), wanted, "seed {seed}, step {step}");
            let from = rng.usize(..1000);
            let next = |data| (from..model.len()).find(|&at| model[at].is_some() == data);
            let hole = (from < model.len()).then(|| next(false).unwrap_or(model.len()));
            let wanted = [next(true), hole].map(|at| at.map(|at| at as u64).ok_or(Errno::ENXIO));
            let found = [Fs::seek_data, Fs::seek_hole].map(|seek| seek(&rig, file, from as u64));
            assert_eq!(found, wanted, "seed {seed}, step {step}");
        }
        rig.check();
        for name in [b"a", b"b"] {
            rig.unlink(ROOT, name).unwrap();
        }
        rig.check();
    }
}

#[test]
fn a_streamed_file_has_one_extent_and_so_has_its_copy() {
    let rig = Rig::new();
    let [file, copy] = ["file", "copy"].map(|name| rig.make(ROOT, name, Kind::File));
    let piece = vec![1; (2 << 20) + 5];
    let length = piece.len() as u64;
    for at in [0, length] {
        assert_eq!(rig.write(file, at, &piece, KEEP), Ok(piece.len()));
    }
    for at in [length, 0] {
        let copied = rig.copy_range((file, at), (copy, at), length, KEEP);
        assert_eq!(copied, Ok(length));
    }
    assert_eq!(rig.extents(file).len(), 1);
    assert_eq!(rig.extents(file), rig.extents(copy));
    rig.check();
}

#[test]
fn long_operations_go_in_batches_and_finish() {
    let rig = Rig::new();
    let teeth = 3 * BATCH_EXTENTS + 7;
    let [file, copy] = ["file", "copy"].map(|name| comb(&rig, name, teeth));
    let bytes = rig.contents(file);
    let copied = rig.copy_range((file, 0), (copy, 1), u64::MAX, KEEP);
    assert_eq!(copied, Ok(bytes.len() as u64));
    assert_eq!(rig.contents(copy)[1..], bytes);
    rig.allocate(copy, (2, 1 << 60), PUNCH, KEEP).unwrap();
    assert_eq!(rig.attributes(copy).unwrap().stored_bytes, 2);
    assert_eq!(rig.resize(file, 3).unwrap().size, 3);
    assert_eq!(rig.contents(file), b"x\0x");
    rig.check();

    comb(&rig, "doomed", teeth);
    rig.unlink(ROOT, b"doomed").unwrap();
    assert_eq!(rig.inodes(), 4, "one batch should not free it all");
    rig.check();
    assert_eq!((rig.reap(), rig.inodes()), (Ok(false), 3));
    rig.check();
}

#[test]
fn a_file_can_be_as_long_as_an_offset_allows() {
    let rig = Rig::new();
    let file = rig.make(ROOT, "file", Kind::File);
    let end = i64::MAX as u64;
    assert_eq!(rig.write(file, end - 1, b"z", KEEP), Ok(1));
    assert_eq!(rig.write(file, end, b"z", KEEP), Err(Errno::EFBIG));
    assert_eq!(rig.resize(file, end + 1), Err(Errno::EFBIG));
    let mut tail = [9; 4];
    assert_eq!(rig.read(file, end - 2, &mut tail), Ok(2));
    assert_eq!(rig.read(file, u64::MAX, &mut tail), Ok(0));
    assert_eq!(tail[..2], *b"\0z");
    assert_eq!(rig.seek_data(file, 0), Ok(end - 1));
    assert_eq!(rig.resize(file, 0).unwrap().stored_bytes, 0);
    rig.check();
}

#[test]
fn an_orphan_lasts_until_forgotten_or_the_next_mount() {
    let rig = Rig::new();
    let file = comb(&rig, "file", 2);
    for _ in 0..2 {
        rig.lookup(ROOT, b"file").unwrap();
    }
    rig.unlink(ROOT, b"file").unwrap();
    rig.forget(file, 1);
    assert_eq!(rig.reap(), Ok(false));
    assert_eq!(rig.contents(file), b"x\0x");
    rig.forget(file, 1);
    assert_eq!(rig.attributes(file), Err(Errno::ESTALE));

    let [kept, left] = [(); 2].map(|()| rig.create_unnamed(ROOT, &new(Kind::File)).unwrap().ino);
    assert!(kept > file, "an inode number was used again");
    rig.link(kept, ROOT, b"kept").unwrap();
    rig.check();
    let next = Fs::open(rig.catalog.clone()).unwrap();
    assert_eq!(next.lookup(left, b"."), Err(Errno::ESTALE));
    assert_eq!(next.link(left, ROOT, b"back"), Err(Errno::ENOENT));
    assert_eq!((next.reap(), rig.inodes()), (Ok(false), 2));

    rig.unlink(ROOT, b"kept").unwrap();
    rig.forget_all();
    assert_eq!((rig.reap(), rig.inodes()), (Ok(false), 1));
    rig.check();
}
