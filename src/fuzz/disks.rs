//! What is on the disks. Most inputs are put on a copy of the specimen, under checksums that pass.

use std::sync::{Arc, LazyLock};

use serde::ser::{Serialize, SerializeTuple, Serializer};

use super::memory::{Image, MemoryContents, MemoryFiles};
use super::specimen::{self, KEPT, dirs, exercise, host_on, options};
use crate::catalog::{Catalog, Need, Tables};
use crate::code::{Code, FAMILIES};
use crate::disk::label::Label;
use crate::disk::{BLOCK, names, record};
use crate::fs::{FSCK, Ino};
use crate::store::{CodeRecord, PAGE, PAYLOAD, RingEntry, Store, admin};
use crate::volume::Volume;

/// Parts an input into steps, so that crossing two inputs joins their steps.
const THEN: &[u8] = b"\x7f;";
const STEPS_MAX: usize = 8;
/// A place in the ring that the specimen's entries are too short to reach.
const FREE_RING_OFFSET: usize = 9 * BLOCK;

fn steps(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let end = input.windows(THEN.len()).position(|bytes| bytes == THEN).unwrap_or(input.len());
        let step = (!input.is_empty()).then_some(&input[..end]);
        input = input.get(end + THEN.len()..).unwrap_or_default();
        step
    };
    std::iter::from_fn(next).take(STEPS_MAX)
}

/// Bytes that are encoded as they are.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut fields = out.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| fields.serialize_element(byte))?;
        fields.end()
    }
}

/// A record with an envelope, taken apart.
struct Sealed {
    magic: record::Magic,
    version: u32,
    body: Vec<u8>,
}

impl Sealed {
    fn open(bytes: &[u8]) -> Option<Sealed> {
        let magic = *bytes.first_chunk()?;
        record::open(&magic, bytes).map(|(version, body, _)| Sealed { magic, version, body: body.into() })
    }

    fn with_body(&self, body: &[u8]) -> Vec<u8> {
        record::seal_as(self.version, &self.magic, &Raw(body))
    }
}

fn file<'a>(files: &'a mut MemoryFiles, name: &str) -> &'a mut MemoryContents {
    files.entry(name.into()).or_default()
}

fn first_disk() -> MemoryFiles {
    specimen::image().dirs.remove(&dirs()[0]).expect("a disk")
}

/// Shows `spoil` each disk that has a bit in `chosen`.
fn on_disks(image: &mut Image, chosen: u8, mut spoil: impl FnMut(&mut MemoryFiles)) {
    let chosen = dirs().into_iter().enumerate().filter(|(disk, _)| chosen >> disk & 1 == 1);
    chosen.for_each(|(_, dir)| spoil(image.dirs.entry(dir).or_default()));
}

fn newest_entry(files: &MemoryFiles) -> RingEntry {
    let roots = files[names::ROOTS].bytes();
    RingEntry::newest(&Label::decode(&roots).expect("a label"), &roots).expect("a root").0
}

/// Puts an entry in force. `sealed` gets the one before, with its serial number raised.
fn add_entry(files: &mut MemoryFiles, sealed: impl FnOnce(RingEntry) -> Vec<u8>) {
    let entry = newest_entry(files);
    file(files, names::ROOTS).write(FREE_RING_OFFSET, &sealed(RingEntry { serial: entry.serial + 1, ..entry }));
}

/// Replaces payload in a shard. The checksum is linear, so it can be corrected without knowing its salt.
fn patch(shard: &mut MemoryContents, mut offset: usize, mut bytes: &[u8]) {
    while !bytes.is_empty() {
        let (row, at, mut block) = (offset / PAYLOAD, offset % PAYLOAD, [0; BLOCK]);
        if shard.read(row * BLOCK, &mut block) < BLOCK {
            return;
        }
        let (now, later) = bytes.split_at(bytes.len().min(PAYLOAD - at));
        let (payload, sum) = block.split_at_mut(PAYLOAD);
        let before = crc_fast::crc32_iscsi(payload);
        payload[at..at + now.len()].copy_from_slice(now);
        let change = before ^ crc_fast::crc32_iscsi(payload);
        sum.iter_mut().zip(change.to_le_bytes()).for_each(|(byte, change)| *byte ^= change);
        shard.write(row * BLOCK, &block);
        (offset, bytes) = (offset + now.len(), later);
    }
}

