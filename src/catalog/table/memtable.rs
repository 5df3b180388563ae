//! Changes that are not in redb yet, in order of their keys.
//!
//! The map is persistent: a clone shares its nodes, and a change copies only those that a clone still
//! has. So a reader takes its own in constant time, and holds up no writer.

use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;

/// About what the map spends on an entry, apart from its bytes.
const ENTRY_OVERHEAD: usize = 128;

pub type Key = Arc<[u8]>;
/// `None` deletes the key.
pub type Value = Option<Arc<[u8]>>;

#[derive(Clone, Default)]
pub struct Memtable {
    map: OrdMap<Key, Value>,
    bytes: usize,
}

impl Memtable {
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.insert(key.into(), value.map(Arc::from));
    }

    fn insert(&mut self, key: Key, value: Value) {
        let fixed = ENTRY_OVERHEAD + key.len();
        let weight = |value: &Value| fixed + value.as_ref().map_or(0, |value| value.len());
        self.bytes += weight(&value);
        self.bytes -= self.map.insert(key, value).as_ref().map_or(0, weight);
    }

    /// For a key that redb has never had, and that so needs no deletion.
    pub fn forget(&mut self, key: &[u8]) {
        if let Some(value) = self.map.remove(key) {
            self.bytes -= ENTRY_OVERHEAD + key.len() + value.map_or(0, |value| value.len());
        }
    }

    pub fn get(&self, key: &[u8]) -> Option<&Value> {
        self.map.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Value)> {
        self.map.iter()
    }

    pub fn range<'a>(
        &'a self,
        from: &[u8],
        to: &[u8],
    ) -> impl DoubleEndedIterator<Item = (&'a Key, &'a Value)> + use<'a> {
        self.map.range::<_, [u8]>((Bound::Included(from), Bound::Excluded(to)))
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.map.is_empty()
    }

    pub fn absorb(&mut self, newer: Memtable) {
        if self.is_empty() {
            *self = newer;
        } else {
            newer.iter().for_each(|(key, value)| self.insert(key.clone(), value.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn clones_keep_their_contents_and_ranges_agree_with_a_plain_map() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut key = move || rng.u16(..1 << (4 + seed % 10)).to_be_bytes();
            let (mut memtable, mut plain, mut clones) = (Memtable::default(), BTreeMap::new(), Vec::new());
            for step in 0..3000 {
                let (at, value) = (key(), key());
                memtable.set(&at, Some(&value));
                plain.insert(Key::from(at), Some(Arc::from(value)));
                clones.extend((step % 97 == 0).then(|| (memtable.clone(), plain.clone())));
            }
            for (memtable, plain) in clones.iter().cycle().take(500) {
                let mut ends = [key(), key()];
                ends.sort();
                let wanted = plain.range(Key::from(ends[0])..Key::from(ends[1]));
                assert!(memtable.range(&ends[0], &ends[1]).eq(wanted.clone()), "seed {seed}");
                assert!(memtable.range(&ends[0], &ends[1]).rev().eq(wanted.rev()), "seed {seed}");
                assert_eq!(memtable.bytes(), plain.len() * (ENTRY_OVERHEAD + 4), "seed {seed}");
            }
        }
    }
}
