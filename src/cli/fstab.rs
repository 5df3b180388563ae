//! The mount helper for fstab lines of type `fuse.blrcfs`.
//!
//! mount(8) runs `mount.fuse.blrcfs SOURCE MOUNTPOINT -o OPTS`. Where that link is not installed,
//! `mount.fuse` runs `blrcfs` with the same words. A remount that has no line in fstab goes by the
//! type in the mount table, so the same helper is installed as `mount.fuseblk.blrcfs`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;

use super::{Exit, mount, remount};
use crate::daemon::settings::Settings;
use crate::daemon::{config, paths};
use crate::fuse::MountOptions;

/// Mount a blrcfs volume for mount(8)
#[derive(Debug, Parser)]
#[command(name = "mount.fuse.blrcfs")]
pub struct Args {
    /// Full paths or globs joined by colons, or a config file ending in .toml
    #[arg(allow_hyphen_values = true)]
    source: PathBuf,
    mountpoint: PathBuf,
    /// Mount options
    #[arg(short = 'o', value_name = "OPTS")]
    options: Vec<String>,
    /// Do not mount
    #[arg(short = 'f')]
    fake: bool,
    #[arg(short = 'n', short_aliases = ['s', 'v'], hide = true, action = clap::ArgAction::Count)]
    ignored_flags: u8,
    #[arg(short = 't', hide = true)]
    ignored_type: Option<OsString>,
}

pub fn is_called_by_mount(words: &[OsString]) -> bool {
    let program = words.first().and_then(|word| Path::new(word).file_name());
    // On a remount the source may be whatever the mount table shows.
    let is_remount = |options: &OsString| remount::is_wanted(&[options.to_string_lossy().into()]);
    program.is_some_and(|name| name.as_bytes().starts_with(b"mount."))
        || matches!(words, [_, source, _, flag, options] if flag == "-o"
            && (source.as_bytes().starts_with(b"/") || source != "mount" && is_remount(options)))
}

pub fn run(words: Vec<OsString>) -> Result<Exit> {
    let args = Args::try_parse_from(words)?;
    if args.fake {
        return Ok(Exit::Done);
    }
    let config = args.source.extension().is_some_and(|end| end == "toml").then_some(&args.source);
    if remount::is_wanted(&args.options) {
        // mount(8) names only the flags that differ from its defaults, and knows nothing of a config file's.
        let defaults = match config {
            Some(file) if !remount::repeats_the_mount_table(&args.options) => {
                config::load(file).ok().map(|settings| settings.kernel)
            }
            _ => Some(fstab_defaults()),
        };
        return remount::run(&args.mountpoint, &args.options, defaults).map(|()| Exit::Done);
    }
    // mount(8) passes `rw` unasked, which must not undo a config file's `ro`.
    let options = Vec::from_iter(remount::items(&args.options).filter(|option| *option != "rw").map(String::from));
    mount::start(false, &options, || {
        let mut settings = match config {
            Some(file) => config::load(file)?,
            None => {
                let disks = paths::all_absolute(&split(args.source.as_os_str()))?;
                Settings { disks, kernel: fstab_defaults(), ..Settings::default() }
            }
        };
        settings.mountpoint = paths::absolute(&args.mountpoint)?;
        // `mount -a` knows a line is mounted by finding its source in the mount table.
        settings.kernel.source = args.source.to_string_lossy().into_owned();
        Ok(Settings { is_from_fstab: true, ..settings })
    })
}

/// What `defaults` means in fstab.
fn fstab_defaults() -> MountOptions {
    let is_root = nix::unistd::geteuid().is_root();
    MountOptions { suid: is_root, dev: is_root, ..Settings::default().kernel }
}

/// Splits at each colon that comes before a slash, so that names may hold colons.
pub fn split(source: &OsStr) -> Vec<PathBuf> {
    let pieces = source.as_bytes().chunk_by(|&one, &next| [one, next] != *b":/");
    let path = |piece: &[u8]| OsStr::from_bytes(piece.strip_suffix(b":").unwrap_or(piece)).into();
    pieces.map(path).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_colon_before_a_slash_separates_disks() {
        let disks = split("/a:/by-path/pci-0:1f.2:/c*".as_ref());
        assert_eq!(disks, ["/a", "/by-path/pci-0:1f.2", "/c*"].map(PathBuf::from));
    }
}