/// Shows `spoil` every copy of a catalog shard, the cache's too.
fn on_copies(image: &mut Image, name: &str, spoil: impl FnMut(&mut MemoryContents)) {
    image.dirs.values_mut().filter_map(|files| files.get_mut(name)).for_each(spoil);
}

/// A label or a ring entry, read without a mount, which is far quicker. Its first byte is the format's version.
pub fn envelopes(input: &[u8]) -> bool {
    static DISK: LazyLock<(Label, [Sealed; 2])> = LazyLock::new(|| {
        let (files, label) = (first_disk(), first_disk()[names::LABEL].bytes());
        let sealed = [&label, &newest_entry(&files).encode()].map(|bytes| Sealed::open(bytes).expect("a record"));
        (Label::decode(&label).expect("a label"), sealed)
    });
    let ((label, kinds), Some((&version, body))) = (&*DISK, input.split_first()) else { return false };
    let _ = (Label::decode(input), Sealed::open(input));
    let [as_label, as_entry] = kinds.each_ref().map(|kind| record::seal_as(version.into(), &kind.magic, &Raw(body)));
    let ring = |sealed: &[u8]| RingEntry::newest(label, &[&[0; BLOCK], sealed].concat()).map(|(entry, _)| entry);
    let entry = ring(&as_entry).ok().filter(|entry| entry.root.is_some());
    entry.iter().for_each(|entry| assert_eq!(ring(&entry.encode()).as_ref(), Ok(entry)));
    Label::decode(&as_label).is_ok() || entry.is_some()
}

pub fn envelope_seeds() -> Vec<Vec<u8>> {
    let sealed = [first_disk()[names::LABEL].bytes(), newest_entry(&first_disk()).encode()];
    sealed.iter().filter_map(|bytes| Sealed::open(bytes)).map(|it| [vec![it.version as u8], it.body].concat()).collect()
}

/// A code as roots, manifests and `recode` requests give it.
pub fn checks(input: &[u8]) -> bool {
    let Some(code) = record::decode::<CodeRecord>(input).and_then(|stored| stored.code()) else { return false };
    assert!(CodeRecord::of(&code).code().is_some_and(|again| again == code));
    // Searching a long code takes a bounded time, but seconds of it.
    if code.n() <= 16 {
        let data = code.data_columns(1, 1);
        assert!(code.schedule(!data, data).is_some(), "its data columns do not give the others");
        let _ = (code.distance(), code.locality(), code.local_groups(), code.margin(1), code.repair_set(0, !2, 4));
    }
    true
}

pub fn check_seeds() -> Vec<Vec<u8>> {
    let codes = FAMILIES.iter().filter_map(|family| Code::parse(&family.example()).ok());
    codes.map(|code| record::encode(&CodeRecord::of(&code))).collect()
}

/// The disks to spoil, and the body of their label.
pub fn label(input: &[u8]) -> bool {
    let (Some((&chosen, body)), mut image) = (input.split_first(), specimen::image()) else { return false };
    on_disks(&mut image, chosen, |files| {
        let sealed = Sealed::open(&files[names::LABEL].bytes()).expect("a label").with_body(body);
        let copies = if chosen & 16 == 0 { &[names::LABEL][..] } else { &[names::LABEL, names::ROOTS] };
        copies.iter().for_each(|name| file(files, name).write(0, &sealed[..sealed.len().min(BLOCK)]));
    });
    exercise(image)
}

pub fn label_seeds() -> Vec<Vec<u8>> {
    let body = Sealed::open(&first_disk()[names::LABEL].bytes()).expect("a label").body;
    [1, 17].map(|chosen| [&[chosen][..], &body].concat()).into()
}

