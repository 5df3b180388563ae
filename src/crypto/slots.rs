//! Slots, each of which has the master key wrapped under one secret.

use std::sync::Arc;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::keys::{Cipher, MasterKey, SubKey, TAG_BYTES};
use super::secret::{Random, Secret, random_bytes};
use crate::error::{Error, Result};
use crate::locks::Mutex;

pub const SLOTS_MAX: usize = 8;
/// The memory in KiB, and the passes over it. A recovery key cannot be guessed, so it needs no such cost.
const PASSPHRASE_COST: (u32, u32) = if cfg!(test) { LEAST_COST } else { (64 << 10, 8) };
const LEAST_COST: (u32, u32) = (8, 1);
const COST_MAX: (u32, u32) = (256 << 10, 16);
/// Each takes a moment, and a hostile disk may offer many.
const TRIES_MAX: usize = 4 * SLOTS_MAX;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    pub number: u32,
    pub is_recovery: bool,
    /// In seconds since 1970.
    pub created: u64,
    cost: (u32, u32),
    salt: [u8; 16],
    /// The volume's cipher, the master key and a tag.
    wrapped: Vec<u8>,
}

const WRAPPED_BYTES: usize = 1 + 32 + TAG_BYTES;
const CIPHERS: [Cipher; 2] = [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305];

impl Slot {
    /// Its number and its time are for the caller to fill in.
    pub fn wrap(key: &MasterKey, volume: &[u8], secret: &Secret, is_recovery: bool, random: Random) -> Result<Slot> {
        let cost = if is_recovery { LEAST_COST } else { PASSPHRASE_COST };
        let slot = Slot { number: 0, is_recovery, created: 0, cost, salt: random_bytes(random), wrapped: Vec::new() };
        let wrapping_key = slot.wrapping_key(secret)?.expect("a recovery key is made by us");
        let mut wrapped = [&[key.cipher() as u8], key.expose(), &[0; TAG_BYTES]].concat();
        wrapping_key.seal([0; 12], volume, &mut wrapped);
        Ok(Slot { wrapped, ..slot })
    }

    pub fn is_bounded(&self) -> bool {
        let ((memory, passes), (least, most)) = (self.cost, (LEAST_COST, COST_MAX));
        (least.0..=most.0).contains(&memory)
            && (least.1..=most.1).contains(&passes)
            && self.wrapped.len() == WRAPPED_BYTES
    }

    /// The salt is random, so this key seals one message only.
    fn wrapping_key(&self, secret: &Secret) -> Result<Option<SubKey>> {
        let Some(secret) = (if self.is_recovery { secret.as_recovery_key() } else { Some(secret.clone()) }) else {
            return Ok(None);
        };
        let params = Params::new(self.cost.0, self.cost.1, 1, None).expect("the cost is bounded");
        let (mut memory, mut key) = (Zeroizing::new(Vec::new()), Zeroizing::new([0; 32]));
        memory.try_reserve_exact(params.block_count()).map_err(|_| Error::OutOfMemory)?;
        memory.resize(params.block_count(), Block::default());
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(secret.expose(), &self.salt, &mut *key, memory.as_mut_slice())
            .expect("a secret, a salt and a key are of lengths that it takes");
        Ok(Some(SubKey::new(Cipher::ChaCha20Poly1305, &key)))
    }

    pub fn unwrap(&self, volume: &[u8], secret: &Secret) -> Result<Option<MasterKey>> {
        let mut wrapped = Zeroizing::new(self.wrapped.clone());
        let opened = self.wrapping_key(secret)?.and_then(|key| {
            let (cipher, bytes) = key.open([0; 12], volume, &mut wrapped)?.split_first()?;
            Some(MasterKey::new(bytes.try_into().ok()?, *CIPHERS.get(usize::from(*cipher))?, volume))
        });
        opened.transpose()
    }
}

/// What a mount is given. Once it has opened a slot, it forgets the secret and keeps the result.
#[derive(Clone)]
pub struct Key(Arc<Mutex<KeyState>>);

#[derive(Clone)]
enum KeyState {
    Given(Secret),
    Used(Slot, MasterKey),
}

impl Key {
    pub fn new(secret: Secret) -> Key {
        Key(Arc::new(Mutex::new(KeyState::Given(secret))))
    }

    /// The first of these slots that it opens.
    pub fn unlock(&self, volume: &[u8], slots: &[&Slot]) -> Result<Option<(Slot, MasterKey)>> {
        let secret = match self.0.lock().clone() {
            KeyState::Given(secret) => secret,
            KeyState::Used(slot, key) => return Ok(slots.contains(&&slot).then_some((slot, key))),
        };
        for &slot in slots.iter().take(TRIES_MAX) {
            if let Some(key) = slot.unwrap(volume, &secret)? {
                *self.0.lock() = KeyState::Used(slot.clone(), key.clone());
                return Ok(Some((slot.clone(), key)));
            }
        }
        Ok(None)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Key) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("Key")
    }
}
