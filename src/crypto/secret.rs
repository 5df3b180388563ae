//! What an owner unlocks a volume with: a passphrase, the contents of a file or a recovery key.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

pub const SECRET_BYTES_MAX: usize = 8192;
const RECOVERY_DIGITS: usize = 40;

/// The system's random source, or a simulated one.
pub type Random<'a> = &'a dyn Fn() -> u64;

pub fn random_bytes<const N: usize>(random: Random) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.chunks_mut(8).for_each(|word| word.copy_from_slice(&random().to_le_bytes()[..word.len()]));
    bytes
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// Leaves out what an editor adds: a byte-order mark, and the final line ending.
    pub fn from_saved(bytes: &[u8]) -> Secret {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        Secret(bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes).to_vec())
    }

    /// 160 bits, in groups that are easy to copy by hand.
    pub fn new_recovery_key(random: Random) -> Secret {
        let bits = Zeroizing::new(random_bytes::<{ RECOVERY_DIGITS / 2 }>(random));
        let digit = |at: usize| b"0123456789abcdef"[usize::from(bits[at / 2] >> (at % 2 * 4) & 15)];
        let mut text = Vec::with_capacity(2 * RECOVERY_DIGITS);
        for at in 0..RECOVERY_DIGITS {
            text.extend((at > 0 && at % 5 == 0).then_some(b'-').into_iter().chain([digit(at)]));
        }
        Secret(text)
    }

    /// Its digits in lower case, if it could be a recovery key.
    pub(super) fn as_recovery_key(&self) -> Option<Secret> {
        let mut digits = Secret(Vec::with_capacity(self.0.len()));
        digits.0.extend(self.0.iter().filter(|byte| !byte.is_ascii_whitespace() && **byte != b'-'));
        digits.0.make_ascii_lowercase();
        (digits.0.len() == RECOVERY_DIGITS && digits.0.iter().all(u8::is_ascii_hexdigit)).then_some(digits)
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Secret")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_an_editor_adds_is_no_part_of_a_key() {
        for saved in ["a b ", "a b \n", "a b \r\n", "\u{feff}a b \r\n"] {
            assert_eq!(Secret::from_saved(saved.as_bytes()).expose(), b"a b ");
        }
        assert_eq!(Secret::from_saved(b"a\n\n").expose(), b"a\n");
    }

    #[test]
    fn a_recovery_key_may_be_copied_in_any_case_and_spacing() {
        let key = Secret::new_recovery_key(&|| 0x0123_4567_89ab_cdef);
        let copied = String::from_utf8_lossy(key.expose()).to_uppercase().replace('-', "  ");
        assert_eq!(key.expose(), b"fedcb-a9876-54321-0fedc-ba987-65432-10fed-cba98");
        let digits = |secret: &Secret| secret.as_recovery_key().map(|digits| digits.expose().to_vec());
        assert_eq!(digits(&Secret::from_saved(copied.as_bytes())).unwrap(), digits(&key).unwrap());
        assert_eq!(digits(&Secret::from_saved(b"correct horse")), None);
    }
}
