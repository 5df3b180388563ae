//! The names of shard files.

use crate::disk::{Dir, names};
use crate::store::ids::{Column, SegmentId, SegmentNumber};

/// Far above any shard that we write, and low enough that no arithmetic on rows overflows.
pub const ROWS_MAX: u32 = 1 << 22;

/// A catalog segment is the same file on every disk, and has no columns.
pub fn name(SegmentId { number, mount }: SegmentId, column: Option<Column>) -> String {
    let ending = column.map_or("catalog".into(), |column| column.to_string());
    format!("{}/{:010x}-{mount:016x}.{ending}", names::SHARDS, number.0)
}

/// The endings of a base of an SSD's log, and of one that is being written.
pub const BASE: &str = "base";
pub const UNFINISHED: &str = "part";

/// A base is named like a shard, by its sequence number and its log.
pub fn base_name(sequence: u64, log: u64, ending: &str) -> String {
    format!("{}/{sequence:010x}-{log:016x}.{ending}", names::SHARDS)
}

/// The segment in the name of a file of the shard folder, if that is one of ours.
pub fn number_in_name(name: &str) -> Option<SegmentNumber> {
    let (number, rest) = name.split_once('-')?;
    let (mount, ending) = rest.split_once('.')?;
    let is_ours = mount.len() == 16
        && u64::from_str_radix(mount, 16).is_ok()
        && (["catalog", BASE, UNFINISHED].contains(&ending) || ending.parse::<u8>().is_ok());
    u64::from_str_radix(number, 16).ok().filter(|_| is_ours).map(SegmentNumber)
}

pub fn is_catalog(name: &[u8]) -> bool {
    name.ends_with(b".catalog")
}

pub fn is_from_mount(name: &str, mount: u64) -> bool {
    name.contains(&format!("-{mount:016x}."))
}

/// Whether the directory lists any shard.
pub fn any_in(dir: &dyn Dir) -> bool {
    let listing = dir.list(names::SHARDS).unwrap_or_default();
    listing.iter().filter_map(|name| name.to_str()).any(|name| number_in_name(name).is_some())
}
