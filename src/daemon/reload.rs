//! Taking changed settings from the config file while the volume stays mounted.

use std::sync::Arc;

use anyhow::{Context, Result};
use nix::unistd::AccessFlags;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::hooks::Hooks;
use super::listing::Listing;
use super::logging::{self, Style};
use super::mounts::MountTable;
use super::paths;
use super::settings::Settings;
use crate::text::escape_path;
use crate::volume::Volume;

/// A setting by its name: whether two sets of them differ in it, and how one takes it from the other.
struct SettingField(&'static str, fn(&Settings, &Settings) -> bool, fn(&mut Settings, &Settings));

macro_rules! fields {
    ($($name:literal: $($field:ident).+),* $(,)?) => {
        &[$(SettingField($name, |a, b| a.$($field).+ != b.$($field).+, |to, from| to.$($field).+.clone_from(&from.$($field).+))),*]
    };
}

const LIVE: &[SettingField] = fields! {
    "disks": disks,
    "disk_timeout": volume.disk_timeout,
    "scrub_every": volume.scrub_every,
    "scrub_rate": volume.scrub_rate,
    "rebuild_rate": volume.rebuild_rate,
    "spare_after": volume.spare_after,
    "auto_defrag": volume.auto_defrag,
    "snapshots": volume.snapshots,
    "ssd_hold": volume.ssd_hold,
    "hook": hook,
    "hook_timeout": hook_timeout,
    "low_space": low_space,
    "smart_every": smart_every,
    "smart_type": smart_types,
    "log": log,
};
const BY_REMOUNT: &[SettingField] = fields! {
    "ro": volume.read_only,
    "suid": kernel.suid,
    "dev": kernel.dev,
    "noexec": kernel.noexec,
    "sync": kernel.sync,
};
const FIXED: &[SettingField] = fields! {
    "mountpoint": mountpoint,
    "degraded": volume.degraded,
    "key_file": key.file,
    "key_command": key.command,
    "encrypted": key.is_required,
    "discard_ssd": volume.discard_ssd,
    "salvage": volume.salvage,
    "keep": volume.keep,
    "inspect": volume.inspect,
    "io": volume.io,
    "cache": volume.cache_bytes,
    "catalog_cache": volume.catalog_cache,
    "allow_other": kernel.allow_other,
    "dirsync": kernel.dirsync,
    "fuseblk": kernel.plain,
    "fsname": kernel.source,
};

fn differing(fields: &[SettingField], one: &Settings, other: &Settings) -> Vec<String> {
    fields
        .iter()
        .filter(|SettingField(_, differs, _)| differs(one, other))
        .map(|SettingField(name, ..)| name.to_string())
        .collect()
}

/// Settings by their names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reloaded {
    pub file: String,
    pub changed: Vec<String>,
    pub need_mount: Vec<String>,
    /// An option of the mount wins over the file.
    pub overridden: Vec<String>,
    /// The paths of disks that the file does not lead to.
    pub unlisted: Vec<String>,
}

/// Owns the settings that are in force.
pub struct Reloader {
    volume: Arc<Volume>,
    hooks: Arc<Hooks>,
    listing: Arc<Listing>,
    current: Mutex<Arc<Settings>>,
    /// Held for a whole reload, which may wait for a disk.
    reloading: Mutex<()>,
}

impl Reloader {
    pub fn new(volume: &Arc<Volume>, hooks: &Arc<Hooks>, listing: &Arc<Listing>, settings: &Settings) -> Reloader {
        let (volume, hooks, listing) = (volume.clone(), hooks.clone(), listing.clone());
        Reloader { volume, hooks, listing, current: Mutex::new(settings.clone().into()), reloading: Mutex::default() }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.current.lock().clone()
    }

