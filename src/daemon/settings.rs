//! Everything that one mount can be told. `-o` and the config file share these names and values.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::keys::KeySource;
use super::mounts::MountTable;
use super::paths::{self, full_path};
use super::smart::DeviceTypes;
use crate::fuse::MountOptions;
use crate::options::Options;
use crate::schedule::Schedule;
use crate::text::escape_path;
use crate::units::{format_bytes, parse_bytes, parse_long_duration};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The file that they were read from.
    pub config: Option<PathBuf>,
    /// The options that the command added, which win over the file's.
    pub overrides: Vec<String>,
    /// Then the mount point and `fsname` are not the file's either.
    pub is_from_fstab: bool,
    /// Absolute paths or globs.
    pub disks: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    pub volume: Options,
    pub key: KeySource,
    pub kernel: MountOptions,
    /// A program and its arguments, or nothing.
    pub hook: Vec<String>,
    pub hook_timeout: Duration,
    /// The hook runs when less than this percentage is free.
    pub low_space: u64,
    pub log: Option<PathBuf>,
    /// How often a drive that is spinning is asked for its SMART data.
    pub smart_every: Option<Duration>,
    pub smart_types: DeviceTypes,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            config: None,
            overrides: Vec::new(),
            is_from_fstab: false,
            disks: Vec::new(),
            mountpoint: PathBuf::new(),
            volume: Options::default(),
            key: KeySource::default(),
            kernel: MountOptions { allow_other: nix::unistd::geteuid().is_root(), ..MountOptions::default() },
            hook: Vec::new(),
            hook_timeout: Duration::from_secs(60),
            low_space: crate::status::LOW_SPACE_PERCENT,
            log: None,
            smart_every: Some(Duration::from_secs(600)),
            smart_types: DeviceTypes::default(),
        }
    }
}

/// The names to suggest. `set` also knows the opposites of switches.
pub const NAMES: &str = "ro read_only degraded salvage keep inspect io cache disk_timeout scrub_every \
    scrub_rate rebuild_rate spare_after auto_defrag snapshots catalog_cache ssd_hold discard_ssd allow_other suid nosuid dev nodev \
    noexec sync dirsync fuseblk fsname hook hook_timeout low_space log smart_every smart_type key_file key_command encrypted";

/// Options that are meant for mount(8) or systemd, or that change nothing on a `noatime` mount.
const IGNORED: &str = "defaults auto noauto user nouser users owner group nofail _netdev comment \
    atime noatime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime \
    nolazytime default_permissions nonempty subtype";

impl Settings {
    pub fn override_with(mut self, options: &[String]) -> Result<Settings> {
        self.set_list(&options.join(","))?;
        self.check()?;
        Ok(Settings { overrides: options.into(), ..self })
    }

    /// Applies a list such as `ro,cache=1G`. Later options win.
    pub fn set_list(&mut self, list: &str) -> Result<()> {
        for option in split_list(list) {
            let (name, value) = option.split_once('=').unwrap_or((&option, ""));
            let key = tidy(name);
            let ignored = key.starts_with("x_") || IGNORED.split(' ').any(|name| name == key);
            if !ignored && !self.set(&key, value).with_context(|| key.clone())? {
                bail!("unknown option {:?}; {}", name.trim(), suggest(&key, NAMES));
            }
        }
        Ok(())
    }

