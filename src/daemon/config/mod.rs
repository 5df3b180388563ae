//! The TOML file that describes a mount. Every complaint names its line.

pub mod edit;
mod file;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::de::{DeTable, DeValue};

pub use file::ConfigFile;

use super::paths::{DIRS_MAX, absolute};
use super::settings::{NAMES, Settings, full_path, suggest, tidy};
use crate::text::{self, TextError, escape_path};

const BYTES_MAX: usize = 256 << 10;

pub fn load(path: &Path) -> Result<Settings> {
    let text = match text::read(path, BYTES_MAX) {
        // An old code page does no harm in a comment, and `single` refuses it in a value.
        Err(error @ TextError::NotText { .. }) if path.is_file() => {
            let mut bytes = Vec::new();
            File::open(path)?.take(BYTES_MAX as u64).read_to_end(&mut bytes)?;
            text::decode(String::from_utf8_lossy(&bytes).as_bytes()).ok_or(error)?
        }
        other => other?,
    };
    let settings = parse(&plain_spaces(&text)).with_context(|| escape_path(path))?;
    Ok(Settings { config: Some(absolute(path)?), ..settings })
}

/// The entries of `disks`, as `load` would find them in a file of these bytes.
pub fn disks_in(bytes: &[u8]) -> Result<Vec<PathBuf>> {
    Ok(from_bytes(bytes)?.disks)
}

pub fn from_bytes(bytes: &[u8]) -> Result<Settings> {
    let text = text::decode(bytes).or_else(|| text::decode(String::from_utf8_lossy(bytes).as_bytes()));
    parse(&plain_spaces(&text.context("it is not plain text")?))
}

/// Text pasted from a web page has no-break spaces. Those before a line's first quote are layout.
fn plain_spaces(text: &str) -> String {
    let line = |line: &str| {
        let (layout, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
        layout.replace('\u{a0}', " ") + rest.trim_end()
    };
    Vec::from_iter(text.lines().map(line)).join("\n")
}

fn parse(text: &str) -> Result<Settings> {
    let line = |offset: usize| {
        let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n');
        format!("line {}", breaks.count() + 1)
    };
    let table = DeTable::parse(text).map_err(|error| {
        anyhow!(
            "{}: {}; write one `key = \"value\"` to a line, in straight quotes",
            line(error.span().map_or(0, |span| span.start)),
            error.message()
        )
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(name, _)| name.span().start);
    let (mut settings, mut seen) = (Settings::default(), Vec::new());
    for (name, value) in entries {
        let (place, key) = (line(name.span().start), tidy(name.get_ref()));
        ensure!(!seen.contains(&key), "{place}: {key} is set twice; remove one");
        let known =
            set(&mut settings, &key, value.get_ref()).with_context(|| format!("{place}: {}", key.escape_debug()))?;
        if !known {
            let advice = suggest(&key, &format!("disks mountpoint options {NAMES}"));
            bail!("{place}: unknown key {:?}; {advice}", name.get_ref());
        }
        seen.push(key);
    }
    ensure!(!settings.disks.is_empty(), "no disks are listed; add a line such as disks = [\"/mnt/disk*\"]");
    ensure!(
        settings.mountpoint.is_absolute(),
        "there is no mount point; add a line such as mountpoint = \"/srv/pool\""
    );
    Ok(settings)
}

fn set(settings: &mut Settings, key: &str, value: &DeValue) -> Result<bool> {
    match key {
        "disks" => {
            let paths = list(value)?;
            ensure!(paths.len() <= DIRS_MAX, "list at most {DIRS_MAX}");
            let paths = paths.iter().map(|path| full_path(path));
            settings.disks = paths.collect::<Result<_>>()?;
        }
        "mountpoint" | "mount_point" => settings.mountpoint = full_path(&single(value)?)?,
        "options" => settings.set_list(&list(value)?.join(","))?,
        "snapshots" => settings.volume.snapshots = crate::schedule::Schedule::parse(&list(value)?.join(","))?,
        "smart_type" => match value {
            DeValue::Table(types) => types.iter().try_for_each(|(path, kind)| {
                settings.smart_types.add(&format!("{}={}", path.get_ref(), single(kind.get_ref())?))
            })?,
            _ => list(value)?.iter().try_for_each(|entry| settings.smart_types.add(entry))?,
        },
        "hook" => settings.set_hook(list(value)?)?,
        _ => {
            return match single(value) {
                Ok(value) if !value.is_empty() => settings.set(key, &value),
                // An unknown key is the better complaint.
                _ if matches!(Settings::default().set(key, ""), Ok(false)) => Ok(false),
                Ok(_) => bail!("the value is empty; give one, or remove the line"),
                Err(error) => Err(error),
            };
        }
    }
    Ok(true)
}

fn single(value: &DeValue) -> Result<String> {
    Ok(match value {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            bail!("the value is in an old code page; save the file as UTF-8")
        }
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(on) => on.to_string(),
        _ => bail!("a TOML {} does not fit; give one value", value.type_str()),
    })
}

fn list(value: &DeValue) -> Result<Vec<String>> {
    match value {
        DeValue::Array(items) => items.iter().map(|item| single(item.get_ref())).collect(),
        _ => Ok(vec![single(value)?]),
    }
}

pub fn disks_line<'a>(paths: impl IntoIterator<Item = &'a str>) -> String {
    let paths: Vec<&str> = paths.into_iter().collect();
    format!("disks = {}", toml::Value::from(paths))
}