    /// Every refusal comes before the first change.
    pub fn reload(&self) -> Result<Reloaded> {
        let (_reloading, old) = (self.reloading.lock(), self.settings());
        let path = old.config.as_ref().context(
            "the volume was not mounted from a config file, so there is nothing to reload; mount it with `--config FILE`",
        )?;
        let file = escape_path(path);
        let read = || {
            let (_, written) = self.listing.read(path)?;
            let wanted = with_options_of(&old, written.clone())?;
            let dirs = paths::expand(&wanted.disks, &old.mountpoint)?;
            paths::keep_apart(&dirs, &old.mountpoint)?;
            wanted.check_files(&old.mountpoint)?;
            if let Some(hook) = wanted.hook.first().filter(|_| wanted.hook != old.hook) {
                nix::unistd::access(hook.as_str(), AccessFlags::X_OK).with_context(|| {
                    format!("cannot run the hook {}; name an executable file", escape_path(hook.as_ref()))
                })?;
            }
            let ours = Vec::from_iter(self.volume.roster().into_values().flatten());
            let unlisted = paths::unmatched(&wanted.disks, &ours, &old.mountpoint)?;
            let need_mount = need_mount(&old, &wanted)?;
            // Opening it anew also lets go of a file that has been rotated.
            if let Some(log) = &wanted.log {
                nix::unistd::dup2_stderr(logging::open(log)?)?;
                logging::set_style(Style::Dated);
            }
            anyhow::Ok((differing(LIVE, &written, &wanted), wanted, need_mount, unlisted))
        };
        let (overridden, mut wanted, need_mount, unlisted) =
            read().with_context(|| format!("nothing was changed, because of {file}"))?;
        wanted.log = wanted.log.or(old.log.clone());
        let mut new = Settings::clone(&old);
        LIVE.iter().for_each(|SettingField(.., take)| take(&mut new, &wanted));
        let changed = differing(LIVE, &old, &new);
        self.volume.reconfigure(&new.volume);
        self.hooks.configure(&new);
        *self.current.lock() = new.into();
        log::info!(
            "reloaded {file}; changed: {}",
            if changed.is_empty() { "nothing".into() } else { changed.join(", ") }
        );
        let unlisted = unlisted.iter().map(|dir| escape_path(dir)).collect();
        Ok(Reloaded { file, changed, need_mount, overridden, unlisted })
    }
}

/// What the command that made the mount would make of the file now.
fn with_options_of(mounted: &Settings, mut file: Settings) -> Result<Settings> {
    if mounted.is_from_fstab {
        (file.mountpoint, file.kernel.source) = (mounted.mountpoint.clone(), mounted.kernel.source.clone());
    }
    file.mountpoint = paths::real(&file.mountpoint)?;
    file.override_with(&mounted.overrides)
}

fn need_mount(old: &Settings, wanted: &Settings) -> Result<Vec<String>> {
    // A remount may have made the change already.
    let mut remounted = old.clone();
    if let Some(mount) = MountTable::read()?.volume_at(&old.mountpoint) {
        remounted.kernel = mount.options();
        remounted.volume.read_only = mount.flags.read_only;
    }
    let (mut names, pending) = (differing(BY_REMOUNT, old, wanted), differing(BY_REMOUNT, &remounted, wanted));
    names.retain(|name| pending.contains(name));
    names.extend(differing(FIXED, old, wanted));
    // What standard error led to before the log is gone.
    names.extend((old.log.is_some() && wanted.log.is_none()).then(|| "log".into()));
    Ok(names)
}

#[test]
fn every_setting_is_taken_or_named() {
    for name in super::settings::NAMES.split(' ') {
        let changed =
            ["on", "off", "77s", "77M", "77%", "/path", "mmap", "whole", "7 daily"].iter().find_map(|value| {
                let mut settings = Settings::default();
                (settings.set(name, value).is_ok() && settings != Settings::default()).then_some(settings)
            });
        let changed = changed.expect(name);
        let names = [LIVE, BY_REMOUNT, FIXED].map(|fields| differing(fields, &changed, &Settings::default())).concat();
        assert!(matches!(&names[..], [only] if name.ends_with(only) || name == "read_only"), "{name}: {names:?}");
    }
}
