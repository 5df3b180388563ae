//! Adding to and taking from the `disks` of a config file, while every other byte stays as it is.
//!
//! A TOML editor would not do, since these files may have comments in an old code page, no-break
//! spaces and any line endings. So the parser only says where the entries are, and each edit is
//! proved by reading the result as a mount would.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use toml::de::{DeTable, DeValue};

use super::{disks_in, utf8};
use crate::daemon::settings::tidy;
use crate::text::Utf16;

pub fn add(file: &[u8], disk: &Path) -> Result<Vec<u8>> {
    let entry = toml::Value::from(utf8(disk)?).to_string();
    let mut wanted = disks_in(file)?;
    wanted.push(disk.into());
    edit(file, &wanted, |list| list.push(&entry))
}

/// `index` counts the entries of `disks`.
pub fn remove(file: &[u8], index: usize) -> Result<Vec<u8>> {
    let mut wanted = disks_in(file)?;
    ensure!(wanted.len() > index.max(1), "it would list no disk");
    wanted.remove(index);
    edit(file, &wanted, |list| list.remove(index))
}

/// Ranges of the text with what replaces them, in order.
type Splices = Vec<(Range<usize>, String)>;

fn edit(file: &[u8], wanted: &[PathBuf], change: impl FnOnce(&List) -> Option<Splices>) -> Result<Vec<u8>> {
    let edited = || {
        let utf16 = Utf16::of(file);
        let mut text = match utf16 {
            Some(utf16) => utf16.decode(file)?.into_bytes(),
            None => file.to_vec(),
        };
        for (range, new) in change(&List::find(&text)?)?.into_iter().rev() {
            text.splice(range, new.into_bytes());
        }
        Some(match utf16 {
            Some(utf16) => utf16.encode(str::from_utf8(&text).ok()?),
            None => text,
        })
    };
    let is_right = |file: &Vec<u8>| disks_in(file).is_ok_and(|disks| disks == wanted);
    edited().filter(is_right).context("its `disks` would not read back as they should")
}

/// Where the disks are in a file's text.
struct List<'a> {
    text: &'a [u8],
    /// The text as plain ASCII with `\n` in every line break, byte for byte.
    plain: String,
    entries: Vec<Range<usize>>,
    /// False for a lone path without brackets.
    is_array: bool,
}

impl List<'_> {
    fn find(text: &[u8]) -> Option<List<'_>> {
        let plain = plain(text);
        let table = DeTable::parse(&plain).ok()?;
        let (_, value) = table.get_ref().iter().find(|(key, _)| tidy(key.get_ref()) == "disks")?;
        let (entries, is_array) = match value.get_ref() {
            DeValue::Array(items) => (items.iter().map(|item| item.span()).collect(), true),
            _ => (vec![value.span()], false),
        };
        drop(table);
        Some(List { text, plain, entries, is_array })
    }

    /// The entry gets a line of its own if the last one has one.
    fn push(&self, entry: &str) -> Option<Splices> {
        let last = self.entries.last()?.clone();
        let insert = |at: usize, text: String| (at..at, text);
        if !self.is_array {
            return Some(vec![insert(last.start, "[".into()), insert(last.end, format!(", {entry}]"))]);
        }
        let comma = self.comma_after(last.end);
        let end = comma.map_or(last.end, |comma| comma + 1);
        let (indent, rest) = (self.line_before(last.start), self.line_after(end));
        if !indent.trim().is_empty() || rest.trim_start().starts_with(']') {
            return Some(vec![insert(last.end, format!(", {entry}"))]);
        }
        let line_break = match self.text[end + rest.len()..] {
            [b'\r', b'\n', ..] => "\r\n",
            [b'\r', ..] => "\r",
            _ => "\n",
        };
        let line = format!("{line_break}{indent}{entry}");
        Some(match comma {
            Some(_) => vec![insert(end + rest.len(), line + ",")],
            None => vec![insert(end, ",".into()), insert(end + rest.len(), line)],
        })
    }

    /// A comment beside the entry stays. A line that is left blank goes.
    fn remove(&self, index: usize) -> Option<Splices> {
        let entry = self.entries.get(index)?.clone();
        let comma = self.comma_after(entry.end);
        let near_comma = comma.filter(|&comma| self.plain[entry.end..comma].trim_matches([' ', '\t']).is_empty());
        let end = near_comma.map_or(entry.end, |comma| comma + 1);
        let (before, after) = (self.line_before(entry.start), self.line_after(end));
        let cut = if before.trim().is_empty() && after.trim().is_empty() {
            entry.start - before.len()..end + after.len() + self.plain[end + after.len()..].find('\n')? + 1
        } else if comma.is_none() && before.trim_end().ends_with(',') {
            entry.start - before.len() + before.rfind(',')?..end
        } else if after.trim().is_empty() {
            entry.start - before.len() + before.trim_end().len()..end
        } else {
            entry.start..end + after.len() - after.trim_start().len()
        };
        let far_comma = comma.filter(|_| near_comma.is_none()).map(|comma| comma..comma + 1);
        Some([cut].into_iter().chain(far_comma).map(|range| (range, String::new())).collect())
    }

    /// The next comma, if only space and comments come before it.
    fn comma_after(&self, at: usize) -> Option<usize> {
        let mut rest = self.plain[at..].trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n')?.1.trim_start();
        }
        rest.starts_with(',').then(|| self.plain.len() - rest.len())
    }

    fn line_before(&self, at: usize) -> &str {
        self.plain[..at].rsplit('\n').next().unwrap_or_default()
    }

    fn line_after(&self, at: usize) -> &str {
        self.plain[at..].split(['\r', '\n']).next().unwrap_or_default()
    }
}

