//! A volume's status in words: the verdict first, and the command to run last.

use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::layout::{count, table};
use crate::daemon::events::{describe_job, snapshot_to_delete, summary, word};
use crate::status::{DiskState, DiskStatus, DriveStatus, Job, JobKind, Outcome, Smart, State, Status};
use crate::text::{escape_path, quote};
use crate::units::{format_bytes, format_duration};

const DAMAGED_FILES_SHOWN: usize = 20;

pub enum Subject {
    /// Holds the mount point.
    Mounted(String),
    Unmounted,
    /// Mounted nowhere in sight, yet still served. A notice says why.
    LeftOver,
}

pub fn render(status: &Status, subject: &Subject) -> Vec<String> {
    let (name, how) = match subject {
        Subject::Mounted(point) if status.writable => (point.as_str(), ""),
        Subject::Mounted(point) => (point.as_str(), " (not writable)"),
        Subject::Unmounted => ("The volume", " (not mounted)"),
        Subject::LeftOver => ("The volume", " (not mounted here, but still in use)"),
    };
    let space = &status.space;
    let mut lines = vec![
        format!("{name}{how} {}.", verdict(status)),
        String::new(),
        format!("Code      {}", code(status)),
        format!(
            "Space     {} used, {} free, of {}",
            format_bytes(space.used_bytes),
            format_bytes(space.free_bytes),
            format_bytes(space.total_bytes)
        ),
    ];
    if space.reserved_bytes > 0 {
        lines.push(format!(
            "Reserved  {} of that, by programs that have yet to write it",
            format_bytes(space.reserved_bytes)
        ));
    }
    if status.snapshots > 0 || space.snapshot_bytes > 0 {
        lines.push(format!("Snapshots {}, holding {} of that", status.snapshots, format_bytes(space.snapshot_bytes)));
    }
    if space.pledged_bytes > 0 {
        let bytes = format_bytes(space.pledged_bytes);
        lines.push(format!("Kept      {bytes} more, for stores to mapped files and for deleting what snapshots have"));
    }
    lines.extend(waiting(status).map(|text| format!("Layout    {text}")));
    lines.extend(status.catalog_cached.map(|is_complete| match is_complete {
        true => "Cache     holds the catalog, so browsing wakes no disk".into(),
        false => "Cache     lacks part of the catalog, and is filled while a disk is spinning".into(),
    }));
    lines.extend(unusable(status));
    lines.extend(format(status));
    lines.push(match status.last_scrub {
        Some(time) => {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            let age = Duration::from_secs(now.as_secs().saturating_sub(time));
            format!("Scrubbed  {} ago", format_duration(age))
        }
        None => "Scrubbed  never".into(),
    });
    if let Some(job) = &status.job {
        let share = job.done_bytes as f64 / job.total_bytes.max(1) as f64;
        let filled = "#".repeat((share.min(1.0) * 20.0) as usize);
        lines.push(format!("Job       {} [{filled:-<20}] {}", word(job.kind), progress(job)));
    } else if let Some(job) = status.ended_jobs.last().filter(|job| job.outcome == Outcome::Failed) {
        lines.push(format!("Job       {}", describe_job(job)));
    }
    lines.extend(disks(status));
    lines.extend(drives(status));
    lines.extend(damage(status));
    lines.extend(catalog_loss(status));
    let is_drawn = |notice: &String| status.disks.iter().any(|disk| disk.reason.as_ref() == Some(notice));
    let notices = status.notices.iter().filter(|notice| !is_drawn(notice));
    let notes = Vec::from_iter(notices.map(|notice| format!("Note: {notice}")));
    if !notes.is_empty() {
        lines.extend([vec![String::new()], notes].concat());
    }
    lines.extend([String::new(), next_step(status, subject)]);
    lines
}

pub fn code(status: &Status) -> String {
    let code = &status.code;
    format!(
        "{}: {} of {} disks' worth of data, a rebuild reads {}",
        code.spec,
        code.k,
        code.n,
        count(code.r, "disk", "disks")
    )
}

/// Says nothing of format 1, which every release opens.
pub fn format(status: &Status) -> Option<String> {
    let features = status.features.join(", ").replace('_', " ");
    (status.format > 1)
        .then(|| format!("Format    {}, for {features}; older releases refuse this volume", status.format))
}

