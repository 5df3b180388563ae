//! Reading and changing the records of files.

mod access;
mod queries;
mod notes;

pub use access::Files;
pub use notes::Note;
