//! `blrcfs codes` and `blrcfs plan` as a user runs them, and volumes with the published codes.

mod common;

use std::process::Command;

use common::{BINARY, MIB, Run, Scratch, blrcfs, random_bytes};
use serde_json::{Value, json};

fn command(line: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(line.split_whitespace());
    command
}

fn succeed(line: &str) -> String {
    command(line).exits(0).out
}

fn ask(line: &str) -> Value {
    serde_json::from_str(&succeed(&format!("{line} --json"))).unwrap()
}

fn parameters(code: &Value) -> Value {
    json!([code["n"], code["k"], code["d"], code["r"]])
}

#[test]
fn show_reports_a_matrix_that_reads_back_as_the_same_code() {
    let code = ask("codes show AC1: m=4, s=3");
    assert_eq!(parameters(&code), json!([12, 4, 6, 2]));
    assert_eq!(json!([code["spec"], code["d_is_exact"], code["availability"]]), json!(["ac1:m=4,s=3", true, 4]));
    assert_eq!(code["bounds"].as_array().unwrap().len(), 7);

    let rows: Vec<String> = serde_json::from_value(code["parity_check"].clone()).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!("\u{feff}{}\r\n", rows.join("\r\n"));
    std::fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let again = ask(&format!("codes show matrix:{}", file.path().display()));
    assert_eq!(again["parity_check"], code["parity_check"]);
    assert_eq!(parameters(&again), parameters(&code));
}

#[test]
fn every_listed_example_works_and_is_in_the_manual() {
    let manual = include_str!("../docs/codes.md");
    let (list, text) = (ask("codes list"), succeed("codes list"));
    for family in list["families"].as_array().unwrap() {
        let example = family["example"].as_str().unwrap();
        assert!(text.contains(example) && succeed(&format!("codes show {example}")).contains("Bounds"));
        let [n, k, d, r] = ["n", "k", "d", "r"].map({
            let code = ask(&format!("codes show {example}"));
            move |key| code[key].clone()
        });
        let entry = format!("`{example}` | {n}, {k}, {d}, {r} |");
        assert!(manual.contains(&entry), "docs/codes.md lacks {entry}");
    }
}

#[test]
fn plan_shows_its_rivals_and_ends_with_the_command_to_paste() {
    let text = succeed("plan --disks 8");
    for rival in ["RAID5", "RAID6", "raidz3", "mirrors", "--failure-rate"] {
        assert!(text.contains(rival), "{text}");
    }
    let last: Vec<&str> = text.lines().last().unwrap().split_whitespace().collect();
    assert_eq!((&last[..3], last.len()), (&["blrcfs", "init", "--code"][..], 4 + 8));
    assert_eq!(parameters(&ask(&format!("codes show {}", last[3]))), json!([8, 4, 4, 3]));
}

#[test]
fn plan_takes_sizes_as_people_type_them() {
    let (tb, tib) = (1_000_000_000_000u64, 1u64 << 40);
    for (line, sizes) in [
        ("plan 4T 4TB 1.5 TiB", vec![4 * tib, 4 * tb, tib * 3 / 2]),
        ("plan 2 x 4 TB,1x2tb", vec![4 * tb, 4 * tb, 2 * tb]),
        ("plan --disks 3 8TB", vec![8 * tb; 3]),
    ] {
        assert_eq!(ask(line)["disk_bytes"], json!(sizes), "{line}");
    }
}

#[test]
fn plan_says_how_much_of_an_oversized_disk_stays_empty() {
    assert!(succeed("plan 10T 1T 1T").contains("9.0 TiB of the larger disks stays empty"));
    assert!(!succeed("plan 2T 2T 2T").contains("stays empty"));
}

#[test]
fn plan_follows_its_assumptions() {
    let figure = |options: &str, key: &str| ask(&format!("plan 8x1TB {options}"))["recommended"][key].as_f64().unwrap();
    assert_eq!(figure("--disk-speed 100MB/s", "rebuild_seconds"), 10_000.0);
    assert_eq!(figure("--total-speed 100MB/s", "rebuild_seconds"), 30_000.0);
    let years = |options| figure(options, "years_to_data_loss");
    assert!(years("--failure-rate 10%") < years("") && years("") < years("--replace-time 0"));
}