/// What to say when a command has switched a feature on.
pub fn upgrade(before: &Status, after: &Status) -> Option<String> {
    let new = after.features.iter().find(|feature| !before.features.contains(feature))?.replace('_', " ");
    Some(format!("blrcfs: the volume now uses {new} (format {}), so older releases will refuse it", after.format))
}

pub fn waiting(status: &Status) -> Option<String> {
    let bytes = format_bytes(status.waiting_bytes.filter(|&bytes| bytes > 0)?);
    Some(format!("{bytes} is waiting to be laid out whole, and is striped meanwhile"))
}

pub fn unusable(status: &Status) -> Option<String> {
    let size = format_bytes(status.space.unusable_bytes);
    // The size of a disk that is away is only remembered.
    let is_whole = status.state == State::Healthy;
    let unlock = status.space.unlock.as_ref().filter(|_| is_whole && !status.importing)?;
    Some(format!("Unusable  {size} on the larger disks; {unlock}"))
}

/// `is healthy: ...`, to follow the volume's name.
pub fn verdict(status: &Status) -> String {
    let verb = if status.state == State::Failed { "has" } else { "is" };
    format!("{verb} {}", summary(status))
}

/// Why a job is not getting on.
pub fn holdup(job: &Job) -> Option<String> {
    let waiting = job.waiting_for.as_ref().map(|what| format!("waiting for {what}"));
    job.paused.then(|| "paused".to_owned()).or(waiting)
}

pub fn progress(job: &Job) -> String {
    // A job knows its size only once it has had a turn.
    if let Some(why) = holdup(job).filter(|_| job.total_bytes == 0) {
        return why;
    }
    let outlook = match (holdup(job), job.seconds_left.map(Duration::from_secs)) {
        (Some(why), _) => format!(", {why}"),
        (None, Some(left)) => format!(", about {} left", format_duration(left)),
        (None, None) => String::new(),
    };
    format!("{} of {}{outlook}", format_bytes(job.done_bytes), format_bytes(job.total_bytes))
}

/// Each disk once, under the first local group that holds it. Groups may overlap, so a heading
/// lists all of its members.
pub fn disk_groups(status: &Status) -> Vec<(String, Vec<&DiskStatus>)> {
    let (mut left, mut groups) = (Vec::from_iter(&status.disks), Vec::new());
    let mut section = |heading: String, belongs: &dyn Fn(&DiskStatus) -> bool, always: bool| {
        let disks = Vec::from_iter(left.extract_if(.., |disk| belongs(disk)));
        groups.extend((always || !disks.is_empty()).then_some((heading, disks)));
    };
    for group in &status.local_groups {
        let members: Vec<String> = group.iter().map(usize::to_string).collect();
        let heading = match status.code.w > 1 && status.code.r == status.code.k && status.local_groups.len() == 1 {
            true => "Disks".into(),
            false => format!("Local group of disks {}", members.join(" ")),
        };
        section(heading, &|disk| group.contains(&disk.index), true);
    }
    let others = if status.local_groups.is_empty() { "Disks" } else { "Other disks" };
    section(others.into(), &|disk| !disk.spare, false);
    section("Spares".into(), &|_| true, false);
    groups
}

pub fn disks(status: &Status) -> Vec<String> {
    let groups = disk_groups(status);
    let mut rows = table(groups.iter().flat_map(|(_, disks)| disks).map(|disk| {
        let fill = match disk.size_bytes {
            0 => String::new(),
            size => format!("{} of {}", format_bytes(disk.used_bytes), format_bytes(size)),
        };
        [format!("{:>2}", disk.index), disk.path.clone(), word(disk.state), fill, remarks(disk)]
    }))
    .into_iter();
    let mut lines = vec![String::new()];
    for (heading, disks) in groups {
        lines.push(heading);
        lines.extend(rows.by_ref().take(disks.len()));
    }
    lines
}

