//! Runs commands under a time limit, and checks how they ended.

use std::fs::File;
use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub const BINARY: &str = env!("CARGO_BIN_EXE_blrcfs");
const TIME_LIMIT: Duration = Duration::from_secs(60);

pub fn blrcfs(subcommand: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.arg(subcommand).stdin(Stdio::null());
    // A test must not report to whatever service manager started the test run.
    command.env_remove("NOTIFY_SOCKET").env_remove("RUST_LOG");
    command
}

#[track_caller]
pub fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(2));
    while !holds() {
        assert!(start.elapsed() < TIME_LIMIT, "waited {TIME_LIMIT:?} for {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

pub trait Run {
    fn run(&mut self) -> Ran;

    #[track_caller]
    fn exits_any(&mut self, codes: &[i32]) -> Ran {
        let ran = self.run();
        assert!(codes.contains(&ran.code), "wanted {codes:?}, got {}:\n{}{}", ran.code, ran.out, ran.err);
        ran
    }

    #[track_caller]
    fn exits(&mut self, code: i32) -> Ran {
        self.exits_any(&[code])
    }
}

impl Run for Command {
    /// Output goes to files, since a daemon could hold a pipe open.
    #[track_caller]
    fn run(&mut self) -> Ran {
        let [out, err] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.stdout(out.try_clone().unwrap()).stderr(err.try_clone().unwrap());
        let mut child = self.spawn().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        let start = Instant::now();
        while child.try_wait().unwrap().is_none() {
            if start.elapsed() > TIME_LIMIT {
                child.kill().unwrap();
                panic!("{self:?} ran for over {TIME_LIMIT:?}");
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let text = |mut file: File| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        Ran { code: child.wait().unwrap().code().unwrap_or(-1), out: text(out), err: text(err) }
    }
}

impl Ran {
    /// Checks that either stream holds `words`.
    #[track_caller]
    pub fn says(self, words: &str) -> Ran {
        assert!(self.out.contains(words) || self.err.contains(words), "{words:?} is not in:\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap()
    }
}