/// Something that the parser takes and that has the same shape, with every offset unchanged.
fn plain(text: &[u8]) -> String {
    let mut plain = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        let mut chars = chunk.valid().chars().peekable();
        while let Some(c) = chars.next() {
            let stand_in = match c {
                '\r' if chars.peek() != Some(&'\n') => '\n',
                '\r' | '\n' | '\t' => c,
                _ if c.is_whitespace() || c == '\u{feff}' => ' ',
                _ if c.is_ascii() => c,
                _ => '?',
            };
            plain.extend(std::iter::repeat_n(stand_in, c.len_utf8()));
        }
        plain.extend(chunk.invalid().iter().map(|_| '?'));
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(disks: &str) -> Vec<u8> {
        format!("# disks = ['/x']\nDisks = {disks} # mine\nmountpoint = '/m'").into_bytes()
    }

    #[test]
    fn an_entry_is_added_in_the_style_of_the_others() {
        for (before, after) in [
            ("'/a'", "['/a', \"/n\"]"),
            ("[ '/a', '/b' ]", "[ '/a', '/b', \"/n\" ]"),
            ("['/a',]", "['/a', \"/n\",]"),
            ("[\n\t'/a', # one, ]\n]", "[\n\t'/a', # one, ]\n\t\"/n\",\n]"),
            ("[\n  '/a' # one, ]\n  # end\n]", "[\n  '/a', # one, ]\n  \"/n\"\n  # end\n]"),
            ("['/a',\n '/b']", "['/a',\n '/b', \"/n\"]"),
        ] {
            let edited = add(&file(before), "/n".as_ref()).unwrap();
            assert_eq!(String::from_utf8(edited), String::from_utf8(file(after)));
        }
    }

    #[test]
    fn an_entry_is_removed_and_its_comment_stays() {
        for (before, index, after) in [
            ("['/a', '/b']", 0, "['/b']"),
            ("['/a', '/b']", 1, "['/a']"),
            ("['/a', '/b',\n '/c']", 1, "['/a',\n '/c']"),
            ("[\n  '/a',\n  '/b',\n]", 0, "[\n  '/b',\n]"),
            ("[\n  '/a', # one\n  '/b'\n]", 0, "[\n  # one\n  '/b'\n]"),
            ("[\n  '/a', # one\n  '/b'\n]", 1, "[\n  '/a', # one\n]"),
            ("[ '/a' # one\n, '/b'\n]", 0, "[ # one\n '/b'\n]"),
        ] {
            let edited = remove(&file(before), index).unwrap();
            assert_eq!(String::from_utf8(edited), String::from_utf8(file(after)));
        }
        assert!(remove(&file("['/a']"), 0).is_err());
    }

    #[test]
    fn the_encoding_and_the_line_endings_are_kept() {
        let text = |more: &str| format!("disks\u{a0}= [ # é\n '/ü',\u{a0}\n{more}]\nmountpoint = '/m'\n");
        let ways: [fn(String) -> Vec<u8>; 6] = [
            |text| format!("\u{feff}{text}").replace('\n', "\r\n").into(),
            |text| text.replace('\n', "\r").into(),
            |text| text.replacen('\n', "\r\n", 1).into(),
            |text| [b"# caf\xe9\n", text.as_bytes()].concat(),
            |text| Utf16::Little.encode(&format!("\u{feff}{text}").replace('\n', "\r\n")),
            |text| Utf16::Big.encode(&text),
        ];
        for save in ways {
            let (before, after) = (save(text("")), save(text(" \"/ñ\",\n")));
            assert_eq!(add(&before, "/ñ".as_ref()).unwrap(), after);
            assert_eq!(remove(&after, 1).unwrap(), before);
        }
    }

    #[test]
    fn any_layout_of_the_list_can_be_edited() {
        let gaps = ["", " ", "\n", "\r\n", "\r", "\t", " # a, '/z' ]\n", "\n\n  "];
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (count, has_last_comma) = (rng.usize(2..5), rng.bool());
            let mut gap = || rng.choice(gaps).unwrap();
            let entries = Vec::from_iter((0..count).map(|at| format!("{}'/d#,{at}'{}", gap(), gap())));
            let before = file(&format!("[{}{}{}]", entries.join(","), if has_last_comma { "," } else { "" }, gap()));
            let comments = |file: &[u8]| String::from_utf8_lossy(file).matches("# a, '/z' ]").count();
            for edited in (0..count).map(|index| remove(&before, index)).chain([add(&before, "/n".as_ref())]) {
                assert_eq!(edited.map(|file| comments(&file)).ok(), Some(comments(&before)), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_path_that_would_not_read_back_is_refused() {
        use std::os::unix::ffi::OsStrExt;
        for path in [&b"/space "[..], b"/caf\xe9"] {
            assert!(add(&file("'/a'"), std::ffi::OsStr::from_bytes(path).as_ref()).is_err());
        }
    }
}
