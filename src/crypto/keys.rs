//! A volume's master key, and the keys that HKDF derives from it.

use std::fmt;
use std::sync::Arc;

use memmap2::MmapMut;
use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::error::{Error, Result};

pub const TAG_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    /// Without the processor's help, AES is several times slower.
    pub fn fastest() -> Cipher {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        let has_aes = std::arch::is_x86_feature_detected!("aes") && std::arch::is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes { Cipher::Aes256Gcm } else { Cipher::ChaCha20Poly1305 }
    }

    pub fn name(self) -> &'static str {
        match self {
            Cipher::Aes256Gcm => "AES-256-GCM",
            Cipher::ChaCha20Poly1305 => "ChaCha20-Poly1305",
        }
    }
}

/// No key serves two.
#[derive(Clone, Copy)]
pub enum Purpose {
    Segment = 1,
    Base = 2,
    Record = 3,
    Root = 4,
}

#[derive(Clone)]
pub struct MasterKey(Arc<Master>);

struct Master {
    /// A page of its own, which is never swapped out.
    page: MmapMut,
    cipher: Cipher,
    volume: Vec<u8>,
}

impl Drop for Master {
    fn drop(&mut self) {
        self.page.zeroize();
    }
}

impl MasterKey {
    pub fn new(bytes: &[u8; 32], cipher: Cipher, volume: &[u8]) -> Result<MasterKey> {
        let mut page = MmapMut::map_anon(bytes.len()).map_err(|_| Error::OutOfMemory)?;
        if let Err(error) = page.lock() {
            log::warn!("the key may be swapped out, so raise `ulimit -l`: {error}");
        }
        page.copy_from_slice(bytes);
        Ok(MasterKey(Arc::new(Master { page, cipher, volume: volume.to_vec() })))
    }

    pub(super) fn expose(&self) -> &[u8] {
        &self.0.page
    }

    pub fn cipher(&self) -> Cipher {
        self.0.cipher
    }

    fn expand(&self, purpose: Purpose, id: [u64; 2]) -> Zeroizing<[u8; 32]> {
        let (mut key, id) = (Zeroizing::new([0; 32]), id.map(u64::to_le_bytes));
        let info: [&[u8]; 3] = [&[purpose as u8], &self.0.volume, id.as_flattened()];
        // The master key is uniformly random, so it needs no extraction.
        let source = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, self.expose());
        let filled = source.expand(&info, hkdf::HKDF_SHA256).and_then(|output| output.fill(&mut *key));
        filled.expect("a key is as long as one hash");
        key
    }

    pub fn derive(&self, purpose: Purpose, id: [u64; 2]) -> SubKey {
        SubKey::new(self.0.cipher, &self.expand(purpose, id))
    }

    fn root_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &*self.expand(Purpose::Root, [0; 2]))
    }

    pub fn sign(&self, root: &[u8]) -> [u8; 32] {
        hmac::sign(&self.root_key(), root).as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }

    pub fn has_signed(&self, root: &[u8], signature: &[u8]) -> bool {
        hmac::verify(&self.root_key(), root, signature).is_ok()
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("MasterKey")
    }
}

pub struct SubKey {
    key: LessSafeKey,
    #[cfg(test)]
    fingerprint: u128,
}

impl SubKey {
    pub(super) fn new(cipher: Cipher, bytes: &[u8; 32]) -> SubKey {
        let algorithm = match cipher {
            Cipher::Aes256Gcm => &aead::AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        };
        SubKey {
            key: LessSafeKey::new(UnboundKey::new(algorithm, bytes).expect("both ciphers take 32 bytes")),
            #[cfg(test)]
            fingerprint: twox_hash::XxHash3_128::oneshot(bytes),
        }
    }

    /// Encrypts all but the last [`TAG_BYTES`], and puts the tag there. The caller never gives this key and this nonce
    /// another message or context.
    pub fn seal(&self, nonce: [u8; 12], context: &[u8], bytes: &mut [u8]) {
        let (message, room) = bytes.split_at_mut(bytes.len() - TAG_BYTES);
        #[cfg(test)]
        super::witness::note(self.fingerprint, nonce, context, message);
        let tag = self.key.seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), message);
        room.copy_from_slice(tag.expect("no message is near 64 GiB").as_ref());
    }

    /// Returns the message, if it is genuine.
    pub fn open<'a>(&self, nonce: [u8; 12], context: &[u8], bytes: &'a mut [u8]) -> Option<&'a mut [u8]> {
        self.key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(context), bytes).ok()
    }
}