/// What to look for in the case, and what each drive says of itself.
fn drives(status: &Status) -> Vec<String> {
    let known = status.disks.iter().flat_map(|disk| disk.drives.iter().map(move |drive| (disk, drive)));
    let mut rows = table(known.map(|(disk, drive)| {
        let DriveStatus { device, model, serial, smart, .. } = drive.clone();
        let [model, serial, uuid] =
            [model, serial.map(|it| format!("serial {it}")), disk.hardware.uuid.clone()].map(Option::unwrap_or_default);
        let health = match &smart {
            _ if matches!(disk.state, DiskState::Missing | DiskState::Failed) => "as last seen".into(),
            Some(smart) => {
                let (celsius, hours) =
                    (smart.celsius.map(|it| format!("{it} °C")), smart.hours.map(|it| format!("{it} hours")));
                let worn = smart.percent_worn.map(|it| format!("{it}% worn"));
                Vec::from_iter([celsius, hours, worn, bad_sectors(smart)].into_iter().flatten()).join(", ")
            }
            None => String::new(),
        };
        [format!("{:>2}", disk.index), device, model, serial, uuid, health]
    }));
    rows.extend(without_smart(status).iter().map(|line| format!("  {line}")));
    if rows.is_empty() { rows } else { [vec![String::new(), "Drives".into()], rows].concat() }
}

/// A sentence for each reason that drives give no SMART data.
pub fn without_smart(status: &Status) -> Vec<String> {
    let mut by_reason = std::collections::BTreeMap::<&String, Vec<String>>::new();
    for disk in &status.disks {
        disk.smart_error.iter().for_each(|why| by_reason.entry(why).or_default().push(disk.index.to_string()));
    }
    let noun = |disks: &[String]| if disks.len() == 1 { "disk" } else { "disks" };
    by_reason
        .iter()
        .map(|(why, disks)| format!("No SMART data for {} {}: {why}", noun(disks), disks.join(", ")))
        .collect()
}

pub fn bad_sectors(smart: &Smart) -> Option<String> {
    let counts =
        [("reallocated", smart.reallocated), ("pending", smart.pending), ("uncorrectable", smart.uncorrectable)];
    let known = Vec::from_iter(counts.into_iter().filter_map(|(name, count)| Some(format!("{} {name}", count?))));
    (!known.is_empty()).then(|| known.join(", "))
}

pub fn troubles(disk: &DiskStatus) -> Vec<String> {
    let troubles = [
        disk.failing.then(|| "FAILING".to_owned()),
        disk.smart_warning.clone(),
        disk.out_of_inodes.then(|| "its filesystem is out of inodes".to_owned()),
        (disk.crowded_out && !disk.out_of_inodes).then(|| "other programs have filled its filesystem".to_owned()),
        disk.leaving.then(|| "leaving".to_owned()),
        // A stale disk's reason is what it lacks, unless it is slow.
        disk.reason
            .as_ref()
            .map(|reason| reason.replacen(&format!("{} ", disk.path), "it ", 1))
            .filter(|_| disk.state != DiskState::Stale || disk.slow),
        (disk.lacking_bytes > 0).then(|| format!("lacks {}", format_bytes(disk.lacking_bytes))),
    ];
    troubles.into_iter().flatten().collect()
}

fn remarks(disk: &DiskStatus) -> String {
    let errors = |number: u64, kind: &str| {
        (number > 0).then(|| format!("{number} {kind} error{}", if number == 1 { "" } else { "s" }))
    };
    let idle = disk.idle_seconds.map(|seconds| format!("idle for {}", format_duration(Duration::from_secs(seconds))));
    let others = [errors(disk.checksum_errors, "checksum"), errors(disk.io_errors, "I/O"), idle];
    Vec::from_iter(troubles(disk).into_iter().chain(others.into_iter().flatten())).join("; ")
}

pub fn damage(status: &Status) -> Vec<String> {
    let files = &status.damaged_files;
    if files.is_empty() {
        return Vec::new();
    }
    let so_far = if status.damaged_files_complete { "" } else { " (there may be more)" };
    let mut lines = vec![String::new(), format!("Damaged files{so_far}")];
    for file in files.iter().take(DAMAGED_FILES_SHOWN) {
        let lengths = file.ranges.iter().map(|[start, end]| end.saturating_sub(*start));
        let lost = format_bytes(lengths.fold(0, u64::saturating_add));
        lines.push(format!("  {}  ({lost} unreadable)", file.path));
    }
    lines.extend(not_shown(files.len()));
    lines
}

pub fn catalog_loss(status: &Status) -> Vec<String> {
    let Some(files) = status.catalog_loss.as_ref().map(|loss| &loss.files).filter(|files| !files.is_empty()) else {
        return Vec::new();
    };
    let mut lines = vec![String::new(), "Affected by a lost part of the catalog".into()];
    lines.extend(files.iter().take(DAMAGED_FILES_SHOWN).map(|file| format!("  {}  (lost {})", file.path, file.lost)));
    lines.extend(not_shown(files.len()));
    lines
}