#[test]
fn bad_requests_are_refused_with_the_reason() {
    for (line, reason) in [
        ("codes show bg:n=8,r=4", "try bg:n=8,r=3"),
        ("codes show matrix:no-such-file", "cannot read no-such-file"),
        ("plan --disks 1", "at least 2"),
        ("plan --disks 99999999999", "at most 64"),
        ("plan 99999999999x4T", "at most 64"),
        ("plan --disks 4 --tolerate 4", "--tolerate 3"),
        ("plan --disks 4 --tolerate 0", "protects nothing"),
        ("plan --disks 4 1T 2T", "2 sizes"),
        ("plan 4 4 4", "give a unit"),
        ("plan 3,6TB 4TB", "comma"),
        ("plan --disks 4 --failure-rate NaN", "percentage"),
        ("plan --disks 4 --disk-speed 0", "speed"),
    ] {
        let output = command(line).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)), "{line}: {message}");
        assert!(message.contains(reason) && output.stdout.is_empty(), "{line}: {message}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    for line in ["codes list", "codes show --json hamming:m=4", "plan --disks 6"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}

/// Loses d - 1 disks twice over: neighbours, which empties local groups, and then scattered ones.
fn survives_its_promised_losses(spec: &str, [n, k, d, r]: [usize; 4]) {
    let scratch = Scratch::new(n);
    scratch.init(&["--code", spec]);
    scratch.mount(&[]);
    let status = scratch.status();
    assert_eq!(parameters(&status["code"]), json!([n, k, d, r]));
    assert_eq!(status["tolerates"], d - 1);
    let mut files = vec![random_bytes(0, 12 * MIB + 1), random_bytes(1, 100)];
    for (index, bytes) in files.iter().enumerate() {
        scratch.write(index.to_string(), bytes);
    }
    scratch.unmount();

    let scattered = fastrand::Rng::with_seed(0).choose_multiple(0..n, d - 1);
    for lost in [Vec::from_iter(0..d - 1), scattered] {
        lost.iter().for_each(|&disk| scratch.take_away(disk));
        scratch.mount(&[]);
        assert_eq!(scratch.status()["state"], "degraded", "without {lost:?}");
        let bytes = random_bytes(files.len() as u64, MIB + 7);
        scratch.write(files.len().to_string(), &bytes);
        files.push(bytes);
        for (index, bytes) in files.iter().enumerate() {
            scratch.expect(index.to_string(), bytes);
        }
        scratch.unmount();

        lost.iter().for_each(|&disk| scratch.bring_back(disk));
        scratch.mount(&[]);
        scratch.wait_for_state("healthy");
        scratch.unmount();
    }
}

#[test]
fn the_expurgated_hamming_code_carries_a_volume_without_three_disks() {
    survives_its_promised_losses("hamming:m=4+expurgate", [15, 10, 4, 6]);
}

#[test]
fn a_partial_spread_code_carries_a_volume_without_five_disks() {
    survives_its_promised_losses("ps6:s=5,m=4,r=2", [15, 6, 6, 2]);
}

#[test]
fn an_anticode_carries_a_volume_without_five_disks() {
    survives_its_promised_losses("ac1:m=4,s=3", [12, 4, 6, 2]);
}

#[test]
fn a_volume_outlives_its_matrix_file() {
    let scratch = Scratch::new(7);
    let file = scratch.home.join("My checks.txt");
    std::fs::write(&file, "1 0 1 0 1 0 1\r\n0,1,1,0,0,1,1\r\n0001111").unwrap();
    scratch.init(&["--code", &format!("matrix:{}", file.display())]);
    std::fs::remove_file(file).unwrap();
    let bytes = random_bytes(0, MIB);
    scratch.mount(&[]);
    scratch.write("file", &bytes);
    scratch.unmount();
    [1, 4].into_iter().for_each(|disk| scratch.take_away(disk));
    scratch.mount(&[]);
    scratch.expect("file", &bytes);
}

#[test]
fn plan_and_df_agree_on_disks_of_mixed_sizes() {
    let mut scratch = Scratch::new(0);
    let mut sizes = Vec::new();
    for gib in [8, 8, 4, 4, 4, 4] {
        let room = nix::sys::statvfs::statvfs(&scratch.add_loop(gib << 10)).unwrap();
        sizes.push((room.blocks_available() * room.fragment_size()).to_string());
    }
    let plan = blrcfs("plan").args(["--json", "--tolerate", "1"]).args(&sizes).exits(0).json();
    assert_eq!(plan["recommended"]["spec"], "parity:n=4");
    scratch.init(&["--code", "parity:n=4"]);
    scratch.mount(&[]);
    let df = nix::sys::statvfs::statvfs(&scratch.mnt).unwrap();
    let ratio = (df.blocks() * df.fragment_size()) as f64 / plan["df_bytes"].as_f64().unwrap();
    // The volume's own files take up to 66 MiB of each disk, which shows on disks this small.
    assert!((0.985..=1.0).contains(&ratio), "df is {ratio} of the plan");
}
