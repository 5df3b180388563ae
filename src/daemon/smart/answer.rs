//! Making sense of what `smartctl --json` prints.

use serde_json::Value;

use crate::disk::tidy;
use crate::status::Smart;
use crate::volume::{Answer, Counter, Reading, Silence};

/// The bits of the exit status which say that the drive was not asked or is in standby, and those which say that
/// it reports its own failure or has a vital attribute at its threshold.
const NO_ANSWER: i32 = 0b11;
const FAILING: i32 = 0b1_1000;

/// The names in smartmontools' drive database that count bad sectors. An attribute's number says nothing: 197 is
/// `Current_Pending_ECC_Cnt` on some solid-state drives, and 198 `Host_Reads_GiB` on others.
const ATTRIBUTES: [(&str, &str); 3] = [
    ("reallocated", "Reallocated_Sector_Ct Reallocated_Block_Count Reallocate_NAND_Blk_Cnt Retired_Block_Count"),
    ("pending", "Current_Pending_Sector Pending_Sector_Count"),
    (
        "uncorrectable",
        "Reported_Uncorrect Reported_UE_Counts Offline_Uncorrectable Uncorrectable_Error_Cnt Uncorrectable_Err_Ct \
         Uncorrectable_ECC_Cnt Uncorrectable_ECC_Ct Uncorrectable_Sector_Ct Uncorrectable_Sectors Uncor_Read_Error_Ct",
    ),
];
/// What NVMe and SAS have in their place: the kind, a name, and where the report has it.
const LOG_ENTRIES: [(&str, &str, &str); 6] = [
    ("reallocated", "grown defects", "/scsi_grown_defect_list"),
    ("pending", "pending defects", "/scsi_pending_defects/count"),
    ("uncorrectable", "read errors", "/scsi_error_counter_log/read/total_uncorrected_errors"),
    ("uncorrectable", "write errors", "/scsi_error_counter_log/write/total_uncorrected_errors"),
    ("uncorrectable", "verify errors", "/scsi_error_counter_log/verify/total_uncorrected_errors"),
    ("uncorrectable", "media errors", "/nvme_smart_health_information_log/media_errors"),
];
/// As many as an ATA drive has room for.
const ATTRIBUTES_MAX: usize = 30;

pub fn parse(code: i32, output: &[u8]) -> Answer {
    let Some(report) = serde_json::from_slice(output).ok().filter(Value::is_object) else {
        let why = format!("smartctl exited with {code} and printed no report; it must be version 7 or later");
        return Answer::silent(Silence::Other(why));
    };
    let text = |key: &str| tidy(report[key].as_str()?.as_bytes());
    let reading = Some(reading(code, &report)).filter(|it| code & NO_ANSWER == 0 && it.smart != Smart::default());
    Answer {
        reading: reading.ok_or_else(|| silence(code, &report)),
        model: text("model_name").or(text("scsi_model_name")),
        serial: text("serial_number"),
        is_scsi: report["device"]["protocol"] == "SCSI",
    }
}

fn reading(code: i32, report: &Value) -> Reading {
    let rows = report["ata_smart_attributes"]["table"].as_array().into_iter().flatten();
    let attributes = Vec::from_iter(rows.filter_map(attribute).take(ATTRIBUTES_MAX));
    let logged = Vec::from_iter(LOG_ENTRIES.iter().filter_map(|&(kind, name, place)| {
        Some(Counter { kind, name: name.into(), count: report.pointer(place)?.as_u64()? })
    }));
    // Two attributes may count the same sector, while the logs count different commands.
    let total = |kind| {
        let [attributes, logged] =
            [&attributes, &logged].map(|all| all.iter().filter(move |it| it.kind == kind).map(|it| it.count));
        attributes.max().or(logged.reduce(u64::saturating_add))
    };
    let nvme = &report["nvme_smart_health_information_log"];
    let smart = Smart {
        passed: (code & FAILING != 0).then_some(false).or(report["smart_status"]["passed"].as_bool()),
        // For a SCSI drive without a sensor, smartctl gives 0.
        celsius: report["temperature"]["current"].as_i64().or(nvme["temperature"].as_i64()).filter(|&it| it != 0),
        hours: report["power_on_time"]["hours"].as_u64().or(nvme["power_on_hours"].as_u64()),
        reallocated: total("reallocated"),
        pending: total("pending"),
        uncorrectable: total("uncorrectable"),
        percent_worn: nvme["percentage_used"].as_u64(),
        percent_spare: nvme["available_spare"].as_u64(),
        checked: 0,
    };
    Reading { smart, counters: [attributes, logged].concat() }
}

fn attribute(row: &Value) -> Option<Counter> {
    let name = row["name"].as_str()?;
    let (kind, _) = ATTRIBUTES.iter().find(|(_, names)| names.split(' ').any(|known| known == name))?;
    // The value packs all the numbers that the text sets apart, as in `8 (1 0)` or `0/4711`. The count is the first.
    let count = match row["raw"]["string"].as_str().and_then(|text| text.trim().split([' ', '/', '(']).next()) {
        Some(first) => first.strip_prefix("0x").map_or(first.parse(), |hex| u64::from_str_radix(hex, 16)).ok(),
        None => row["raw"]["value"].as_u64(),
    };
    Some(Counter { kind, name: format!("{} {name}", row["id"].as_u64()?), count: count? })
}

