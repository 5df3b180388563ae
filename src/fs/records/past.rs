//! Reading the records of any inode, live or in a snapshot, so that the code which reads files is the same
//! for both.

use std::collections::BTreeMap;

use super::folders;
use super::history::value_at;
use super::keys::successor;
use super::numbering::{Epoch, Ino};
use super::snapshot::{Snapshot, ino_of, saved_from, saved_key, split_saved};
use crate::catalog::{Record, Tables};
use crate::error::{Error, Result};
use crate::locks::Mutex;

const SHORTCUTS_MAX: usize = 4096;
const PASSED_KEYS_MIN: usize = 16;

/// A disk image that was one extent in a snapshot may since have been cut into a million. The extent before
/// an offset is then found only by passing over all their keys, so long searches are remembered. A snapshot
/// never changes, and they stay true.
#[derive(Default)]
pub struct Shortcuts(Mutex<BTreeMap<KeyRange, Option<Record>>>);

/// Where it began and ended.
type KeyRange = (Vec<u8>, Vec<u8>);

pub struct WithSnapshots<'a, T> {
    pub tables: &'a T,
    pub shortcuts: &'a Shortcuts,
}

/// The key with another inode's number.
fn rekey(key: &[u8], ino: Ino) -> Vec<u8> {
    [&key[..1], &ino.0.to_be_bytes(), key.get(9..).unwrap_or_default()].concat()
}

impl<T: Tables> WithSnapshots<'_, T> {
    /// Whether the snapshot has the inode at all. Fails if it may have lost any of these live keys.
    fn has(&self, ino: Ino, from: &[u8], to: &[u8]) -> Result<bool> {
        let Some(epoch) = ino.snapshot() else { return Ok(false) };
        let Some(snapshot) = Snapshot::load(self.tables, epoch)? else { return Ok(false) };
        match snapshot.gaps.iter().any(|(start, end)| &start[..] < to && from < &end[..]) {
            true => Err(Error::Unreadable),
            false => Ok(ino.live() <= snapshot.last_ino),
        }
    }

    fn first_at(&self, epoch: Epoch, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Record>> {
        let next_live = |from: &[u8]| Ok::<_, Error>(self.tables.scan(from, to, 1)?.pop());
        let next_saved = |from: &[u8]| match self.tables.scan(from, &saved_from(to), 1)?.pop() {
            Some((saved, _)) => split_saved(&saved).map(|(key, _)| Some(key)),
            None => Ok(None),
        };
        let (mut live, mut saved, mut found) = (next_live(from)?, next_saved(&saved_from(from))?, Vec::new());
        while found.len() < limit {
            if let Some(key) = saved.take_if(|key| live.as_ref().is_none_or(|(live, _)| *key <= *live)) {
                saved = next_saved(&saved_key(&key, Epoch::NOW))?;
                if live.as_ref().is_some_and(|(live, _)| *live == key) {
                    live = next_live(&successor(&key))?;
                }
                let value = if &key[..] < from { None } else { value_at(self.tables, &key, epoch)? };
                found.extend(value.map(|value| (key, value)));
            } else {
                let Some(record) = live else { break };
                live = next_live(&successor(&record.0))?;
                found.push(record);
            }
        }
        Ok(found)
    }

    /// Also returns how many keys it passed over.
    fn last_at(&self, epoch: Epoch, from: &[u8], to: &[u8]) -> Result<(Option<Record>, usize)> {
        let (mut to, mut passed) = (to.to_vec(), 0);
        loop {
            let saved = self.tables.last(&saved_from(from), &saved_from(&to))?.map(|(saved, _)| split_saved(&saved));
            let live = self.tables.last(from, &to)?.map(|(key, _)| key);
            let Some(key) = saved.transpose()?.map(|(key, _)| key).max(live).filter(|key| *key < to) else {
                return Ok((None, passed));
            };
            if let Some(value) = value_at(self.tables, &key, epoch)? {
                return Ok((Some((key, value)), passed));
            }
            (to, passed) = (key, passed + 1);
        }
    }

    /// These keys have the number of the snapshot's inode.
    fn last_by_shortcut(&self, ino: Ino, from: &[u8], to: &[u8]) -> Result<Option<Record>> {
        let (search, shortcuts) = ((from.to_vec(), to.to_vec()), self.shortcuts.0.lock());
        let later = shortcuts.range(search.clone()..).next().filter(|((start, _), _)| start == from);
        if let Some((_, found)) = later.filter(|(_, found)| found.as_ref().is_none_or(|(key, _)| &key[..] < to)) {
            return Ok(found.clone());
        }
        let earlier = shortcuts.range(..search.clone()).next_back().filter(|((start, _), _)| start == from);
        let earlier = earlier.map(|(search, found)| (search.clone(), found.clone()));
        drop(shortcuts);
        let start = earlier.as_ref().map_or(from, |((_, end), _)| end);
        let (found, passed) = self.last_at(ino.epoch(), &rekey(start, ino.live()), &rekey(to, ino.live()))?;
        let (found, shortcuts) = (found.map(|(key, value)| (rekey(&key, ino), value)), &mut *self.shortcuts.0.lock());
        let extended = earlier.filter(|_| found.is_none());
        let is_worth_keeping = passed >= PASSED_KEYS_MIN || extended.is_some();
        let found = found.or_else(|| extended.and_then(|(search, found)| (shortcuts.remove(&search), found).1));
        if is_worth_keeping {
            if shortcuts.len() >= SHORTCUTS_MAX {
                shortcuts.clear();
            }
            shortcuts.insert(search, found.clone());
        }
        Ok(found)
    }
}

/// A range of keys that starts in a snapshot's inode must end in it too.
impl<T: Tables> Tables for WithSnapshots<'_, T> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(ino) = ino_of(key).filter(|ino| !ino.is_live()) else { return self.tables.get(key) };
        let live = rekey(key, ino.live());
        match ino.epoch() {
            _ if ino.is_folder() => folders::get(self.tables, key),
            epoch if self.has(ino, &live, &successor(&live))? => value_at(self.tables, &live, epoch),
            _ => Ok(None),
        }
    }

    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Record>> {
        let Some(ino) = ino_of(from).filter(|ino| !ino.is_live()) else { return self.tables.last(from, to) };
        if ino.snapshot().is_none() {
            return Ok(None);
        }
        let found = self.last_by_shortcut(ino, from, to)?;
        let start = found.as_ref().map_or(from, |(key, _)| key);
        let is_there = self.has(ino, &rekey(start, ino.live()), &rekey(to, ino.live()))?;
        Ok(found.filter(|_| is_there))
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Record>> {
        let Some(ino) = ino_of(from).filter(|ino| !ino.is_live()) else { return self.tables.scan(from, to, limit) };
        let (start, end) = (rekey(from, ino.live()), rekey(to, ino.live()));
        let found = match ino.epoch() {
            _ if ino.is_folder() => return folders::scan(self.tables, from, limit),
            epoch if self.has(ino, &start, &end)? => self.first_at(epoch, &start, &end, limit)?,
            _ => Vec::new(),
        };
        Ok(found.into_iter().map(|(key, value)| (rekey(&key, ino), value)).collect())
    }
}
