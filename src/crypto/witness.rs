//! Fails a test in which a key and a nonce seal two different messages.

use std::cell::RefCell;
use std::collections::HashMap;

use twox_hash::XxHash3_128;

thread_local! {
    static SEALED: RefCell<HashMap<(u128, [u8; 12]), u128>> = RefCell::default();
}

/// For a new simulated machine, whose random numbers may repeat those of the last.
pub fn forget_all() {
    SEALED.take();
}

pub fn count() -> u64 {
    SEALED.with_borrow(|sealed| sealed.len() as u64)
}

pub(super) fn note(key: u128, nonce: [u8; 12], context: &[u8], message: &[u8]) {
    let digest = XxHash3_128::oneshot(message) ^ XxHash3_128::oneshot(context).rotate_left(1);
    let earlier = SEALED.with_borrow_mut(|sealed| sealed.insert((key, nonce), digest));
    assert!(earlier.is_none_or(|earlier| earlier == digest), "a key was used twice with the nonce {nonce:?}");
}
