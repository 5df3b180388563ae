//! What a disk gives away, what someone who changes one can do, and converting a volume that has data.

use std::sync::Arc;

use super::{assert_refused, at_every_cut};
use crate::crypto::{Cipher, Key, Secret};
use crate::disk::label::Label;
use crate::disk::{BLOCK, names, record};
use crate::error::Error;
use crate::sim::disk::Block;
use crate::sim::machine::{Machine, path_of};
use crate::sim::rig::{CHORES, CIPHERS, MARKER, MIB, Rig, SECOND, code, passphrase};
use crate::status::{DiskState, JobKind, State};
use crate::store::{Features, RingEntry, Root};
use crate::volume::{Chore, DiskName, Role, Volume};

impl Rig {
    fn encrypted(spec: &str, cipher: Cipher) -> Rig {
        let mut rig =
            Rig::create_with(Machine::new(1, false), code(spec), &vec![32 * MIB; code(spec).n()], Some(cipher));
        rig.mount();
        rig.put("large", 2 * MIB);
        rig.put_markers();
        rig
    }

    fn encrypt(&mut self) -> crate::error::Result<u64> {
        self.secret = Some(passphrase());
        self.volume().upkeep.encrypt(&passphrase(), Cipher::Aes256Gcm).map(|(job, _)| job)
    }

    #[track_caller]
    fn assert_has_no_marker(&self) {
        let count = self.machine.world().disks.len();
        (0..count).for_each(|disk| self.assert_lacks(disk, &[MARKER.as_bytes()]));
    }

    fn ring(&self, disk: usize) -> Vec<RingEntry> {
        let roots = Vec::from_iter(self.machine.disk(disk).file(names::ROOTS).blocks.iter().map(Block::bytes)).concat();
        RingEntry::all(&Label::decode(&roots).unwrap(), &roots).unwrap().into_iter().map(|(entry, _)| entry).collect()
    }

    /// Gives the disk a root that outranks every other, with a right checksum.
    fn forge_root(&self, disk: usize, change: impl Fn(&mut Root)) {
        let mut entry = self.ring(disk).remove(0);
        let root = Arc::make_mut(entry.root.as_mut().unwrap());
        entry.promised.0 += 1;
        root.history.begin_mount(7, entry.promised, false);
        change(root);
        entry.serial += 1;
        let mut disk = self.machine.disk(disk);
        let blocks = &mut disk.file(names::ROOTS).blocks[entry.offset() as usize / BLOCK..];
        blocks.iter_mut().zip(entry.encode().chunks(BLOCK)).for_each(|(block, bytes)| *block = Block::of(bytes));
    }

    fn mount_with_key(&self, secret: &Secret) -> Result<(), Error> {
        let options = crate::options::Options { key: Some(Key::new(secret.clone())), ..self.options.clone() };
        Volume::open(&self.machine.host(), &self.dirs, options)?.close()
    }
}

#[test]
fn no_member_ssd_or_cache_has_a_name_or_a_byte_and_a_wrong_key_changes_nothing() {
    for cipher in CIPHERS {
        let mut rig = Rig::encrypted("vector:n=5,k=3,d=3", cipher);
        let (ssd, cache) = (rig.new_disk(32 * MIB), rig.machine.world().add_disk(16 * MIB));
        rig.volume().upkeep.add(&[ssd], Role::Ssd).unwrap();
        rig.unmount();
        (rig.options.catalog_cache, rig.options.ssd_hold) = (Some(path_of(cache)), Some(3600 * SECOND));
        rig.mount();
        rig.wait(100 * SECOND, &CHORES);
        rig.volume().snapshots.create(Some(MARKER.as_bytes())).unwrap();
        rig.put_markers();
        assert!(rig.status().held_bytes > 0);
        rig.assert_survives(&[0, 3]);
        rig.cut_power();
        rig.assert_has_no_marker();
        rig.forbid_changes();
        assert_eq!(rig.mount_with_key(&Secret::from_saved(b"wrong")), Err(Error::WrongKey));
        let locked = Volume::locked_status(&rig.machine.host(), &rig.dirs).unwrap();
        assert_eq!((locked.locked, locked.encrypted, locked.state, locked.tolerates), (true, true, State::Healthy, 2));
    }
}

