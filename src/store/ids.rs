//! The store's numbers and sets, each a type of its own so that none passes for another.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, BitOrAssign, Index, IndexMut, Not, Sub};

use serde::{Deserialize, Serialize};

/// The most disks in a volume, spares included.
pub const DISKS_MAX: usize = 64;

/// A number below [`DISKS_MAX`], which a [`Set`] can hold.
pub trait Element: Copy {
    fn new(number: usize) -> Option<Self>;
    fn get(self) -> usize;
}

macro_rules! element {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "u8")]
        pub struct $name(u8);

        impl Element for $name {
            fn new(number: usize) -> Option<$name> {
                (number < DISKS_MAX).then_some($name(number as u8))
            }

            fn get(self) -> usize {
                self.0.into()
            }
        }

        impl TryFrom<u8> for $name {
            type Error = &'static str;

            fn try_from(number: u8) -> Result<$name, &'static str> {
                $name::new(number.into()).ok_or("out of range")
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

element! {
    /// A member's slot, which users see as its index. A disk that replaces it inherits it.
    DiskIndex
}

element! {
    /// A position in a code. Which disk has it depends on the segment.
    Column
}

pub type DiskSet = Set<DiskIndex>;
pub type ColumnSet = Set<Column>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Set<T>(u64, PhantomData<T>);

impl<T: Element> Set<T> {
    pub const EMPTY: Set<T> = Set::from_bits(0);
    pub const ALL: Set<T> = Set::from_bits(u64::MAX);

    /// Bit i stands for element i.
    pub const fn from_bits(bits: u64) -> Set<T> {
        Set(bits, PhantomData)
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn of(element: T) -> Set<T> {
        Set::from_bits(1 << element.get())
    }

    /// The lowest `count` elements.
    pub fn below(count: usize) -> Set<T> {
        Set::from_bits(!u64::MAX.unbounded_shl(count.min(DISKS_MAX) as u32))
    }

    pub fn with(self, element: T) -> Set<T> {
        self | Set::of(element)
    }

    pub fn without(self, element: T) -> Set<T> {
        self - Set::of(element)
    }

    pub fn contains(self, element: T) -> bool {
        self.intersects(Set::of(element))
    }

    pub fn intersects(self, other: Set<T>) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_subset(self, other: Set<T>) -> bool {
        (self - other).is_empty()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// How many of its elements are lower than this one.
    pub fn rank(self, element: T) -> usize {
        (self & Set::below(element.get())).len()
    }

    /// Lowest first.
    pub fn iter(self) -> Elements<T> {
        Elements(self)
    }
}

pub struct Elements<T>(Set<T>);

impl<T: Element> Iterator for Elements<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let lowest = T::new(self.0.0.trailing_zeros() as usize)?;
        self.0 = self.0.without(lowest);
        Some(lowest)
    }
}

impl<T: Element> IntoIterator for Set<T> {
    type Item = T;
    type IntoIter = Elements<T>;

    fn into_iter(self) -> Elements<T> {
        self.iter()
    }
}

impl<T: Element> FromIterator<T> for Set<T> {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Set<T> {
        elements.into_iter().fold(Set::EMPTY, Set::with)
    }
}

impl<T: Element> BitAnd for Set<T> {
    type Output = Set<T>;

    fn bitand(self, other: Set<T>) -> Set<T> {
        Set::from_bits(self.0 & other.0)
    }
}

impl<T: Element> BitOr for Set<T> {
    type Output = Set<T>;

    fn bitor(self, other: Set<T>) -> Set<T> {
        Set::from_bits(self.0 | other.0)
    }
}

impl<T: Element> BitOrAssign for Set<T> {
    fn bitor_assign(&mut self, other: Set<T>) {
        self.0 |= other.0;
    }
}

impl<T: Element> Sub for Set<T> {
    type Output = Set<T>;

    fn sub(self, other: Set<T>) -> Set<T> {
        Set::from_bits(self.0 & !other.0)
    }
}

impl<T: Element> Not for Set<T> {
    type Output = Set<T>;

    fn not(self) -> Set<T> {
        Set::from_bits(!self.0)
    }
}

/// One value for every possible disk.
#[derive(Clone)]
pub struct PerDisk<T>([T; DISKS_MAX]);

impl<T: Default> Default for PerDisk<T> {
    fn default() -> PerDisk<T> {
        PerDisk(std::array::from_fn(|_| T::default()))
    }
}

impl<T> PerDisk<T> {
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

impl<T> Index<DiskIndex> for PerDisk<T> {
    type Output = T;

    fn index(&self, disk: DiskIndex) -> &T {
        &self.0[disk.get()]
    }
}

impl<T> IndexMut<DiskIndex> for PerDisk<T> {
    fn index_mut(&mut self, disk: DiskIndex) -> &mut T {
        &mut self.0[disk.get()]
    }
}

/// Counts up through a volume's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentNumber(pub u64);

impl SegmentNumber {
    /// Segments on SSDs are numbered from here. No root ever refers to one.
    pub const FIRST_HELD: SegmentNumber = SegmentNumber(1 << 60);

    pub fn is_held(self) -> bool {
        self >= SegmentNumber::FIRST_HELD
    }
}

/// A crash can make two mounts use one number, but never one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentId {
    pub number: SegmentNumber,
    /// The random id of the mount that made it.
    pub mount: u64,
}

/// Orders writable mounts: each takes a higher one than any before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MountEpoch(pub u64);

/// Differs whenever a disk has come, gone or been bypassed, or the members or the code have changed.
/// It lives only in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MembershipEpoch {
    pub(super) generation: u64,
    pub(super) online: DiskSet,
    pub(super) responsive: DiskSet,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::record::{decode, encode};

    #[test]
    fn a_set_holds_the_first_and_the_last_disk() {
        let [first, middle, last] = [0, 9, 63].map(|number| DiskIndex::new(number).unwrap());
        let set = DiskSet::from_iter([last, first, middle]);
        assert_eq!(Vec::from_iter(set), [first, middle, last]);
        assert_eq!((set.rank(last), set.without(middle).rank(last)), (2, 1));
        assert_eq!([0, 3, 64].map(|count| DiskSet::below(count).bits()), [0, 7, u64::MAX]);
    }

    #[test]
    fn an_index_from_a_disk_is_always_in_range() {
        assert_eq!(decode(&encode(&63usize)), DiskIndex::new(63));
        assert_eq!(decode::<DiskIndex>(&encode(&64usize)), None);
    }
}
