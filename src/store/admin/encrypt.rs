//! Turning encryption on, changing the keys, and finding what is still plain. Each change counts from the next commit.

use itertools::Itertools;
use zeroize::Zeroizing;

use crate::crypto::{Cipher, MasterKey, SECRET_BYTES_MAX, SLOTS_MAX, Secret, Slot, random_bytes};
use crate::disk::{Lane, names};
use crate::error::{Error, Result, refuse};
use crate::status::SlotStatus;
use crate::store::format::encryption::Encryption;
use crate::store::format::shard;
use crate::store::ids::SegmentNumber;
use crate::store::members::{Device, Membership};
use crate::store::wiring::Store;

fn new_slot(store: &Store, key: &MasterKey, secret: &Secret, is_recovery: bool, number: u32) -> Result<Slot> {
    if !(1..=SECRET_BYTES_MAX).contains(&secret.expose().len()) {
        refuse!("a key must have 1 to {SECRET_BYTES_MAX} bytes; give another");
    }
    let mut slot = Slot::wrap(key, &store.cx.volume.bytes(), secret, is_recovery, &|| store.cx.host.random())?;
    (slot.number, slot.created) = (number, store.cx.host.seconds_now());
    Ok(slot)
}

/// A master key and its first slots, which take a moment to make.
pub struct NewKeys {
    key: MasterKey,
    slots: Vec<Slot>,
    recovery_key: Secret,
}

impl NewKeys {
    pub fn new(store: &Store, secret: &Secret, cipher: Cipher) -> Result<NewKeys> {
        let random = &|| store.cx.host.random();
        let key = MasterKey::new(&Zeroizing::new(random_bytes(random)), cipher, &store.cx.volume.bytes())?;
        let recovery_key = Secret::new_recovery_key(random);
        let slots = vec![new_slot(store, &key, secret, false, 0)?, new_slot(store, &key, &recovery_key, true, 1)?];
        Ok(NewKeys { key, slots, recovery_key })
    }

    /// Seals all that is written from now on, and returns the recovery key. Nothing may be held on the SSDs, and no commit
    /// or record may be under way, since a root and its records must agree.
    pub fn install(self, store: &Store) -> Secret {
        let (NewKeys { key, slots, recovery_key }, cx) = (self, &store.cx);
        store.log.ssds.end();
        cx.members.change(|members| {
            cx.held.seal_from_now(&key);
            let (sealed_from, is_converting) =
                (cx.segments.seal_from_now(&key), members.quorum().last_root().is_some());
            members.set_encryption(Encryption { sealed_from, is_converting, slots, signature: [0; 32] }, key);
        });
        recovery_key
    }
}

fn keys_of(members: &Membership) -> Result<(&Encryption, &MasterKey)> {
    match members.encryption().zip(members.key()) {
        Some(keys) => Ok(keys),
        None => refuse!("the volume is not encrypted; `blrcfs encrypt` makes it so"),
    }
}

/// Returns the number of the slot that the secret opens.
pub fn check_key(store: &Store, secret: &Secret) -> Result<u32> {
    for slot in &keys_of(&store.members())?.0.slots {
        if slot.unwrap(&store.cx.volume.bytes(), secret)?.is_some() {
            return Ok(slot.number);
        }
    }
    Err(Error::WrongKey)
}

/// Returns the new slot's number.
pub fn add_key(store: &Store, old: &Secret, new: &Secret, is_recovery: bool) -> Result<u32> {
    let members = store.members();
    let (Encryption { slots, .. }, key) = keys_of(&members)?;
    let Some(number) = (0..SLOTS_MAX as u32).find(|&number| slots.iter().all(|slot| slot.number != number)) else {
        refuse!("all {SLOTS_MAX} slots are in use; free one with `blrcfs key remove`");
    };
    check_key(store, old)?;
    let slot = new_slot(store, key, new, is_recovery, number)?;
    store.cx.members.change(|members| members.edit_encryption(|encryption| encryption.slots.push(slot)));
    Ok(number)
}

pub fn slots(store: &Store) -> Result<Vec<SlotStatus>> {
    let describe = |slot: &Slot| SlotStatus { slot: slot.number, recovery: slot.is_recovery, created: slot.created };
    Ok(keys_of(&store.members())?.0.slots.iter().map(describe).sorted_by_key(|it| it.slot).collect())
}

pub fn remove_key(store: &Store, number: u32) -> Result<()> {
    match &keys_of(&store.members())?.0.slots[..] {
        slots if slots.iter().all(|slot| slot.number != number) => {
            refuse!("there is no slot {number}; `blrcfs key list` shows those that there are")
        }
        [_] => refuse!("slot {number} is the last way into the volume; first add another with `blrcfs key add`"),
        _ => {}
    }
    store.cx.members.change(|members| members.edit_encryption(|it| it.slots.retain(|slot| slot.number != number)));
    Ok(())
}

/// Anyone could forge a plain segment, so from now on none is believed, even by a mount that goes back.
pub fn finish_encrypting(store: &Store) {
    let finish = |it: &mut Encryption| (it.is_converting, it.sealed_from) = (false, SegmentNumber(0));
    store.cx.members.change(|members| members.edit_encryption(finish));
}

/// For a volume with no plain segment left. Wipes what it can, and says what may still have plain bytes.
pub fn plain_leftovers(store: &Store) -> Option<String> {
    let members = store.members();
    if let Some(disk) = (members.all() - members.responsive()).iter().next() {
        return Some(format!("{}, which may still have plain data", members.name(disk)));
    }
    for disk in members.all() {
        let Some(device) = members.device(disk) else { continue };
        if !device.is_journal_wiped() {
            // That takes a commit, and on an SSD one that starts a new log.
            store.log.ssds.end();
            store.cx.members.change(|members| members.edit_encryption(|_| ()));
        }
        // Until the plain shards have gone, they may yet become preallocated files.
        if !device.is_journal_wiped() || may_have_plain_shards(store, &members, device) {
            device.drive.request_rescan();
            return Some(format!("the plain files on {} to be deleted", members.name(disk)));
        } else if device.reserve.wipe(&device.drive).wait().is_err() {
            return Some(format!("the preallocated files on {} to be wiped", members.name(disk)));
        }
    }
    if !members.with_replace_source().is_empty() {
        return Some("the disks that are being replaced to be erased".into());
    }
    store.log.pages.cache.may_have_plain().then(|| "the catalog cache to drop its plain copies".into())
}

fn may_have_plain_shards(store: &Store, members: &Membership, device: &Device) -> bool {
    let listing = device.drive.submit(Lane::Write, |_, dir| {
        // Or a power cut could bring back what has been deleted.
        dir.sync(names::SHARDS)?;
        Ok(dir.list(names::SHARDS)?)
    });
    let (Ok(listing), mount) = (listing.wait(), members.quorum().history().mount()) else { return true };
    let log = members.quorum().last_root().and_then(|root| root.recovery.ssd_log.as_ref());
    // A mount that crashed before `encrypt` may have left any number.
    let is_sealed = |name: &str, number| {
        let table = store.cx.table_of(number).read();
        let mount = table.get(number).map_or(mount, |segment| segment.id.mount);
        table.key_for(number).is_some() && shard::is_from_mount(name, mount)
            || log.is_some_and(|log| shard::is_from_mount(name, log.id))
    };
    let mut names = listing.iter().filter_map(|name| name.to_str());
    names.any(|name| shard::number_in_name(name).is_some_and(|number| !is_sealed(name, number)))
}