#[test]
fn blocks_that_were_changed_or_moved_are_mended_in_data_parity_and_catalog() {
    let mut rig = Rig::encrypted("parity:n=3", Cipher::Aes256Gcm);
    let wanted = rig.tree();
    rig.unmount();
    for disk in 0..3 {
        let shards = rig.machine.disk(disk).shards();
        let before = rig.shard_bytes(disk);
        for name in &shards {
            let mut disk = rig.machine.disk(disk);
            let blocks = &mut disk.file(name).blocks;
            let last = blocks.len() - 1;
            blocks.swap(0, last);
        }
        assert!(rig.flip_rows(disk, |row| row == 3) > 0);
        rig.mount();
        assert!(rig.scrub().repaired_blocks >= 3 && rig.shard_bytes(disk) == before);
        rig.assert_holds(&wanted);
        rig.unmount();
    }
}

#[test]
fn a_journal_record_with_a_right_checksum_and_a_wrong_tag_is_taken_from_another_disk() {
    let mut rig = Rig::encrypted("mirror:n=2", Cipher::Aes256Gcm);
    rig.volume().commit().unwrap();
    rig.put("journalled", 100);
    let wanted = rig.tree();
    rig.cut_power();
    for forged in 0..2 {
        let mut copy = rig.copy_without(&[]);
        let mut bytes = copy.machine.disk(forged).file(names::JOURNAL).blocks[0].bytes().to_vec();
        let (_, _, len) = record::open(b"BLRCFS-J", &bytes).expect("a record of one block");
        bytes[100] ^= 1;
        let sum = crc_fast::crc32_iscsi(&bytes[..len - 4]);
        bytes[len - 4..len].copy_from_slice(&sum.to_le_bytes());
        copy.machine.disk(forged).file(names::JOURNAL).blocks[..2].fill(Block::of(&bytes));
        copy.mount();
        copy.assert_holds(&wanted);
    }
}

fn deny_encryption(root: &mut Root) {
    root.features -= Features::ENCRYPTION;
    root.encryption = None;
}

#[test]
fn a_forged_root_is_damage_and_disks_that_deny_the_encryption_are_refused() {
    let mut rig = Rig::encrypted("parity:n=3", Cipher::Aes256Gcm);
    let wanted = rig.tree();
    rig.unmount();
    rig.forge_root(0, |root| root.manifest.as_mut().unwrap().offset = 0);
    rig.mount();
    rig.assert_holds(&wanted);
    rig.unmount();
    rig.forge_root(1, deny_encryption);
    rig.mount();
    rig.assert_notice("claims that the volume is not encrypted");
    rig.assert_holds(&wanted);
    rig.unmount();
    (0..3).for_each(|disk| rig.forge_root(disk, deny_encryption));
    rig.forbid_changes();
    assert_refused(rig.mount_with_key(&passphrase()), "not encrypted");
}

