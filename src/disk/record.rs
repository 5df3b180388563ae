//! How records become bytes. Those in checksummed blocks take a version byte; labels, roots and
//! journal records take an envelope.
//!
//! That is eight bytes of magic, the format version and the body's length as little-endian `u32`s, the
//! body, and a CRC-32C of all that. Every future format keeps this much, so that a newer record
//! is told from a damaged one.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// That of every label, and of the roots and journal records of format 1.
pub const FORMAT_VERSION: u32 = 1;
const RECORD_VERSION: u8 = 1;
const HEAD: usize = 16;

pub type Magic = [u8; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    Damaged,
    Newer(u32),
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("our records have no unsized sequences")
}

pub fn encode(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    bytes.push(RECORD_VERSION);
    postcard::to_extend(value, bytes).expect("our records have no unsized sequences")
}

/// `None` for another version, or bytes that are not exactly one `T`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes.strip_prefix(&[RECORD_VERSION])?) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

/// For a value that may go on with a *tail*, which is left out while it has its default.
pub fn encode_with_tail<U: Serialize + Default + PartialEq>(value: &impl Serialize, tail: &U) -> Vec<u8> {
    if *tail == U::default() { encode(value) } else { encode(&(value, tail)) }
}

pub fn decode_with_tail<T: DeserializeOwned, U: DeserializeOwned + Default>(bytes: &[u8]) -> Option<(T, U)> {
    match postcard::take_from_bytes(bytes.strip_prefix(&[RECORD_VERSION])?).ok()? {
        (value, []) => Some((value, U::default())),
        (value, rest) => match postcard::take_from_bytes(rest).ok()? {
            (tail, []) => Some((value, tail)),
            _ => None,
        },
    }
}

pub fn seal(magic: &Magic, value: &impl Serialize) -> Vec<u8> {
    seal_as(FORMAT_VERSION, magic, value)
}

pub fn seal_as(version: u32, magic: &Magic, value: &impl Serialize) -> Vec<u8> {
    let body = to_bytes(value);
    let mut bytes = [magic.as_slice(), &version.to_le_bytes(), &(body.len() as u32).to_le_bytes(), &body].concat();
    bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
    bytes
}

/// How the body of a record seems to begin, and the whole length that it claims. Nothing has checked either.
pub fn peek<T: DeserializeOwned>(magic: &Magic, bytes: &[u8]) -> Option<(T, usize)> {
    let (head, body) = bytes.split_first_chunk::<HEAD>().filter(|(head, _)| head.starts_with(magic))?;
    let len = (u32::from_le_bytes(*head.last_chunk()?) as usize).checked_add(HEAD + 4)?;
    Some((postcard::from_bytes(body).ok()?, len))
}

/// The record at the start of `bytes`, and its length.
pub fn unseal<T: DeserializeOwned>(magic: &Magic, bytes: &[u8]) -> Result<(T, usize), Unusable> {
    match open(magic, bytes).ok_or(Unusable::Damaged)? {
        (FORMAT_VERSION, body, len) => Ok((postcard::from_bytes(body).map_err(|_| Unusable::Damaged)?, len)),
        (version, ..) => Err(Unusable::Newer(version)),
    }
}

/// The version and body of the record at the start of `bytes`, and its whole length, if it is intact.
pub fn open<'a>(magic: &Magic, bytes: &'a [u8]) -> Option<(u32, &'a [u8], usize)> {
    let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let end = HEAD.checked_add(word(12).filter(|_| bytes.starts_with(magic))? as usize)?;
    let version = word(8).filter(|&version| version >= FORMAT_VERSION)?;
    (word(end)? == crc_fast::crc32_iscsi(&bytes[..end])).then(|| (version, &bytes[HEAD..end], end + 4))
}
