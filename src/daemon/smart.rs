//! Asking drives how they are, through `smartctl`. Whatever goes wrong with that is only logged.
//!
//! Even a question that leaves a drive in standby may restart the timer that would put it there. So a drive
//! is asked only while the volume is using it anyway.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::process;
use crate::disk::tidy;
use crate::status::{Hardware, Smart};
use crate::volume::Volume;

const TIME_MAX: Duration = Duration::from_secs(60);
const OUTPUT_BYTES_MAX: u64 = 1 << 20;
/// An ordinary user's path lacks the second.
const PROGRAMS: [&str; 2] = ["smartctl", "/usr/sbin/smartctl"];
/// The bits of the exit status which say that the drive was not asked or is in standby, and those which say that
/// it reports its own failure or has a vital attribute at its threshold.
const NO_ANSWER: i32 = 0b11;
const FAILING: i32 = 0b1_1000;

/// For each drive, when it was last asked, and something that lives for as long as that takes.
#[derive(Default)]
pub struct Poller(BTreeMap<String, (Instant, Weak<()>)>);

impl Poller {
    /// Never waits.
    pub fn poll(&mut self, volume: &Arc<Volume>, every: Duration) {
        let spinning = volume.spinning_drives();
        // The readings of several drives cannot stand for one disk.
        for (_, device) in spinning.iter().filter(|(_, device)| !device.contains(',')) {
            if self.0.get(device).is_some_and(|(asked, running)| asked.elapsed() < every || running.strong_count() > 0)
            {
                continue;
            }
            let disks = Vec::from_iter(spinning.iter().filter(|(_, other)| other == device).map(|(disk, _)| *disk));
            let (running, volume, device) = (Arc::new(()), Arc::downgrade(volume), device.clone());
            self.0.insert(device.clone(), (Instant::now(), Arc::downgrade(&running)));
            let _ = process::spawn("smart", move || {
                let answer = ask(&device).inspect_err(|error| log::debug!("cannot run smartctl: {error}"));
                match answer.ok().and_then(|(code, output)| parse(code, &output)).zip(volume.upgrade()) {
                    Some(((reading, named), volume)) => {
                        disks.iter().for_each(|&disk| volume.note_smart(disk, reading.clone(), &named))
                    }
                    None => log::debug!("{device} gave no SMART data"),
                }
                drop(running);
            });
        }
    }
}

/// Gives the exit status and the output.
fn ask(device: &str) -> io::Result<(i32, Vec<u8>)> {
    let start = |program| {
        let mut command = Command::new(program);
        command.args(["--json", "-n", "standby", "-i", "-H", "-A", "-l", "error", device]).env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0).spawn()
    };
    let (mut child, began) = (start(PROGRAMS[0]).or_else(|_| start(PROGRAMS[1]))?, Instant::now());
    let (pipe, mut output) = (child.stdout.take(), Vec::new());
    let read = move || pipe?.take(OUTPUT_BYTES_MAX).read_to_end(&mut output).ok().map(|_| output);
    let output = process::within(TIME_MAX, read).flatten();
    let status = process::wait_or_kill(child, TIME_MAX.saturating_sub(began.elapsed()))?;
    status.and_then(|status| status.code()).zip(output).ok_or(io::ErrorKind::TimedOut.into())
}

/// The raw value of an ATA attribute. Some solid-state drives use these numbers for other things.
fn attribute(report: &Value, id: u64, words: &[&str]) -> Option<u64> {
    let row = report["ata_smart_attributes"]["table"].as_array()?.iter().find(|row| row["id"] == id)?;
    // The number can have other counts in its high bytes, which the text sets apart.
    let shown = row["raw"]["string"].as_str().and_then(|text| text.split(' ').next()?.parse().ok());
    let is_meant = row["name"].as_str().is_none_or(|name| words.iter().any(|word| name.contains(word)));
    shown.or(row["raw"]["value"].as_u64()).filter(|_| is_meant)
}

