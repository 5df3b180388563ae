//! A volume's status in Prometheus's text format.

use super::advice::advise;
use super::report::{Subject, holdup};
use crate::daemon::events::word;
use crate::status::{DiskState, DiskStatus, Smart, State, Status};

/// Further labels, each after a comma, and the value.
type Sample = (String, u64);

const HEADING_LINES: usize = 2;

pub fn render(volumes: &[(Status, Subject)]) -> Vec<String> {
    let all = Vec::from_iter(volumes.iter().map(|(status, subject)| metrics_of(status, subject)));
    // All the samples of a metric must come together, after one heading.
    let lines_of = |(index, first): (usize, &Vec<String>)| {
        let others = all[1..].iter().flat_map(move |metrics| &metrics[index][HEADING_LINES..]);
        Vec::from_iter(first.iter().chain(others).cloned())
    };
    all.first().into_iter().flatten().enumerate().flat_map(lines_of).collect()
}

/// The lines of each metric.
fn metrics_of(status: &Status, subject: &Subject) -> Vec<Vec<String>> {
    let mut volume = format!("volume=\"{}\"", status.volume);
    if let Subject::Mounted(point) = subject {
        volume += &label("mountpoint", point);
    }
    let mut lines = Vec::new();
    let mut metric = |name: &str, help: &str, samples: Vec<Sample>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let heading: [_; HEADING_LINES] =
            [format!("# HELP blrcfs_{name} {help}"), format!("# TYPE blrcfs_{name} {kind}")];
        let samples = samples.into_iter().map(|(labels, value)| format!("blrcfs_{name}{{{volume}{labels}}} {value}"));
        lines.push(heading.into_iter().chain(samples).collect());
    };
    let one = |value: u64| vec![(String::new(), value)];
    let labels = |disk: &DiskStatus| label("disk", &disk.index.to_string()) + &label("path", &disk.path);
    let each_disk =
        |value: fn(&DiskStatus) -> u64| Vec::from_iter(status.disks.iter().map(|disk| (labels(disk), value(disk))));
    let each_drive = |value: fn(&Smart) -> Option<u64>| {
        Vec::from_iter(status.disks.iter().filter_map(|disk| Some((labels(disk), value(disk.smart.as_ref()?)?))))
    };
    let states = [State::Healthy, State::Degraded, State::Rebuilding, State::Failed];
    let states = states.map(|state| (label("state", &word(state)), (state == status.state).into()));
    let job = status.job.iter().map(|job| (label("kind", &word(job.kind)), job));

    metric("state", "1 for the state that the volume is in.", states.into());
    metric("tolerates", "Further lost disks that all data survives.", one(status.tolerates as u64));
    metric("writable", "1 if the volume takes writes.", one(status.writable.into()));
    metric("needs_room", "1 if changes cannot be saved because the disks are full.", one(status.needs_room.into()));
    metric("size_bytes", "Space for file data.", one(status.space.total_bytes));
    metric("used_bytes", "Space in use.", one(status.space.used_bytes));
    metric("free_bytes", "Free space.", one(status.space.free_bytes));
    metric("snapshots", "How many snapshots there are.", one(status.snapshots.into()));
    metric("snapshot_bytes", "Space in use that only snapshots hold.", one(status.space.snapshot_bytes));
    let newest = status.recent_snapshots.first().map_or(0, |newest| newest.created);
    metric("last_snapshot_timestamp_seconds", "When the newest snapshot was made, or 0.", one(newest));
    let schedule = status.snapshot_schedule.iter().map(|schedule| (label("schedule", schedule), 1));
    metric("snapshot_schedule", "1, with the schedule as a label, if there is one.", schedule.collect());
    let is_stopped = status.snapshot_error.is_some();
    metric("snapshot_failing", "1 if the last scheduled snapshot failed.", one(is_stopped.into()));
    metric("hook_failing", "1 if the hook is not taking events.", one(status.hook_error.is_some().into()));
    metric("needs_attention", "1 if there is something to do.", one(advise(status, subject).is_needed.into()));
    metric(
        "waiting_bytes",
        "Data that is meant to be whole, and is still striped.",
        one(status.waiting_bytes.unwrap_or(0)),
    );
    metric("damaged_files", "Files with unreadable ranges.", one(status.damaged_files.len() as u64));
    metric(
        "last_scrub_timestamp_seconds",
        "When the last full scrub ended, or 0.",
        one(status.last_scrub.unwrap_or(0)),
    );
    let every = status.scrub_every_seconds.unwrap_or(0);
    metric("scrub_interval_seconds", "From one scheduled scrub to the next, or 0.", one(every));
    metric("scrub_overdue", "1 if a scrub should long since have finished.", one(status.scrub_overdue.into()));
    metric(
        "job_done_bytes",
        "Work that the running job has done.",
        job.clone().map(|(kind, job)| (kind, job.done_bytes)).collect(),
    );
    metric(
        "job_size_bytes",
        "All the work of the running job.",
        job.clone().map(|(kind, job)| (kind, job.total_bytes)).collect(),
    );
    metric(
        "job_held_up",
        "1 if the job is paused, or waits for something.",
        job.map(|(kind, job)| (kind, holdup(job).is_some().into())).collect(),
    );
    metric(
        "disk_up",
        "1 if the disk is present and up to date.",
        each_disk(|disk| matches!(disk.state, DiskState::Online | DiskState::Spare).into()),
    );
    metric("disk_failing", "1 if the disk keeps producing errors.", each_disk(|disk| disk.failing.into()));
    metric("disk_crowded_out", "1 if other programs have filled the disk.", each_disk(|disk| disk.crowded_out.into()));
    metric(
        "disk_checksum_errors_total",
        "Times that a block failed its checksum.",
        each_disk(|disk| disk.checksum_errors),
    );
    metric("disk_io_errors_total", "Requests that failed.", each_disk(|disk| disk.io_errors));
    metric(
        "disk_size_bytes",
        "What the volume keeps on the disk, and the space left for it.",
        each_disk(|disk| disk.size_bytes),
    );
    metric("disk_used_bytes", "What the volume keeps on the disk.", each_disk(|disk| disk.used_bytes));
    metric(
        "disk_idle_seconds",
        "Since the disk was last sent a request.",
        each_disk(|disk| disk.idle_seconds.unwrap_or(0)),
    );
    metric("disk_lacking_bytes", "What the disk has yet to be given.", each_disk(|disk| disk.lacking_bytes));
    metric("disk_temperature_celsius", "By SMART.", each_drive(|smart| smart.celsius?.try_into().ok()));
    metric("disk_reallocated_sectors", "By SMART.", each_drive(|smart| smart.reallocated));
    metric("disk_pending_sectors", "By SMART.", each_drive(|smart| smart.pending));
    metric("disk_uncorrectable_sectors", "By SMART.", each_drive(|smart| smart.uncorrectable));
    lines
}

/// The value is already one line of plain text.
fn label(name: &str, value: &str) -> String {
    format!(",{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::events::tests::healthy;

    #[test]
    fn an_odd_path_stays_inside_its_label() {
        let mut status = healthy();
        status.disks[0].path = crate::text::escape(b"/a\"}\n");
        let wanted = r#"blrcfs_disk_up{volume="abc",disk="0",path="/a\"}\\n"} 1"#;
        assert!(render(&[(status, Subject::Unmounted)]).contains(&wanted.to_owned()));
    }
}
