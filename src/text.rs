//! Text from people and text for people: reading files they typed, and printing names safely.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use bstr::ByteVec;

/// Reads a file of at most `bytes_max` bytes, and decodes it.
pub fn read(path: &Path, bytes_max: usize) -> Result<String> {
    let text = decode(&read_bytes(path, bytes_max)?);
    text.ok_or_else(|| anyhow!("{} is not plain text; save it as UTF-8", escape_path(path)))
}

pub fn read_bytes(path: &Path, bytes_max: usize) -> Result<Vec<u8>> {
    let name = escape_path(path);
    let unreadable = |cause: io::Error| anyhow!("cannot read {name}: {cause}");
    let file = File::open(path).map_err(unreadable)?;
    let mut bytes = Vec::new();
    file.take((bytes_max as u64).saturating_add(1)).read_to_end(&mut bytes).map_err(unreadable)?;
    ensure!(bytes.len() <= bytes_max, "{name} is larger than the limit of {bytes_max} bytes");
    Ok(bytes)
}

/// As `decode_lossy`, but `None` unless all of it is text.
pub fn decode(bytes: &[u8]) -> Option<String> {
    Some(decode_lossy(bytes)).filter(|text| !text.contains(['\0', char::REPLACEMENT_CHARACTER]))
}

/// Takes UTF-8, or UTF-16 with a byte-order mark. The result has no mark, and its line breaks are all `\n`.
pub fn decode_lossy(bytes: &[u8]) -> String {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Makes any name one line of plain text, from which its bytes can be recovered.
///
/// Printable UTF-8 is unchanged, except that a backslash is doubled. Each byte of anything else
/// becomes `\xNN`, or `\n`, `\r` or `\t`.
pub fn escape(name: &[u8]) -> String {
    fn hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            *text += &format!("\\x{byte:02x}");
        }
    }
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' | '\n' | '\r' | '\t' => text.extend(c.escape_default()),
                _ if is_hidden(c) => hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                _ => text.push(c),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// Escapes what should have been escaped already. It leaves backslashes alone, so that nothing is escaped twice.
pub fn escape_hidden(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        if is_hidden(c) { plain += &escape(c.encode_utf8(&mut [0; 4]).as_bytes()) } else { plain.push(c) }
    }
    plain
}

pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Undoes `escape_path`.
pub fn unescape_path(text: &str) -> PathBuf {
    OsString::from_vec(Vec::unescape_bytes(text)).into()
}

/// A shell word for a path that has been escaped to plain text.
pub fn quote(text: &str) -> String {
    let is_safe = |c: char| c.is_alphanumeric() || "/._-+:@,=".contains(c);
    // A stray backslash from another user's daemon could otherwise end the quotes, or keep them open.
    let name = unescape_path(text);
    match name.to_str().filter(|name| !name.contains(is_hidden)) {
        Some(name) if name.chars().all(is_safe) && name.starts_with(|c| c != '=') => name.to_owned(),
        Some(name) => format!("'{}'", name.replace('\'', r"'\''")),
        // Only this form can spell what is not printable. Not every shell has it.
        None => format!("$'{}'", escape_path(&name).replace('\'', "\\'")),
    }
}

/// Characters that drive a terminal, break a line, reorder text or take no room.
fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_encodings_read_alike() {
        for text in ["a é\nb\n", "\u{feff}a é\r\nb\r\n", "a é\rb\r"] {
            let marked = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).as_deref(), Some("a é\nb\n"), "{bytes:?}");
            }
        }
        for bytes in [&b"\xff\xfea"[..], b"ab\0", b"a\0b\0", b"\xc3("] {
            assert_eq!(decode(bytes), None, "{bytes:?}");
        }
    }

    #[test]
    fn the_size_limit_is_exact() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "12345").unwrap();
        assert_eq!(read(file.path(), 5).unwrap(), "12345");
        assert!(read(file.path(), 4).unwrap_err().to_string().contains("larger than the limit of 4 bytes"));
    }

    #[test]
    fn escaped_names_are_one_unambiguous_line() {
        assert_eq!(escape("Füße 日本 \"x\".jpg".as_bytes()), "Füße 日本 \"x\".jpg");
        assert_eq!(escape(b"a\nb\x1b[0m\xff"), r"a\nb\x1b[0m\xff");
        assert_eq!(escape(br"a\nb"), r"a\\nb");
        assert_eq!(escape("\u{202e}".as_bytes()), r"\xe2\x80\xae");
        let every_byte = PathBuf::from(OsString::from_vec((0..=255).chain(*br"\x41\n").collect()));
        assert_eq!(unescape_path(&escape_path(&every_byte)), every_byte);
    }

    #[test]
    fn text_is_never_escaped_twice_and_stays_one_shell_word() {
        let once = escape(&Vec::from_iter(0..=255));
        assert_eq!(escape_hidden(&once), once);
        assert_eq!(escape_hidden("a\\\n\u{9b}é"), r"a\\n\xc2\x9bé");
        assert_eq!([r"a\n'b", r"a\'; b\"].map(quote), [r"$'a\n\'b'", r"'a\'\''; b\'"]);
    }
}