/// The disks to spoil, their feature bits, and what follows the serial number in their newest entry.
pub fn root(input: &[u8]) -> bool {
    let ([chosen, features, rest @ ..], mut image) = (input, specimen::image()) else { return false };
    on_disks(&mut image, *chosen, |files| {
        add_entry(files, |entry| {
            let body = record::to_bytes(&(u64::from(*features), entry.disk, entry.serial, Raw(rest)));
            Sealed::open(&entry.encode()).expect("an entry").with_body(&body)
        })
    });
    exercise(image)
}

pub fn root_seeds() -> Vec<Vec<u8>> {
    let RingEntry { promised, root, .. } = newest_entry(&first_disk());
    let features = root.as_ref().expect("a root").features.bits();
    let recovery = &root.as_ref().expect("a root").recovery;
    [15u8, 1].map(|chosen| record::to_bytes(&(chosen, features, promised, &root, recovery))).into()
}

/// The specimen's one journal record, as its envelope, stamp and changes.
fn journal_record() -> (Sealed, [u64; 3], Vec<u8>) {
    let sealed = |files: &MemoryFiles| {
        let mut start = [0; 4 * BLOCK];
        files.get(names::JOURNAL)?.read(0, &mut start);
        let sealed = Sealed::open(&start)?;
        let (stamp, record) =
            postcard::take_from_bytes(&sealed.body).ok().map(|(stamp, rest)| (stamp, rest.to_vec()))?;
        Some((sealed, stamp, record))
    };
    specimen::image().dirs.values().filter_map(sealed).max_by_key(|(_, stamp, _)| *stamp).expect("a journal")
}

/// The changes in a journal record, and its segments.
pub fn journal(input: &[u8]) -> bool {
    let ((sealed, stamp, _), mut image) = (journal_record(), specimen::image());
    let sealed = sealed.with_body(&[&record::to_bytes(&stamp), input].concat());
    on_disks(&mut image, u8::MAX, |files| file(files, names::JOURNAL).write(0, &sealed));
    exercise(image)
}

pub fn journal_seeds() -> Vec<Vec<u8>> {
    vec![journal_record().2]
}

/// The shard of the newest manifest record, and where that lies in its payload.
fn manifest_place() -> (String, usize, usize) {
    let at = newest_entry(&first_disk()).root.and_then(|root| root.manifest).expect("a manifest");
    let name = format!("{}/{:010x}-{:016x}.catalog", names::SHARDS, at.segment.number.0, at.segment.mount);
    (name, at.offset as usize, at.len as usize)
}

/// The newest manifest record.
pub fn manifest(input: &[u8]) -> bool {
    static PLACE: LazyLock<(String, usize, usize)> = LazyLock::new(manifest_place);
    let mut image = specimen::image();
    on_copies(&mut image, &PLACE.0, |shard| patch(shard, PLACE.1, input));
    on_disks(&mut image, u8::MAX, |files| {
        add_entry(files, |mut entry| {
            let position = entry.root.as_mut().and_then(|root| Arc::make_mut(root).manifest.as_mut());
            position.expect("a manifest").len = input.len() as u32;
            entry.encode()
        })
    });
    exercise(image)
}

pub fn manifest_seeds() -> Vec<Vec<u8>> {
    let (name, offset, len) = manifest_place();
    let payload =
        first_disk()[&name].bytes().chunks(BLOCK).flat_map(|block| &block[..PAYLOAD]).copied().collect::<Vec<_>>();
    vec![payload[offset..offset + len].into()]
}

/// Gives the disks as they are once the journal and the work of `change` are committed.
fn with_catalog(change: impl FnOnce(&Catalog)) -> Image {
    let (machine, host) = host_on(specimen::image());
    let (store, journal) = admin::open(&host, &dirs(), options()).expect("the specimen opens");
    let catalog = Catalog::open(store.into(), &journal, FSCK).expect("the specimen opens");
    catalog.committer.commit().expect("a commit");
    change(&catalog);
    admin::release(&catalog.store);
    machine.0.lock().clone()
}

