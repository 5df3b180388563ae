//! Changing a config file, while its comments and layout stay.
//!
//! TOML files a comment that follows an entry under the *next* entry, as its prefix, or under the list's end. So an
//! edit moves that text, to keep each comment on its line. Each edit is proved by reading the result as a mount would.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use toml_edit::{Array, DocumentMut, RawString, Value};

use super::read::{from_bytes, utf8};
use crate::daemon::settings::tidy;
use crate::text;

const BLANKS: [char; 2] = [' ', '\t'];

/// The entry gets a line of its own if the last one has one.
pub fn add(file: &[u8], disk: &Path) -> Result<Vec<u8>> {
    let entry = Value::from(utf8(disk)?);
    let mut wanted = from_bytes(file)?.disks;
    wanted.push(disk.into());
    edit(file, &wanted, |list| {
        let last = list.iter_mut().last()?.decor_mut();
        let (before, suffix) = (text_of(last.prefix()), text_of(last.suffix()));
        last.set_suffix("");
        let after = suffix + &text_of(Some(list.trailing()));
        let (prefix, trailing) = match (before.rsplit_once('\n'), after.split_once('\n')) {
            (Some((_, indent)), Some((comment, rest))) => (format!("{comment}\n{indent}"), format!("\n{rest}")),
            _ => (" ".into(), after),
        };
        list.push_formatted(entry.decorated(prefix, ""));
        list.set_trailing(trailing);
        Some(())
    })
}

/// `index` counts the entries of `disks`. A comment beside the entry stays, and a line that is left blank goes.
pub fn remove(file: &[u8], index: usize) -> Result<Vec<u8>> {
    let mut wanted = from_bytes(file)?.disks;
    ensure!(wanted.len() > index.max(1), "it would list no disk");
    wanted.remove(index);
    edit(file, &wanted, |list| {
        let entry = list.remove(index);
        let before = text_of(entry.decor().prefix());
        let next = list.get(index).map_or(Some(list.trailing()), |next| next.decor().prefix());
        let after = text_of(entry.decor().suffix()) + &text_of(next);
        match list.get_mut(index) {
            Some(next) => next.decor_mut().set_prefix(close_gap(&before, &after)),
            None if before.contains('\n') => {
                list.set_trailing(close_gap(&before, &after));
                list.set_trailing_comma(true);
            }
            None => list.set_trailing(after),
        }
        Some(())
    })
}

/// Has later mounts refuse disks that need no key.
pub fn require_key(file: &[u8]) -> Result<Vec<u8>> {
    let mut document = open(file)?;
    document.retain(|key, _| tidy(key) != "encrypted");
    document.insert("encrypted", true.into());
    let edited = save_like(file, &document);
    ensure!(from_bytes(&edited)?.key.is_required, "it would not read back as it should");
    Ok(edited)
}

/// Joins what stood on either side of an entry.
fn close_gap(before: &str, after: &str) -> String {
    let after = after.trim_start_matches(BLANKS);
    if !after.starts_with('\n') {
        return format!("{before}{after}");
    }
    let before = before.trim_end_matches(BLANKS);
    format!("{}{after}", before.strip_suffix('\n').unwrap_or(before))
}

fn text_of(raw: Option<&RawString>) -> String {
    raw.and_then(RawString::as_str).unwrap_or_default().into()
}

/// Refuses a file that would not be written back byte for byte, even without a change.
pub fn open(file: &[u8]) -> Result<DocumentMut> {
    let document = text::decode_lossy(file).parse().ok().filter(|document| save_like(file, document) == file);
    document.context("an edit would change its encoding or layout; save it as UTF-8, with plain spaces")
}

/// With the byte-order mark and the line endings of `file`.
fn save_like(file: &[u8], document: &DocumentMut) -> Vec<u8> {
    let mark = if file.starts_with("\u{feff}".as_bytes()) { "\u{feff}" } else { "" };
    let mut text = format!("{mark}{document}");
    if text.ends_with('\n') && !file.ends_with(b"\n") {
        text.pop();
    }
    if file.contains(&b'\r') { text.replace('\n', "\r\n").into() } else { text.into() }
}

fn edit(file: &[u8], wanted: &[PathBuf], change: impl FnOnce(&mut Array) -> Option<()>) -> Result<Vec<u8>> {
    let mut document = open(file)?;
    let disks = document.iter_mut().find(|(key, _)| tidy(key) == "disks").and_then(|(_, item)| item.as_value_mut());
    let disks = disks.context("it lists no disks")?;
    if !disks.is_array() {
        let decor = std::mem::take(disks.decor_mut());
        *disks = Value::from_iter([disks.clone()]);
        *disks.decor_mut() = decor;
    }
    let edited = disks.as_array_mut().and_then(change).map(|()| save_like(file, &document));
    let is_right = |file: &Vec<u8>| from_bytes(file).is_ok_and(|settings| settings.disks == wanted);
    edited.filter(is_right).context("its `disks` would not read back as they should")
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
    fn a_key_comes_to_be_required_whatever_the_file_said() {
        for before in [file("['/a']"), [b"Encrypted = false\n", &file("['/a']")[..]].concat()] {
            assert!(require_key(&before).unwrap().ends_with(b"# mine\nmountpoint = '/m'\nencrypted = true"));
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

    fn accented(more: &str) -> String {
        format!("disks = [ # é\n '/ü',\n{more}]\nmountpoint = '/m'\n")
    }

    #[test]
    fn a_byte_order_mark_and_the_line_endings_are_kept() {
        let ways: [fn(String) -> String; 4] = [
            |text| format!("\u{feff}{text}").replace('\n', "\r\n"),
            |text| format!("\u{feff}{text}"),
            |text| text.trim_end().replace('\n', "\r\n"),
            |text| text + "# end",
        ];
        for save in ways {
            let (before, after) = (save(accented("")), save(accented(" \"/ñ\",\n")));
            assert_eq!(add(before.as_bytes(), "/ñ".as_ref()).unwrap(), after.as_bytes());
            assert_eq!(remove(after.as_bytes(), 1).unwrap(), before.as_bytes());
        }
    }

    #[test]
    fn a_file_that_cannot_be_written_back_as_it_was_is_read_but_not_edited() {
        let ways: [fn(String) -> Vec<u8>; 5] = [
            |text| text.replace('\n', "\r").into(),
            |text| text.replacen('\n', "\r\n", 1).into(),
            |text| text.replacen(' ', "\u{a0}", 1).into(),
            |text| [b"# caf\xe9\n", text.as_bytes()].concat(),
            |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for save in ways {
            let file = save(accented(""));
            assert_eq!(from_bytes(&file).unwrap().disks, [Path::new("/ü")]);
            assert!(add(&file, "/ñ".as_ref()).unwrap_err().to_string().contains("UTF-8"));
        }
    }

    #[test]
    fn any_layout_of_the_list_can_be_edited() {
        let gaps = ["", " ", "\n", "\t", " # a, '/z' ]\n", "\n\n  "];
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