pub fn parse(code: i32, output: &[u8]) -> Option<(Smart, Hardware)> {
    let report: Value = serde_json::from_slice(output).ok().filter(|_| code & NO_ANSWER == 0)?;
    let nvme = &report["nvme_smart_health_information_log"];
    let scsi = ["read", "write", "verify"]
        .map(|verb| report["scsi_error_counter_log"][verb]["total_uncorrected_errors"].as_u64());
    let reading = Smart {
        passed: (code & FAILING != 0).then_some(false).or(report["smart_status"]["passed"].as_bool()),
        // For a SCSI drive without a sensor, smartctl gives 0.
        celsius: report["temperature"]["current"].as_i64().or(nvme["temperature"].as_i64()).filter(|&it| it != 0),
        hours: report["power_on_time"]["hours"].as_u64().or(nvme["power_on_hours"].as_u64()),
        reallocated: attribute(&report, 5, &["Realloc", "Retired"]).or(report["scsi_grown_defect_list"].as_u64()),
        pending: attribute(&report, 197, &["Pending"]).or(report["scsi_pending_defects"]["count"].as_u64()),
        uncorrectable: [187, 198]
            .map(|id| attribute(&report, id, &["Uncorr"]))
            .into_iter()
            .max()
            .flatten()
            .or(nvme["media_errors"].as_u64())
            .or(scsi.into_iter().flatten().reduce(u64::saturating_add)),
        percent_worn: nvme["percentage_used"].as_u64(),
        percent_spare: nvme["available_spare"].as_u64(),
        checked: 0,
    };
    let text = |key: &str| tidy(report[key].as_str()?.as_bytes());
    let named = Hardware {
        model: text("model_name").or(text("scsi_model_name")),
        serial: text("serial_number"),
        ..Hardware::default()
    };
    (reading != Smart::default()).then_some((reading, named))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn counts(code: i32, report: Value) -> Option<(Option<bool>, [Option<u64>; 3])> {
        let (smart, _) = parse(code, report.to_string().as_bytes())?;
        Some((smart.passed, [smart.reallocated, smart.pending, smart.uncorrectable]))
    }

    #[test]
    fn a_drive_without_a_sensor_has_no_temperature() {
        let report = |current| json!({"smart_status": {"passed": true}, "temperature": {"current": current}});
        let celsius = |current| parse(0, report(current).to_string().as_bytes()).unwrap().0.celsius;
        assert_eq!([0, 35].map(celsius), [None, Some(35)]);
    }

    #[test]
    fn each_kind_of_drive_gives_its_counts_and_the_exit_status_is_read_by_its_bits() {
        let row = |id, name, value: u64, text| json!({"id": id, "name": name, "raw": {"value": value, "string": text}});
        let table = [
            row(5, "Reallocated_Sector_Ct", 8 | 1 << 32, "8 (1 0)"),
            row(197, "Current_Pending_Sector", 2, "2"),
            row(198, "Host_Reads_GiB", 9000, "9000"),
        ];
        let ata = json!({"smart_status": {"passed": true}, "ata_smart_attributes": {"table": table}});
        let with = |passed| Some((Some(passed), [Some(8), Some(2), None]));
        let outcomes = [0, 4, 32, 64, 128, 8, 16, 1, 2].map(|code| counts(code, ata.clone()));
        assert_eq!(outcomes, [[with(true); 5].as_slice(), &[with(false); 2], &[None; 2]].concat()[..]);

        let nvme = json!({"smart_status": {"passed": false}, "nvme_smart_health_information_log": {"media_errors": 3}});
        assert_eq!(counts(0, nvme), Some((Some(false), [None, None, Some(3)])));
        let log = json!({"read": {"total_uncorrected_errors": 1}, "verify": {"total_uncorrected_errors": 4}});
        let sas =
            json!({"scsi_grown_defect_list": 6, "scsi_pending_defects": {"count": 7}, "scsi_error_counter_log": log});
        assert_eq!(counts(0, sas), Some((None, [Some(6), Some(7), Some(5)])));
        for nonsense in [json!([]), json!(null), json!({"smart_status": 7, "ata_smart_attributes": {"table": [1]}})] {
            assert_eq!(counts(0, nonsense), None);
        }
    }
}