/// Each step is the length of a key of the catalog, that key, and its value. No value deletes it.
pub fn records(input: &[u8]) -> bool {
    let records = steps(input).filter_map(|step| step.get(1..)?.split_at_checked(step[0].into()));
    let records = Vec::from_iter(records);
    exercise(with_catalog(|catalog| {
        let spoilt = catalog.change(Need::Nothing, |txn| {
            for &(key, value) in &records {
                if value.is_empty() { txn.delete(key) } else { txn.put(key, value.into()) }
            }
            Ok(())
        });
        let _ = spoilt.and_then(|()| catalog.committer.commit());
    }))
}

pub fn record_step(key: &[u8], value: &[u8]) -> Vec<u8> {
    [&[key.len() as u8], key, value, THEN].concat()
}

pub fn specimen_records() -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut records = Vec::new();
    with_catalog(|catalog| records = catalog.view(|view| view.scan(&[], &[0xff], usize::MAX)).expect("records"));
    records
}

pub fn record_seeds() -> Vec<Vec<u8>> {
    // The specimen has lost nothing, so it has no list of damage and no record of a salvage.
    let losses = [
        (b"D".into(), record::encode(&vec![5..99u64, 200..250])),
        (b"L".into(), record::encode(&(1u64, [("/a", "b")].as_slice()))),
    ];
    // Nor has it a snapshot that lingers, or permissions on their folder, for which the root's inode will do.
    let records = specimen_records();
    let root = records.iter().find(|(key, _)| key.starts_with(b"i")).expect("the root").1.clone();
    let folder = [&b"z"[..], &crate::fs::Ino::SNAPSHOTS.0.to_be_bytes(), &[0]].concat();
    let of_snapshots = [([&b"x"[..], &1u64.to_be_bytes()].concat(), record::encode(&())), (folder, root)];
    records.iter().chain(&losses).chain(&of_snapshots).map(|(key, value)| record_step(key, value)).collect()
}

/// The shard and the offset in its payload of each of the catalog's pages.
fn page_places() -> &'static [(String, usize)] {
    static PLACES: LazyLock<Vec<(String, usize)>> = LazyLock::new(|| {
        let (store, _): (Store, _) = admin::open(&host_on(specimen::image()).1, &dirs(), options()).expect("it opens");
        admin::testing::page_places(&store).into_iter().map(|(_, shard, start)| (shard, start)).collect()
    });
    &PLACES
}

/// Each step is one of the catalog's pages, an offset in it and the bytes to put there. No bytes lose the page.
pub fn pages(input: &[u8]) -> bool {
    let mut image = specimen::image();
    for step in steps(input) {
        let [page, low, high, bytes @ ..] = step else { continue };
        let (name, start) = &page_places()[usize::from(*page) % page_places().len()];
        let within = usize::from(u16::from_le_bytes([*low, *high])) % PAGE;
        on_copies(&mut image, name, |shard| match bytes {
            [] => shard.write((start + within) / PAYLOAD * BLOCK, &[0]),
            _ => patch(shard, start + within, &bytes[..bytes.len().min(PAGE - within)]),
        });
    }
    exercise(image)
}

pub fn page_seeds() -> Vec<Vec<u8>> {
    let disk = first_disk();
    let seeds = |(page, (name, start)): (usize, &(String, usize))| {
        let payload = Vec::from_iter(disk[name].bytes().chunks(BLOCK).flat_map(|block| &block[..PAYLOAD]).copied());
        [[&[page as u8, 0, 0], &payload[*start..][..200], THEN].concat(), [&[page as u8, 0, 8], THEN].concat()]
    };
    page_places().iter().enumerate().flat_map(seeds).collect()
}

