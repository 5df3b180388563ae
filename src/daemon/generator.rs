//! The systemd generator, which orders `blrcfs@NAME.service` after the disks in its config.
//!
//! It runs before any disk is mounted, so it matches globs against the mount points that are
//! declared. Disks are wanted rather than required: the volume starts without a dead one.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::mounts::MountTable;
use super::settings::Settings;
use super::{config, fstab, globs, paths};

/// Writes a drop-in under `output` for each config file in `/etc/blrcfs`.
pub fn generate(output: &Path) -> Result<()> {
    let table = MountTable::read()?;
    let mut points = fstab::mount_points();
    points.extend(table.all().iter().map(|mount| mount.point.clone()));
    for file in paths::files_in("/etc/blrcfs", "toml") {
        // The service reports a bad file itself, where its owner will look.
        let (Ok(mut settings), Some(name)) = (config::load(&file), file.file_stem()) else {
            continue;
        };
        let real = |path: &PathBuf| paths::resolve(path, &table, None);
        let resolved: Vec<PathBuf> = settings.disks.iter().map(real).collect();
        settings.disks.extend(resolved);
        settings.mountpoint = real(&settings.mountpoint);
        let dir = output.join(format!("blrcfs@{}.service.d", name.to_string_lossy()));
        std::fs::create_dir_all(&dir)?;
        std::fs::write(dir.join("disks.conf"), drop_in(&settings, &points))?;
    }
    Ok(())
}

fn drop_in(settings: &Settings, points: &BTreeSet<PathBuf>) -> String {
    let mut text = "# Made by blrcfs-generator from the volume's config.\n[Unit]\n".to_owned();
    for point in points.iter().filter(|point| point.parent().is_some()) {
        let unit = mount_unit(point);
        if *point == settings.mountpoint {
            continue;
        } else if settings.mountpoint.starts_with(point) {
            text += &format!("Requires={unit}\nAfter={unit}\n");
        } else if settings.disks.iter().any(|disk| globs::reaches(disk, point)) {
            text += &format!("Wants={unit}\nAfter={unit}\n");
        }
    }
    text
}

/// As `systemd-escape --path --suffix=mount`, for any path but the root.
fn mount_unit(point: &Path) -> String {
    let parts: Vec<&[u8]> = point.iter().skip(1).map(OsStrExt::as_bytes).collect();
    let mut name = String::new();
    for byte in parts.join(&b'/') {
        match byte {
            b'/' => name.push('-'),
            b'.' if !name.is_empty() => name.push('.'),
            b':' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => name.push(byte.into()),
            _ => name += &format!("\\x{byte:02x}"),
        }
    }
    name + ".mount"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_service_wants_its_disks_and_requires_only_what_holds_the_mount_point() {
        let settings = Settings {
            disks: vec!["/mnt/disk*/data".into(), "/my bay-1".into()],
            mountpoint: "/srv/pool".into(),
            ..Settings::default()
        };
        let points = ["/", "none", "/mnt/disk1/", "/mnt/disk1/other", "/mnt/usb", "/my bay-1", "/srv", "/srv/pool"];
        let text = drop_in(&settings, &points.map(PathBuf::from).into());
        let needs: Vec<&str> = text.lines().skip(2).step_by(2).collect();
        assert_eq!(needs, ["Wants=mnt-disk1.mount", r"Wants=my\x20bay\x2d1.mount", "Requires=srv.mount"]);
    }
}
