//! What a salvage does for the rules of folders: it keeps the rules that directories were given, and works out
//! everything that follows from them again.

use crate::catalog::Txn;
use crate::disk::record::encode;
use crate::fs::records::keys::{INODES, TOTALS, UNSETTLED, each_record, split_key};
use crate::fs::records::ruling::{DirectoryRuling, FileRuling, Ruling};
use crate::fs::records::{Inode, Result, Tag, scopes, totals};

/// Every name and parent must be right by now.
pub fn repair(txn: &mut Txn) -> Result<()> {
    each_record(txn, TOTALS, |txn, key, _| -> Result<()> {
        txn.delete(key);
        Ok(())
    })?;
    let mut with_rules = Vec::new();
    each_record(txn, INODES, |txn, key, value| -> Result<()> {
        let Some((ino, _)) = split_key(key, Tag::Inode) else { return Ok(()) };
        let mut inode = Inode::decode(ino, value)?;
        if inode.has_tail {
            let Ruling { directory, file: FileRuling { overlaid_bytes, compressed_bytes, saved_bytes, .. }, .. } =
                inode.ruling;
            inode.ruling = Ruling {
                hidden_names: 0,
                directory: DirectoryRuling { exceptions_below: 0, scope: Default::default(), next: None, ..directory },
                file: FileRuling { overlaid_bytes, compressed_bytes, saved_bytes, ..FileRuling::default() },
            };
            inode.save_uncounted(txn);
            match inode.is_directory() {
                true => with_rules.extend((inode.rules().count() > 0).then_some(inode)),
                false => totals::follow(txn, [None, Some(&inode)])?,
            }
        }
        Ok(())
    })?;
    for directory in with_rules {
        totals::follow(txn, [None, Some(&directory)])?;
        txn.put(&directory.ino.key_in(UNSETTLED), encode(&()));
    }
    let mut from = Vec::new();
    while let Some(next) = scopes::settle(txn, &from, scopes::ENTRIES_AT_ONCE)? {
        from = next;
    }
    Ok(())
}
