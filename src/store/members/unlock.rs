//! Choosing the root of a volume that may be encrypted. Only the key can tell which roots are genuine.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::election::{Offer, choose_root};
use super::examine::{Content, Found};
use crate::crypto::{Key, MasterKey, Slot};
use crate::error::{Error, Result, refuse};
use crate::store::format::root::Root;

fn is_encrypted(offer: &Offer) -> bool {
    offer.root.encryption.is_some()
}

/// Whether a mount of these disks needs a key. An `encrypt` that a crash cut short may have reached only a disk that
/// was then away, so a few disks do not outweigh the rest.
pub fn is_locked(found: &[Found]) -> bool {
    let (encrypted, plain): (Vec<_>, Vec<_>) = found.iter().filter_map(Offer::of).partition(is_encrypted);
    let is_later = |one: &&Offer| encrypted.iter().all(|other| one.beats(other));
    let is_unfinished =
        |one: &Offer| one.root.encryption.as_ref().is_some_and(|it| it.is_converting && it.sealed_from.0 > 0);
    let voters = |offers: Vec<&Offer>| {
        offers.iter().filter(|one| one.root.is_voter(one.disk)).map(|one| one.disk).collect::<BTreeSet<_>>().len()
    };
    let is_outweighed = encrypted.iter().all(is_unfinished)
        && voters(plain.iter().filter(is_later).collect()) > voters(encrypted.iter().collect());
    !encrypted.is_empty() && !is_outweighed
}

/// The root to mount, and the master key if it is encrypted. Moves the disks that are refused to `others`.
pub fn elect(
    found: &mut Vec<Found>,
    others: &mut Vec<Found>,
    key: Option<&Key>,
) -> Result<(Arc<Root>, Option<MasterKey>)> {
    let Some(key) = key else {
        return if is_locked(found) { Err(Error::Locked) } else { Ok((choose_root(found)?, None)) };
    };
    let (slot, master) = open_slot(found, key)?;
    found.iter_mut().for_each(|one| drop_forgeries(one, &master));
    // A plain root proves nothing, so it may only be that of a disk which has been away since before `encrypt`.
    let genuine = Vec::from_iter(found.iter().filter_map(Offer::of).filter(is_encrypted));
    if genuine.is_empty() {
        return Err(Error::Corrupt("every copy of its root has been tampered with".into()));
    }
    let denies = |one: &Found| {
        Offer::of(one).is_some_and(|it| !is_encrypted(&it) && !genuine.iter().any(|root| root.beats(&it)))
    };
    let denials = Vec::from_iter(found.iter().map(denies));
    let mut denials = denials.into_iter();
    let refused = found.extract_if(.., |_| denials.next() == Some(true));
    others.extend(refused.map(|one| Found { content: Ok(Content::FalselyPlain), ..one }));
    let root = choose_root(found)?;
    match &root.encryption {
        Some(encryption) if encryption.slots.contains(&slot) => Ok((root, Some(master))),
        // Only a disk that has been away still has the slot.
        Some(_) => Err(Error::WrongKey),
        None => {
            refuse!("the disks disagree on whether the volume is encrypted; mount without those that say it is not")
        }
    }
}

/// Tries the newest roots' slots first.
fn open_slot(found: &[Found], key: &Key) -> Result<(Slot, MasterKey)> {
    let mut roots = Vec::from_iter(found.iter().filter_map(Offer::of).filter(is_encrypted).map(|offer| offer.root));
    roots.sort_by_key(|root| std::cmp::Reverse(root.history.rank()));
    let Some(newest) = roots.first() else {
        refuse!(
            "a key was given, but the disks say that the volume is not encrypted. If it should be, they have been tampered with. If not, mount it without a key"
        );
    };
    let mut slots = Vec::new();
    for slot in roots.iter().flat_map(|root| root.slots()) {
        if !slots.contains(&slot) {
            slots.push(slot);
        }
    }
    key.unlock(&newest.volume.bytes(), &slots)?.ok_or(Error::WrongKey)
}

/// A forged root counts as a damaged one, so the disk offers the one before.
fn drop_forgeries(one: &mut Found, key: &MasterKey) {
    let name = one.name();
    if let Ok(Content::Labelled { entry, ring, .. }) = &mut one.content {
        ring.retain(|root| root.is_signed_by(key));
        if entry.root.as_ref().is_some_and(|root| root.encryption.is_some() && !root.is_signed_by(key)) {
            log::warn!("the root on {name} has been tampered with, and is ignored");
            entry.root = ring.first().cloned();
        }
    }
}
