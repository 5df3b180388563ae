//! Checks redb's own tables before redb is given the file.
//!
//! Most of its panics can be caught. But one that comes while it frees the pages in its lists is
//! followed by a second, in a destructor, and that ends the process.

use std::cell::Cell;

use rangemap::RangeSet;

use super::backend::CommittedFile;
use super::survivors::{UNREACHABLE, listed_pages, roots};
use super::tree::{Pages, REGION_PAGES, Tree, read_all};
use crate::catalog::records::Record;
use crate::error::Result;
use crate::store::PAGE;

/// The tables that list pages for the next commit to free.
const FREE_LISTS: [&[u8]; 2] = [UNREACHABLE, b"system_pages_unreachable"];

/// Notes the pages that cannot be read, which redb copes with.
struct Watched<'a> {
    file: &'a CommittedFile,
    has_missed: Cell<bool>,
}

impl Pages for Watched<'_> {
    fn page_count(&self) -> u64 {
        self.file.len() / PAGE as u64
    }

    fn page(&self, number: u64) -> Result<Option<Box<[u8; PAGE]>>> {
        if number >= self.page_count() {
            return Ok(None);
        }
        let mut page = Box::new([0; PAGE]);
        let is_read = self.file.peek(number, &mut page).is_ok();
        self.has_missed.set(self.has_missed.get() || !is_read);
        Ok(is_read.then_some(page))
    }
}

impl Watched<'_> {
    /// What can be read of a table, or `None` if all its pages can be read and one is wrong.
    fn entries(&self, table: Tree, visited: &mut RangeSet<u64>) -> Option<Vec<Record>> {
        let (entries, gaps) = read_all(self, table, visited).ok()?;
        (self.has_missed.take() || gaps.is_empty()).then_some(entries)
    }

    fn has_every_page_in(&self, list: &[u8]) -> bool {
        listed_pages(list).all(|pages| pages.end <= self.page_count() && pages.end - pages.start <= REGION_PAGES)
    }
}

/// Whether each page matches the checksum in its parent, and every page to be freed is in the file.
pub fn is_sound(file: &CommittedFile) -> bool {
    let (file, mut visited) = (Watched { file, has_missed: Cell::new(false) }, RangeSet::new());
    let Some(root) = file.page(0).ok().flatten().and_then(|header| roots(&header).1) else { return true };
    let Some(tables) = file.entries(Tree::variable(root), &mut visited) else { return false };
    tables.iter().all(|(name, definition)| {
        let Some(entries) = Tree::parse(definition).and_then(|table| file.entries(table, &mut visited)) else {
            return false;
        };
        !FREE_LISTS.contains(&&name[..]) || entries.iter().all(|(_, list)| file.has_every_page_in(list))
    })
}