fn utf8(path: &Path) -> Result<&str> {
    let name = escape_path(path);
    path.to_str().with_context(|| format!("a config file cannot hold {name}; rename it to UTF-8"))
}

/// Refuses a path that would not be read back from a file as it was written.
pub fn check_holds(path: &Path) -> Result<()> {
    let text = utf8(path)?;
    let is_kept = single(&DeValue::String(text.into())).is_ok_and(|read| read == text);
    ensure!(is_kept, "a config file cannot hold {:?}; rename it", escape_path(path));
    Ok(())
}

/// The smallest file that mounts these disks.
pub fn render(disks: &[PathBuf], mountpoint: &Path) -> Result<String> {
    let disks: Result<Vec<&str>> = disks.iter().map(|path| utf8(path)).collect();
    Ok(format!(
        "# `blrcfs mount --help` lists the other keys.\n{}\nmountpoint = {}\n",
        disks_line(disks?),
        toml::Value::from(utf8(mountpoint)?)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEAST: &str = "disks = [\"/a/\", '/b*']\nmountpoint = \"/m\"\n";

    #[test]
    fn values_may_be_written_in_any_natural_way() {
        let more = "Cache = 33_554_432\nread-only = true\noptions = ['noexec', 'io=mmap']\n\
                    hook = ['/bin/tell', 'me']\nlow_space = '5 %'\nscrub_every = 'Never'";
        let settings = parse(&format!("{LEAST}{more}")).unwrap();
        assert_eq!(settings.disks, [Path::new("/a"), Path::new("/b*")]);
        assert_eq!(settings.volume.cache_bytes, 32 << 20);
        assert_eq!(settings.volume.scrub_every, None);
        assert!(settings.volume.read_only && settings.kernel.noexec);
        assert_eq!((settings.hook.len(), settings.low_space), (2, 5));
    }

    #[test]
    fn a_mistake_is_reported_with_its_line_and_a_suggestion() {
        for (line, advice) in [
            ("scrub_evry = '1w'", "did you mean `scrub_every`?"),
            ("cache = 'lots'", "512M"),
            ("cache = 1G", "straight quotes"),
            ("cache = ['1G']", "give one value"),
            ("degraded = ''", "remove the line"),
            ("[volume]", "unknown key"),
            ("Disks = '/c'", "set twice"),
        ] {
            let said = format!("{:#}", parse(&format!("{LEAST}{line}")).unwrap_err());
            assert!(said.starts_with("line 3") && said.contains(advice), "{said}");
        }
        assert!(parse(&format!("disks = {}", "[".repeat(100_000))).is_err());
    }

    #[test]
    fn an_old_code_page_matters_only_in_a_value() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let with = |line: &[u8]| {
            std::fs::write(&file, [LEAST.as_bytes(), line].concat()).unwrap();
            load(file.path()).map_err(|error| format!("{error:#}"))
        };
        assert!(with(b"ro = true # caf\xe9").unwrap().volume.read_only);
        assert!(with("ro\u{a0}=\u{a0}true".as_bytes()).unwrap().volume.read_only);
        let said = with(b"log = '/caf\xe9'").unwrap_err();
        assert!(said.contains("line 3") && said.contains("UTF-8"), "{said}");
    }

    #[test]
    fn a_written_file_reads_back() {
        let disks = ["/a \"b\"", "/c\\d'\né"].map(PathBuf::from);
        let settings = parse(&render(&disks, Path::new("/m")).unwrap()).unwrap();
        assert_eq!(settings.disks, disks);
    }
}