#[test]
fn a_removed_key_opens_nothing_and_leaves_every_disk_also_one_that_was_away() {
    let mut rig = Rig::encrypted("parity:n=3", Cipher::Aes256Gcm);
    let (spare, second) = (rig.new_disk(32 * MIB), Secret::from_saved(b"second"));
    rig.volume().upkeep.add(&[spare], Role::Spare).unwrap();
    assert_eq!(rig.volume().upkeep.add_key(&second, Some(&second)), Err(Error::WrongKey));
    let (_, recovery_key) = rig.volume().upkeep.add_key(&passphrase(), None).unwrap();
    let data = rig.shard_bytes(0);
    rig.volume().upkeep.add_key(&recovery_key.unwrap(), Some(&second)).unwrap();
    rig.pull(&[2, 3]);
    rig.wait(2 * SECOND, &[Chore::Probe]);
    (0..3).for_each(|slot| rig.volume().upkeep.remove_key(slot).unwrap());
    assert_refused(rig.volume().upkeep.remove_key(3), "last way");
    rig.cut_power();
    rig.plug(&[2, 3]);
    assert_eq!(rig.mount_with_key(&passphrase()), Err(Error::WrongKey));
    assert_eq!(rig.mount_with_key(&second), Ok(()));
    for entry in (0..4).flat_map(|disk| rig.ring(disk)) {
        assert_eq!(Vec::from_iter(entry.root.unwrap().slots().iter().map(|slot| slot.number)), [3]);
    }
    assert!(rig.shard_bytes(0).starts_with(&data));
}

#[test]
fn encrypting_leaves_no_plain_byte_in_snapshots_whole_files_journals_ssds_or_a_disk_that_was_away() {
    let (mut rig, _, films) = Rig::with_films("parity:n=4", &[64 * MIB; 4]);
    let ssd = rig.new_disk(32 * MIB);
    rig.put_markers();
    rig.volume().upkeep.add(&[ssd], Role::Ssd).unwrap();
    rig.put_markers();
    rig.volume().snapshots.create(Some(MARKER.as_bytes())).unwrap();
    rig.delete(MARKER);
    let wanted = rig.tree();
    rig.pull(&[1]);
    rig.wait(2 * SECOND, &[Chore::Probe]);
    let job = rig.encrypt();
    rig.finish_chores();
    assert_refused(rig.volume().upkeep.cancel(), "cannot be undone");
    assert_eq!((rig.status().encrypted, rig.status().job.map(|job| job.kind)), (false, Some(JobKind::Encrypt)));
    rig.plug(&[1]);
    rig.finish(job);
    assert!(rig.status().encrypted && films.iter().all(|&film| rig.disks_of(film).len() == 1));
    rig.assert_has_no_marker();
    rig.assert_holds(&wanted);
    rig.assert_survives(&[2]);
}

#[test]
fn encrypting_goes_on_after_a_power_cut_at_any_point() {
    let rig = Rig::with_files("parity:n=3");
    rig.put_markers();
    let wanted = rig.tree();
    let encrypt = |copy: &mut Rig| {
        let _ = copy.encrypt();
        copy.wait(12 * SECOND, &CHORES);
    };
    at_every_cut(&rig, 5, encrypt, |copy| {
        copy.mount();
        copy.assert_holds(&wanted);
        if copy.status().cipher.is_some() {
            copy.finish_chores();
            assert!(copy.status().encrypted);
            copy.assert_has_no_marker();
        }
    });
}

#[test]
fn a_nearly_full_volume_on_crowded_disks_is_encrypted_with_its_preallocated_files() {
    let mut rig = Rig::with_disks("parity:n=3", &[32 * MIB; 3]);
    rig.put("filler", rig.status().space.free_bytes * 95 / 100);
    (0..3).for_each(|disk| rig.machine.disk(disk).fill(0));
    for _ in 0..20 {
        rig.wait(7 * SECOND, &CHORES);
        let _ = rig.file(&format!("{MARKER}{}", rig.machine.world().requests));
    }
    (0..3).for_each(|disk| rig.machine.disk(disk).foreign_bytes = 0);
    rig.wait(70 * SECOND, &CHORES);
    let (wanted, job) = (rig.tree(), rig.encrypt());
    rig.finish(job);
    rig.assert_has_no_marker();
    rig.assert_holds(&wanted);
}

#[test]
fn a_disk_that_is_replaced_keeps_nothing() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put_markers();
    let new = rig.new_disk(16 * MIB);
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(1), &new));
    assert_eq!(rig.machine.disk(1).names().count(), 0);
    assert_eq!(rig.state_of(1), DiskState::Online);
}
