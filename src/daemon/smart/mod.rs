//! Asking drives how they are, through `smartctl`. Whatever goes wrong with that is told in the status.
//!
//! Even a question that leaves a drive in standby may restart the timer that would put it there. So a drive
//! is asked only while the volume is using it anyway.

mod answer;
mod types;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

pub use answer::parse;
pub use types::DeviceTypes;

use super::process;
use crate::disk::hardware;
use crate::volume::{Answer, Candidate, Silence, Volume};

const TIME_MAX: Duration = Duration::from_secs(60);
const OUTPUT_BYTES_MAX: u64 = 1 << 20;
/// An ordinary user's path lacks the second.
const PROGRAMS: [&str; 2] = ["smartctl", "/usr/sbin/smartctl"];
/// A drive that has moved no data for longer may have spun down.
const SPINS_FOR: Duration = Duration::from_secs(60);
/// One that has done so within this time has not, even with the shortest timer, of five seconds.
const SURELY_SPINS_FOR: Duration = Duration::from_secs(3);

/// By device.
#[derive(Default)]
pub struct Poller(BTreeMap<String, DriveActivity>);

struct DriveActivity {
    /// The kernel's count of sectors, and when it was read.
    counted: (Option<u64>, Instant),
    moved_at: Instant,
    /// The last question, and something that lives for as long as that takes.
    asked: Option<(Candidate, DeviceTypes, Instant)>,
    running: Weak<()>,
    /// `smartctl` takes a power query that fails for sleep, and some bridges fail them all.
    fails_power_query: Arc<AtomicBool>,
}

impl DriveActivity {
    fn new() -> DriveActivity {
        let (now, fails_power_query) = (Instant::now(), Arc::default());
        DriveActivity { counted: (None, now), moved_at: now, asked: None, running: Weak::new(), fails_power_query }
    }

    /// Whether the drive is certain to be spinning.
    fn count(&mut self, sectors: Option<u64>) -> bool {
        let (before, then) = std::mem::replace(&mut self.counted, (sectors, Instant::now()));
        let has_moved = before.zip(sectors).is_some_and(|(before, now)| before != now);
        if has_moved || sectors.is_none() {
            self.moved_at = Instant::now();
        }
        has_moved && then.elapsed() < SURELY_SPINS_FOR
    }
}

impl Poller {
    /// Never waits.
    pub fn poll(&mut self, volume: &Arc<Volume>, every: Duration, types: &DeviceTypes) {
        for drive in volume.drives.spinning_drives() {
            let activity = self.0.entry(drive.device.clone()).or_insert_with(DriveActivity::new);
            let surely_spins = activity.count(hardware::sectors_moved(&drive.device));
            match &activity.asked {
                Some((same, same_types, _)) if (same, same_types) != (&drive, types) => {
                    activity.fails_power_query.store(false, SeqCst)
                }
                Some((.., time)) if time.elapsed() < every => continue,
                _ => {}
            }
            let skips_power_query = activity.fails_power_query.load(SeqCst);
            // A filesystem on several drives may be using only some of them.
            let may_be_idle = drive.is_one_of_several && activity.moved_at.elapsed() > SPINS_FOR;
            if activity.running.strong_count() > 0 || may_be_idle || skips_power_query && !surely_spins {
                continue;
            }
            let (running, fails_power_query) = (Arc::new(()), activity.fails_power_query.clone());
            activity.asked = Some((drive.clone(), types.clone(), Instant::now()));
            activity.running = Arc::downgrade(&running);
            let (volume, types) = (Arc::downgrade(volume), types.clone());
            let _ = process::spawn("smart", move || {
                let answer = match ask(&drive.device, types.of(&drive), skips_power_query) {
                    Ok((code, output)) => parse(code, &output),
                    Err(error) => Answer::silent(Silence::Other(excuse(&error))),
                };
                fails_power_query.fetch_or(answer.reading == Err(Silence::PowerQueryFailed), SeqCst);
                volume.upgrade().inspect(|volume| volume.drives.note_smart(&drive, &answer));
                drop(running);
            });
        }
    }
}

/// Gives the exit status and the output.
fn ask(device: &str, kind: Option<&str>, skips_power_query: bool) -> io::Result<(i32, Vec<u8>)> {
    let start = |program| {
        let mut command = Command::new(program);
        command.args(["--json", "-n", if skips_power_query { "never" } else { "standby" }]);
        command.args(kind.iter().flat_map(|kind| ["-d", kind]));
        command.args(["-i", "-H", "-A", "-l", "error", device]).env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0).spawn()
    };
    let (mut child, began) = (start(PROGRAMS[0]).or_else(|_| start(PROGRAMS[1]))?, Instant::now());
    let (pipe, mut output) = (child.stdout.take(), Vec::new());
    let read = move || pipe?.take(OUTPUT_BYTES_MAX).read_to_end(&mut output).ok().map(|_| output);
    let output = process::within(TIME_MAX, read).flatten();
    let status = process::wait_or_kill(child, TIME_MAX.saturating_sub(began.elapsed()))?;
    let (status, output) = status.zip(output).ok_or(ErrorKind::TimedOut)?;
    Ok((status.code().ok_or_else(|| io::Error::other(status.to_string()))?, output))
}

fn excuse(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => "smartctl is not installed; install smartmontools".into(),
        ErrorKind::TimedOut => "smartctl did not finish within a minute; check the drive and its cable".into(),
        _ => format!("smartctl could not be run: {error}"),
    }
}

#[test]
fn only_data_that_has_just_moved_proves_that_a_drive_spins() {
    let mut activity = DriveActivity::new();
    assert_eq!([Some(5), Some(5), Some(9), Some(9)].map(|it| activity.count(it)), [false, false, true, false]);
    activity.counted.1 -= SURELY_SPINS_FOR;
    assert!(!activity.count(Some(12)));
    assert!(excuse(&ErrorKind::NotFound.into()).contains("install smartmontools"));
}
