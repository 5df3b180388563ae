//! A code as roots and the manifest store it.
//!
//! A binary code is its spec, n and its checks as masks. A vector code has 0 in the place of n, which no
//! code of format 1 has, and goes on with n, its polynomial and its entries.

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::code::{COLUMNS_MAX, Checks, Code};

/// Longer paths and specs are only shown, so they are cut to keep a root within its place in the ring.
pub const NAME_BYTES_MAX: usize = 400;
const FIELDS_MAX: usize = 5;

#[derive(Clone, Debug, PartialEq)]
pub struct CodeRecord {
    pub(super) spec: String,
    pub(super) n: usize,
    pub(super) checks: Checks,
}

pub fn shorten(name: &str) -> String {
    name[..name.floor_char_boundary(NAME_BYTES_MAX)].into()
}

impl CodeRecord {
    pub fn of(code: &Code) -> CodeRecord {
        CodeRecord { spec: shorten(code.spec()), n: code.n(), checks: code.checks().clone() }
    }

    pub fn is_of(&self, code: &Code) -> bool {
        (self.n, &self.checks) == (code.n(), code.checks())
    }

    pub fn code(&self) -> Option<Code> {
        Code::from_checks(&self.spec, self.n, &self.checks).ok()
    }

    pub fn is_vector(&self) -> bool {
        matches!(self.checks, Checks::Vector { .. })
    }

    pub(super) fn is_bounded(&self) -> bool {
        let fits = match &self.checks {
            Checks::Binary(rows) => rows.len() <= COLUMNS_MAX,
            Checks::Vector { entries, .. } => entries.len() <= COLUMNS_MAX * COLUMNS_MAX,
        };
        fits && self.spec.len() <= NAME_BYTES_MAX
    }
}

impl Serialize for CodeRecord {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match &self.checks {
            Checks::Binary(rows) => (&self.spec, self.n, rows).serialize(out),
            Checks::Vector { polynomial, entries } => (&self.spec, 0usize, self.n, polynomial, entries).serialize(out),
        }
    }
}

impl<'de> Deserialize<'de> for CodeRecord {
    fn deserialize<D: Deserializer<'de>>(bytes: D) -> Result<CodeRecord, D::Error> {
        bytes.deserialize_tuple(FIELDS_MAX, Fields)
    }
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = CodeRecord;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a code")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<CodeRecord, A::Error> {
        fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(fields: &mut A) -> Result<T, A::Error> {
            fields.next_element()?.ok_or_else(|| A::Error::custom("a code is cut short"))
        }
        let spec = next(&mut fields)?;
        Ok(match next(&mut fields)? {
            0 => {
                let (n, polynomial, entries) = (next(&mut fields)?, next(&mut fields)?, next(&mut fields)?);
                CodeRecord { spec, n, checks: Checks::Vector { polynomial, entries } }
            }
            n => CodeRecord { spec, n, checks: Checks::Binary(next(&mut fields)?) },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::record::{decode, encode};

    #[test]
    fn both_kinds_are_laid_out_as_the_format_page_says() {
        let binary = CodeRecord { spec: "b".into(), n: 2, checks: Checks::Binary(vec![3]) };
        let checks = Checks::Vector { polynomial: 0x11d, entries: vec![1, 200] };
        let both = (binary, CodeRecord { spec: "v".into(), n: 2, checks }, 9u8);
        let bytes = [1, 1, b'b', 2, 1, 3, 1, b'v', 0, 2, 0x9d, 2, 2, 1, 200, 9];
        assert_eq!(encode(&both), bytes);
        assert_eq!(decode(&bytes), Some(both));
    }
}