fn not_shown(files: usize) -> Option<String> {
    let more = files.saturating_sub(DAMAGED_FILES_SHOWN);
    (more > 0).then(|| format!("  and {more} more, which `blrcfs status --json` lists"))
}

pub fn next_step(status: &Status, subject: &Subject) -> String {
    let find = |wanted: fn(&DiskStatus) -> bool| status.disks.iter().find(|disk| wanted(disk));
    let away =
        find(|disk| !disk.spare && !disk.leaving && matches!(disk.state, DiskState::Missing | DiskState::Failed));
    if matches!(subject, Subject::LeftOver) {
        return "Next: free the disks as the note above says, and mount the volume again".into();
    }
    let paths = Vec::from_iter(status.disks.iter().map(|disk| quote(disk.found_at.as_ref().unwrap_or(&disk.path))));
    if find(|disk| disk.found_at.is_some()).is_some() {
        let (first, point) =
            if let Subject::Mounted(it) = subject { ("unmount, then ", quote(it)) } else { ("", "MOUNTPOINT".into()) };
        return format!("Next: {first}give the disks' own directories: blrcfs mount {} {point}", paths.join(" "));
    }
    if status.needs_recovery {
        let first = if away.is_some() { "reconnect the disks that are away. If they are gone for good, " } else { "" };
        let then = match subject {
            Subject::Mounted(_) => "copy out what you need, or unmount and",
            _ => "mount with `-o ro,salvage` to read what is left, or",
        };
        return format!("Next: {first}{then} see what writing again would cost: blrcfs recover {}", paths.join(" "));
    }
    let Subject::Mounted(point) = subject else {
        let mount = |options| format!("blrcfs mount {options}{} MOUNTPOINT", paths.join(" "));
        return match (status.state, away) {
            (State::Failed, Some(_)) => format!(
                "Next: reconnect the disks that are away. If they are gone for good: {}",
                mount("-o ro,salvage ")
            ),
            _ => format!("Next: {}", mount("")),
        };
    };
    let point = quote(point);
    let replace = |disk: &DiskStatus| format!("blrcfs replace {point} {} NEW_DIR", disk.index);
    let watch = format!("blrcfs status --watch {point}");
    let is_low = status.space.free_bytes < status.space.total_bytes / 10;
    let last_ended = status.ended_jobs.last().map(|job| (job.kind, job.outcome));
    let advice = match (&status.job, away, find(|disk| disk.failing && !disk.leaving)) {
        (_, Some(_), _) if status.state == State::Failed => {
            format!("reconnect the disks that are away, then: {watch}")
        }
        (_, None, _) if status.salvaged => {
            format!("to write, mount it again without `ro` and `salvage`. First: blrcfs unmount {point}")
        }
        (_, Some(_), _) if !status.writable => format!(
            "reconnect the disks that are away. To replace them instead, mount it writable, which takes `-o degraded` with half of them gone. First: blrcfs unmount {point}"
        ),
        (_, None, _) if find(|disk| disk.out_of_inodes).is_some() => {
            format!("delete other programs' files from the filesystems that are out of inodes, then: {watch}")
        }
        _ if status.needs_room => {
            format!("free some room on the disks' own filesystems, or delete large files in the volume, then: {watch}")
        }
        (Some(job), ..) if job.paused => format!("blrcfs resume {point}"),
        (_, Some(disk), _) if find(|disk| disk.state == DiskState::Spare).is_some() => {
            format!("reconnect disk {}, or let the spare take over: {watch}", disk.index)
        }
        (_, Some(disk), _) => format!("reconnect disk {}, or: {}", disk.index, replace(disk)),
        _ if status.state == State::Failed => {
            format!("restore or delete the damaged files, then: blrcfs scrub {point}")
        }
        (_, _, Some(disk)) => format!("disk {} is failing: {}", disk.index, replace(disk)),
        _ if let Some(disk) = find(|disk| disk.slow) => {
            format!("check disk {} and its cable; it catches up by itself once it answers: {watch}", disk.index)
        }
        _ if find(|disk| disk.crowded_out).is_some() => {
            format!("free some room on the filesystems that other programs have filled, then: {watch}")
        }
        (Some(job), ..) if job.needs_room => format!("free some room on the disks or in the volume, then: {watch}"),
        (Some(_), ..) => watch,
        _ if status.state != State::Healthy && !status.writable => {
            format!(
                "see to any note above, and make it writable so that it can heal: blrcfs mount -o remount,rw {point}"
            )
        }
        _ if status.state == State::Rebuilding => watch,
        _ if status.state == State::Degraded && last_ended == Some((JobKind::Rebuild, Outcome::Cancelled)) => {
            format!("start the rebuild again: blrcfs resume {point}")
        }
        _ if status.state == State::Degraded => format!("blrcfs scrub {point}"),
        _ if status.writable && status.tolerates < status.code.d.saturating_sub(1) => {
            format!("blrcfs recode {point} --code {}", quote(&status.code.spec))
        }
        _ if status.importing => "let the import finish; it has checked that its files will fit".into(),
        _ if let Some(oldest) = snapshot_to_delete(status).filter(|_| is_low) => format!(
            "snapshots hold {}, and `blrcfs snapshot list` says how much each. To delete the oldest: blrcfs snapshot delete {point} {}",
            format_bytes(status.space.snapshot_bytes),
            quote(oldest)
        ),
        _ if is_low && status.snapshots > 0 => {
            format!("delete files and the snapshots that have them, or: blrcfs add {point} NEW_DIR")
        }
        _ if is_low => format!("delete files, or: blrcfs add {point} NEW_DIR"),
        _ => format!("nothing is needed. To check every byte: blrcfs scrub {point}"),
    };
    format!("Next: {advice}")
}

