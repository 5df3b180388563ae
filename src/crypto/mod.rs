//! Keys, and all that is done with them. `docs/design.md` argues that no key and nonce are used twice.
//!
//! Each module uses only those above it.

mod secret;
#[cfg(test)]
pub mod witness;
mod keys;
mod slots;

pub use keys::{Cipher, MasterKey, Purpose, SubKey, TAG_BYTES};
pub use secret::{Random, SECRET_BYTES_MAX, Secret, random_bytes};
pub use slots::{Key, SLOTS_MAX, Slot};