    /// Gives false if there is no such setting. A switch without a value is turned on.
    pub fn set(&mut self, key: &str, value: &str) -> Result<bool> {
        let value = value.trim();
        let (volume, kernel) = (&mut self.volume, &mut self.kernel);
        match key {
            "ro" | "read_only" => volume.read_only = switch(value)?,
            "rw" => volume.read_only = !switch(value)?,
            "degraded" => volume.degraded = switch(value)?,
            "salvage" => volume.salvage = switch(value)?,
            "keep" => volume.keep = Some(choice(value, "is no state of the volume; choose newest or whole")?),
            "inspect" => volume.inspect = switch(value)?,
            "io" => volume.io = choice(value, "is no way to write; choose direct or mmap")?,
            "cache" | "cache_size" => {
                volume.cache_bytes = parse_bytes(value)?;
                let least = Options::CACHE_BYTES_MIN;
                ensure!(
                    (least..=1 << 40).contains(&volume.cache_bytes),
                    "{value:?} is out of range; give {} to 1 TiB",
                    format_bytes(least)
                );
            }
            "disk_timeout" => volume.disk_timeout = period(value, 0)?,
            "scrub_every" => volume.scrub_every = unless_off(value, |value| period(value, 1200))?,
            "scrub_rate" => volume.scrub_rate = unless_off(value, rate)?,
            "rebuild_rate" => volume.rebuild_rate = unless_off(value, rate)?,
            "spare_after" => volume.spare_after = parse_long_duration(value, 3)?,
            "auto_defrag" => volume.auto_defrag = switch(value)?,
            "snapshots" => volume.snapshots = Schedule::parse(value)?,
            "catalog_cache" => volume.catalog_cache = unless_off(value, full_path)?,
            "ssd_hold" => {
                volume.ssd_hold = unless_off(value, |value| period(value, 0))?;
                ensure!(volume.ssd_hold <= Some(Options::SSD_HOLD_MAX), "{value:?} is too long; give at most 7d");
            }
            "discard_ssd" => volume.discard_ssd = switch(value)?,
            "key_file" => self.key.file = Some(full_path(value)?),
            "key_command" => {
                ensure!(!value.is_empty(), "give a command that prints the key");
                self.key.command = ["/bin/sh", "-c", value].map(String::from).into();
            }
            "encrypted" => self.key.is_required = switch(value)?,
            "allow_other" => kernel.allow_other = switch(value)?,
            "suid" => kernel.suid = switch(value)?,
            "nosuid" => kernel.suid = !switch(value)?,
            "dev" => kernel.dev = switch(value)?,
            "nodev" => kernel.dev = !switch(value)?,
            "exec" => kernel.noexec = !switch(value)?,
            "noexec" => kernel.noexec = switch(value)?,
            "sync" => kernel.sync = switch(value)?,
            "async" => kernel.sync = !switch(value)?,
            "dirsync" => kernel.dirsync = switch(value)?,
            "fuseblk" => kernel.plain = !switch(value)?,
            "nofuseblk" => kernel.plain = switch(value)?,
            "fsname" => kernel.source = value.to_owned(),
            "hook" => self.set_hook(vec![value.to_owned()])?,
            "hook_timeout" => self.hook_timeout = period(value, 0)?,
            "low_space" => {
                let percent = value.trim_end_matches(['%', ' ']).parse().ok();
                self.low_space = percent
                    .filter(|percent| *percent < 100)
                    .with_context(|| format!("{value:?} is no share of the volume; give 0% to 99%"))?;
            }
            "smart_every" => self.smart_every = unless_off(value, |value| period(value, 3))?,
            "smart_type" => self.smart_types.add(value)?,
            "log" => self.log = Some(full_path(value)?),
            "remount" => bail!("it belongs after `mount -o`, and not in a file"),
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn set_hook(&mut self, words: Vec<String>) -> Result<()> {
        if let Some(program) = words.first() {
            full_path(program)?;
        }
        self.hook = words;
        Ok(())
    }

    /// Whether a remount can turn `mounted` into these. The kernel fixes `dirsync` for good.
    pub fn differs_only_by_remount(&self, mounted: &Settings) -> bool {
        let (Options { read_only, degraded, .. }, MountOptions { allow_other, dirsync, plain, .. }) =
            (&mounted.volume, &self.kernel);
        let volume = Options { read_only: *read_only, degraded: *degraded, ..self.volume.clone() };
        let kernel =
            MountOptions { allow_other: *allow_other, dirsync: *dirsync, plain: *plain, ..mounted.kernel.clone() };
        Settings { volume, kernel, ..self.clone() } == *mounted
    }

    /// Refuses a hook, log, cache or key that the daemon could reach only through its own mount.
    pub fn check_files(&self, point: &Path) -> Result<()> {
        let table = MountTable::read()?;
        let hook = self.hook.first().map(Path::new);
        for path in [hook, self.log.as_deref(), self.volume.catalog_cache.as_deref(), self.key.file.as_deref()]
            .into_iter()
            .flatten()
        {
            ensure!(
                !paths::enters(path, point, &table),
                "{} lies inside the volume, where the daemon cannot use it; keep it elsewhere",
                escape_path(path)
            );
        }
        Ok(())
    }

    /// Checks the options against each other.
    pub fn check(&self) -> Result<()> {
        let volume = &self.volume;
        for (name, on) in [("salvage", volume.salvage), ("inspect", volume.inspect)] {
            ensure!(volume.read_only || !on, "{name} works only on a read-only mount; use `-o ro,{name}`");
        }
        ensure!(volume.salvage || volume.keep.is_none(), "keep needs salvage; use `-o ro,salvage,keep=whole`");
        Ok(())
    }
}

/// A schedule and a device type have commas of their own. Their parts start with a digit, as no option does, or
/// are among smartctl's few words.
pub fn split_list(list: &str) -> Vec<String> {
    let mut options: Vec<String> = Vec::new();
    for part in list.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        let is_number = part.starts_with(|it: char| it.is_ascii_digit());
        let continues = |last: &str| {
            last.starts_with("snapshots") && is_number
                || last.starts_with("smart_type")
                    && (is_number || ["p", "x"].contains(&part) || part == "auto" && last.ends_with("=sat"))
        };
        match options.last_mut() {
            Some(last) if continues(&tidy(last)) => *last += &format!(",{part}"),
            _ => options.push(part.into()),
        }
    }
    options
}

/// Letter case, stray spaces, and `-` for `_` do not matter in a name.
pub fn tidy(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

pub fn suggest(key: &str, names: &str) -> String {
    let key: String = key.chars().take(64).collect();
    let scored = names.split(' ').map(|name| (strsim::jaro_winkler(&key, name), name));
    match scored.max_by(|one, other| one.0.total_cmp(&other.0)) {
        Some((likeness, name)) if likeness > 0.8 => format!("did you mean `{name}`?"),
        _ => format!("choose from {}", names.replace(' ', ", ")),
    }
}

fn choice<T: clap::ValueEnum>(value: &str, complaint: &str) -> Result<T> {
    T::from_str(value, true).ok().with_context(|| format!("{value:?} {complaint}"))
}

fn switch(value: &str) -> Result<bool> {
    match tidy(value).as_str() {
        "" | "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => bail!("{value:?} is neither on nor off; write true or false"),
    }
}

fn unless_off<T>(value: &str, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
    match tidy(value).as_str() {
        "never" | "off" | "none" | "unlimited" | "false" | "0" => Ok(None),
        _ => parse(value).map(Some),
    }
}

/// Someone might mean to set it to as many as `months_max` months.
fn period(value: &str, months_max: u64) -> Result<Duration> {
    let text = match tidy(value).as_str() {
        "daily" => "1d",
        "weekly" => "1w",
        "monthly" => "1mo",
        "yearly" => "1y",
        _ => value,
    };
    let period = parse_long_duration(text, months_max)?;
    ensure!(period.as_secs() > 0, "{value:?} is too short; give at least 1s");
    Ok(period)
}

fn rate(value: &str) -> Result<u64> {
    let lower = value.to_lowercase();
    let size = match lower.rsplit_once('/') {
        Some((size, per)) if matches!(per.trim(), "s" | "sec" | "second") => size,
        _ => value,
    };
    let bytes = parse_bytes(size)?;
    // Anything less is surely a rate whose unit was forgotten.
    ensure!(bytes >= 64 << 10, "{value:?} is below 64 KiB/s; give a rate such as 50M/s, or unlimited");
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_engine_option_can_be_set() {
        let mut settings = Settings::default();
        let list = "defaults,x-systemd.after=a,RO, degraded,salvage,keep=whole,inspect=yes,io=MMAP,cache=1G,\
                    disk-timeout=5s,scrub_every=weekly,scrub_rate=50 MB/s,rebuild_rate=1M,\
                    spare_after=1h,snapshots=2 daily, 3 weekly,auto_defrag=off,catalog_cache=/ssd/Cache,";
        settings.set_list(list).unwrap();
        let wanted = Options {
            key: None,
            discard_ssd: false,
            ssd_hold: None,
            read_only: true,
            degraded: true,
            salvage: true,
            keep: Some(crate::options::Keep::Whole),
            inspect: true,
            io: crate::options::IoMode::Mmap,
            cache_bytes: 1 << 30,
            disk_timeout: Duration::from_secs(5),
            scrub_every: Some(Duration::from_secs(7 * 86_400)),
            scrub_rate: Some(50_000_000),
            rebuild_rate: Some(1 << 20),
            spare_after: Duration::from_secs(3600),
            auto_defrag: false,
            padding_percent: Options::default().padding_percent,
            catalog_cache: Some("/ssd/Cache".into()),
            snapshots: Schedule::parse("2daily+3weekly").unwrap(),
        };
        assert_eq!(format!("{:?}", settings.volume), format!("{wanted:?}"));
    }

    #[test]
    fn every_suggested_name_is_known() {
        for name in NAMES.split(' ') {
            assert!(!matches!(Settings::default().set(name, ""), Ok(false)));
        }
    }

    #[test]
    fn a_bad_option_names_its_remedy() {
        for (list, remedy) in [
            ("degarded", "did you mean `degraded`?"),
            ("cache=256", "16.0 MiB"),
            ("io", "direct or mmap"),
            ("scrub_rate=50", "50M/s"),
            ("scrub_every=1M", "minutes or months"),
            ("spare_after=1M", "minutes or months"),
            ("disk_timeout=0", "at least 1s"),
            ("hook=notify.sh", "starts with /"),
            ("ro=maybe", "true or false"),
        ] {
            let said = format!("{:#}", Settings::default().set_list(list).unwrap_err());
            assert!(said.contains(remedy), "{list}: {said}");
        }
    }
}
