//! Making empty directories into devices of the volume, and the reverse.

use crate::disk::Lane;
use crate::disk::label::{DiskId, Label};
use crate::error::{Result, refuse};
use crate::store::ids::DiskSet;
use crate::store::members::examine::{self, Content, Found};
use crate::store::members::{Device, Membership};
use crate::store::wiring::Store;
use crate::units::format_bytes;

/// Below this, a disk's own files and reserve leave no room for data.
pub const DISK_BYTES_MIN: u64 = 4 << 20;

/// Checks, locks and labels new disks. If any is refused, none is touched.
pub fn claim(store: &Store, found: Vec<Found>, bytes_needed: u64) -> Result<Vec<Device>> {
    let (members, context) = (store.members(), &store.cx);
    let volume = members.quorum().last_root().map(|root| root.volume);
    let member = |one: &Found| Some((one.name(), members.index_of(one.label()?.0.disk)?));
    if let Some((name, disk)) = found.iter().find_map(member) {
        refuse!("{name} already holds disk {disk} of this volume; use an empty directory");
    }
    for one in &found {
        one.check_vacant(volume)?;
        members.drives(DiskSet::ALL).try_for_each(|(_, drive)| examine::check_apart(drive, &one.drive))?;
        examine::lock(&*context.host, &[&one.drive])?;
        let _ = one.drive.measure().wait();
        let (free, needed) = (one.drive.room().free, bytes_needed.max(DISK_BYTES_MIN));
        if one.drive.is_alive() && free < needed {
            refuse!(
                "{} has {} free and needs {}; use a larger disk",
                one.name(),
                format_bytes(free),
                format_bytes(needed)
            );
        }
    }
    // Another process may have taken one between the first look and the lock.
    let found = examine::examine(found.into_iter().map(|one| one.drive));
    found.iter().try_for_each(|one| one.check_vacant(volume))?;
    if found.iter().any(|one| !matches!(one.content, Ok(Content::Unlabelled { any: None, .. }))) {
        context.members.change(Membership::note_plain_disk);
    }
    let members = store.members();
    let device = |one: &Found| {
        let label = Label::new(context.volume, DiskId(context.host.random()));
        Device::new(one.drive.clone(), label, members.first_entry(&label))
    };
    let (devices, epoch) = (Vec::from_iter(found.iter().map(device)), members.quorum().history().epoch);
    let started = Vec::from_iter(devices.iter().map(|device| (device.initialize(epoch), device.drive.measure())));
    let faults = Vec::from_iter(started.iter().map(|(written, measured)| written.wait().and(measured.wait()).err()));
    if let Some((one, fault)) = found.iter().zip(faults).find_map(|(one, fault)| Some((one, fault?))) {
        devices.iter().for_each(|device| erase(store, device));
        refuse!("{} cannot be written: {fault}; check the disk and the directory's permissions", one.name());
    }
    Ok(devices)
}

/// Deletes all that the volume put on the device, and lets go of it.
pub fn erase(store: &Store, device: &Device) {
    // Another process claimed the directory first, so what is there is not ours.
    if device.drive.fault().is_some_and(|fault| fault.kind == std::io::ErrorKind::ResourceBusy) {
        return;
    }
    // A drive that failed has let go, but its directory may still take deletions.
    let again = store.cx.drive_at(device.drive.path());
    let is_opened = !device.drive.is_alive()
        && device.drive.is_drained()
        && again.submit(Lane::Write, |_, _| Ok(())).wait().is_ok();
    let drive = if is_opened && examine::is_same_directory(&again, &device.drive) { &again } else { &device.drive };
    let _ = Device::new(drive.clone(), device.label, device.entry()).erase().wait();
    drive.release();
}