fn silence(code: i32, report: &Value) -> Silence {
    let messages = report["smartctl"]["messages"].as_array().into_iter().flatten();
    let messages = Vec::from_iter(messages.filter_map(|message| tidy(message["string"].as_str()?.as_bytes())));
    let says = |words: &str| messages.iter().find(|message| message.contains(words));
    let give_type = "if it is behind a USB bridge or RAID controller, give its device type as `smart_type`";
    if says("in SLEEP mode").is_some() {
        return Silence::PowerQueryFailed;
    } else if says("Device is in ").is_some() {
        return Silence::Standby;
    }
    Silence::Other(if says("Permission denied").or(says("Operation not permitted")).is_some() {
        "smartctl has no permission to ask the drive; mount the volume as root".into()
    } else if report["smart_support"]["available"] == true && report["smart_support"]["enabled"] == false {
        "SMART is switched off in the drive; switch it on with `smartctl -s on`".into()
    } else if let Some(message) = messages.first() {
        format!("smartctl says \"{message}\"; {give_type}")
    } else if code & NO_ANSWER != 0 {
        format!("smartctl exited with {code}; {give_type}")
    } else {
        format!("the drive reports nothing of its health; {give_type}")
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(code: i32, report: &Value) -> Result<Reading, Silence> {
        parse(code, report.to_string().as_bytes()).reading
    }

    fn counts(code: i32, report: &Value) -> Option<(Option<bool>, [Option<u64>; 3])> {
        let smart = read(code, report).ok()?.smart;
        Some((smart.passed, [smart.reallocated, smart.pending, smart.uncorrectable]))
    }

    fn ata(rows: &[(u8, &str, u64, &str)]) -> Value {
        let row =
            |(id, name, value, text): &_| json!({"id": id, "name": name, "raw": {"value": value, "string": text}});
        json!({"smart_status": {"passed": true}, "ata_smart_attributes": {"table": Vec::from_iter(rows.iter().map(row))}})
    }

    #[test]
    fn a_drive_without_a_sensor_has_no_temperature() {
        let report = |current| json!({"smart_status": {"passed": true}, "temperature": {"current": current}});
        assert_eq!([0, 35].map(|current| read(0, &report(current)).unwrap().smart.celsius), [None, Some(35)]);
    }

    #[test]
    fn each_kind_of_drive_gives_its_counts_and_the_exit_status_is_read_by_its_bits() {
        let ata = ata(&[(5, "Reallocated_Sector_Ct", 8 | 1 << 32, "8 (1 0)"), (197, "Current_Pending_Sector", 2, "2")]);
        let with = |passed| Some((Some(passed), [Some(8), Some(2), None]));
        let wanted = [with(true), None, None, with(true), with(false), with(false), with(true)];
        assert_eq!([0, 1, 2, 4, 8, 16, 64].map(|code| counts(code, &ata)), wanted);

        let nvme = json!({"smart_status": {"passed": false}, "nvme_smart_health_information_log": {"media_errors": 3}});
        assert_eq!(counts(0, &nvme), Some((Some(false), [None, None, Some(3)])));
        let log = json!({"read": {"total_uncorrected_errors": 1}, "verify": {"total_uncorrected_errors": 4}});
        let sas =
            json!({"scsi_grown_defect_list": 6, "scsi_pending_defects": {"count": 7}, "scsi_error_counter_log": log});
        assert_eq!(counts(0, &sas), Some((None, [Some(6), Some(7), Some(5)])));
        for nonsense in [json!([]), json!(null), json!({"smart_status": 7, "ata_smart_attributes": {"table": [1]}})] {
            assert_eq!(counts(0, &nonsense), None);
        }
    }

    #[test]
    fn an_attribute_goes_by_its_name_and_its_first_number() {
        for (row, wanted) in [
            ((197, "Current_Pending_ECC_Cnt", 1, "1"), [None; 3]),
            ((198, "Host_Reads_GiB", 9000, "9000"), [None; 3]),
            ((195, "ECC_Uncorr_Error_Count", 77, "0/77"), [None; 3]),
            ((198, "Uncorrectable_Sector_Ct", 2 << 32 | 4711, "2/4711"), [None, None, Some(2)]),
            ((160, "Uncorrectable_Error_Cnt", 3, "3"), [None, None, Some(3)]),
            ((5, "Retired_Block_Count", 16, "0x000000000010"), [Some(16), None, None]),
            ((5, "Reallocated_Sector_Ct", 99, "-"), [None; 3]),
        ] {
            assert_eq!(counts(0, &ata(&[row])).unwrap().1, wanted, "{row:?}");
        }
    }

    #[test]
    fn each_silence_has_its_reason() {
        let why = |code, text| read(code, &json!({"smartctl": {"messages": [{"string": text}]}})).unwrap_err();
        assert_eq!(why(2, "Device is in SLEEP mode, exit(2)"), Silence::PowerQueryFailed);
        assert_eq!(why(2, "Device is in STANDBY mode, exit(2)"), Silence::Standby);
        let off = json!({"smart_support": {"available": true, "enabled": false}});
        for (silence, remedy) in [
            (why(2, "Smartctl open device: /dev/sdb failed: Permission denied"), "as root"),
            (why(1, "/dev/sdb: Unknown USB bridge [0x1234:0x5678 (0x100)]"), "0x100)]\"; if it is behind"),
            (read(0, &off).unwrap_err(), "-s on"),
            (read(4, &json!({"serial_number": "1"})).unwrap_err(), "smart_type"),
            (parse(1, b"UNRECOGNIZED OPTION: json").reading.unwrap_err(), "version 7"),
        ] {
            assert!(silence.to_string().contains(remedy), "{silence}");
        }
    }
}