/// Each step is a directory, one of its files, what to do to it, a number and some bytes. Nothing is forged, so
/// whatever can still be read must be right.
pub fn files(input: &[u8]) -> bool {
    let mut image = specimen::image();
    for step in steps(input) {
        let [dir, index, verb, number, bytes @ ..] = step else { continue };
        let all = Vec::from_iter(image.dirs.values().flat_map(MemoryFiles::values));
        let Some(other) = all.get(usize::from(*number) % all.len().max(1)).copied().cloned() else { continue };
        let dir = usize::from(*dir) % image.dirs.len();
        let files = image.dirs.values_mut().nth(dir).expect("a directory");
        let Some(name) = files.keys().nth(usize::from(*index) % files.len().max(1)).cloned() else { continue };
        let (offset, new_name) =
            (usize::from(*number) * BLOCK, String::from_utf8_lossy(bytes).replace(['/', '\0'], ""));
        match verb % 6 {
            0 => file(files, &name).write(offset, bytes),
            1 => file(files, &name).len = offset + bytes.len(),
            2 => *file(files, &name) = other,
            3 => drop(files.remove(&name)),
            4 => *file(files, &format!("{}/{new_name}", names::SHARDS)) = other,
            _ => file(files, &name).write(offset % other.len.max(1), &[0]),
        }
    }
    if let Ok(volume) = Volume::open(&host_on(image.clone()).1, &dirs(), options()) {
        let (fs, mut found) = (volume.fs(), [0; KEPT.1]);
        if let Ok(len) = fs.names.lookup(Ino::ROOT, KEPT.0).and_then(|kept| fs.reader.read(kept.ino, 0, &mut found)) {
            assert!(found[..len] == specimen::noise(KEPT.1), "a file has the wrong bytes");
        }
    }
    exercise(image)
}

pub fn file_seeds() -> Vec<Vec<u8>> {
    let name = manifest_place().0;
    let name = name.rsplit('/').next().unwrap_or_default().as_bytes();
    (0..12u8).map(|seed| [&[seed / 2, 3 + seed, seed, 1], name, THEN].concat()).collect()
}

#[test]
fn a_catalog_far_longer_than_its_pages_is_refused() {
    let mut forged: crate::store::ManifestRecord = record::decode(&manifest_seeds()[0]).unwrap();
    forged.len = 1 << 41;
    assert!(!manifest(&record::encode(&forged)));
}

#[test]
fn a_page_whose_keys_are_out_of_order_causes_no_panic() {
    assert!(pages(b"\x07\x08\x05\x00;"));
}

#[test]
fn a_catalog_that_would_free_a_page_beyond_its_end_is_salvaged_whole() {
    let mut tried = 0;
    for page in 0..page_places().len() {
        let Some(at) = first_page_to_free(page) else { continue };
        let mut image = specimen::image();
        let (name, start) = &page_places()[page];
        on_copies(&mut image, name, |shard| patch(shard, start + at, &(5u64 << 20).to_le_bytes()));
        let volume = Volume::open(&host_on(image.clone()).1, &dirs(), options()).unwrap();
        let (fs, mut found) = (volume.fs(), [0; KEPT.1]);
        assert_eq!(fs.reader.read(fs.names.lookup(Ino::ROOT, KEPT.0).unwrap().ino, 0, &mut found), Ok(KEPT.1));
        assert!(found[..] == specimen::noise(KEPT.1));
        volume.sync().unwrap();
        tried += usize::from(volume.status().catalog_loss.is_some_and(|loss| loss.files.is_empty()));
        assert!(exercise(image));
    }
    assert!(tried > 0, "the specimen has no pages to free");
}

/// Where this page names a page to free, if it looks like a leaf of redb's lists. Their keys take 16 bytes.
#[cfg(test)]
fn first_page_to_free(page: usize) -> Option<usize> {
    let bytes = &page_seeds()[2 * page][3..];
    let (count, first_end) = (usize::from(bytes[2]), usize::from(u16::from_le_bytes([bytes[4], bytes[5]])));
    let list = 4 + (4 + 16) * count;
    let listed = usize::from(*bytes.get(list)?);
    (bytes[0] == 1 && listed > 0 && first_end >= list + 2 + 8 * listed).then_some(list + 2)
}