pub fn words(paths: &[PathBuf]) -> String {
    Vec::from_iter(paths.iter().map(|path| quote(&escape_path(path)))).join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::events::tests::healthy;

    #[test]
    fn the_report_ends_with_the_command_that_helps_most() {
        let last = |status: &Status| render(status, &Subject::Mounted("/my pool".into())).pop().unwrap();
        let mut status = healthy();
        assert!(last(&status).ends_with("blrcfs scrub '/my pool'"));
        assert!(last(&Status { needs_room: true, writable: false, ..healthy() }).contains("free some room"));
        assert!(last(&Status { tolerates: 0, ..healthy() }).contains("blrcfs recode"));
        assert!(last(&Status { tolerates: usize::MAX, ..healthy() }).contains("nothing is needed"));
        assert!(last(&Status { salvaged: true, writable: false, ..healthy() }).contains("mount it again"));
        assert!(last(&Status { needs_recovery: true, writable: false, ..healthy() }).contains("blrcfs recover /"));
        status.space.free_bytes = 0;
        assert!(last(&status).contains("blrcfs add"));
        assert!(last(&Status { importing: true, ..status.clone() }).contains("let the import finish"));
        status.disks[2].crowded_out = true;
        assert!(last(&status).contains("other programs have filled"));
        status.disks[3].slow = true;
        assert!(last(&status).contains("check disk 3"));
        status.disks[1].failing = true;
        assert!(verdict(&status).starts_with("is healthy, but disk 1 is failing: survives"));
        assert!(last(&status).ends_with("blrcfs replace '/my pool' 1 NEW_DIR"));
        (status.state, status.disks[5].state) = (State::Degraded, DiskState::Missing);
        assert!(last(&status).ends_with("blrcfs replace '/my pool' 5 NEW_DIR"));
        status.disks[7].state = DiskState::Spare;
        assert!(last(&status).contains("let the spare take over"));
        status.writable = false;
        assert!(last(&status).contains("-o degraded"));
        status.state = State::Failed;
        assert!(last(&status).contains("reconnect the disks"));
    }

    #[test]
    fn each_disk_is_drawn_once_even_if_groups_overlap() {
        let mut status = healthy();
        status.local_groups = vec![vec![0, 1, 2], vec![2, 3, 4]];
        status.disks[7].spare = true;
        let lines = disks(&status);
        let starts: Vec<&str> = lines.iter().filter_map(|line| line.split_whitespace().next()).collect();
        assert_eq!(starts.join(" "), "Local 0 1 2 Local 3 4 Other 5 6 Spares 7");
    }

    #[test]
    fn a_shell_reads_a_quoted_path_back() {
        use std::os::unix::ffi::OsStrExt;
        for name in [&b"/plain"[..], b"/a b$x*", b"/it's\\\n\xff"] {
            let word = words(&[std::ffi::OsStr::from_bytes(name).into()]);
            let mut shell = std::process::Command::new("bash");
            let output = shell.args(["-c", &format!("printf %s {word}")]).output();
            assert_eq!(output.unwrap().stdout, name, "{word}");
        }
    }
}
