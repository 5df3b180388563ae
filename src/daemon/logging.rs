//! Logs: one line each, with a priority where journald or syslog reads them. A repeated warning or
//! error is said once, and then counted.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use env_logger::fmt::Formatter;
use log::{Level, Record};
use parking_lot::Mutex;

use crate::text::escape_path;

/// How often the count of a repeating line is given.
const COUNT_EVERY: Duration = Duration::from_secs(300);
/// Lines being counted at once. Further ones are logged as they come.
const LINES_MAX: usize = 1024;
/// The target of the lines that give counts, which are not counted themselves. All others have a module's path.
const COUNTS: &str = "blrcfs";

static REPEATS: Mutex<Repeats> = Mutex::new(Repeats(BTreeMap::new()));
static STYLE: Mutex<Style> = Mutex::new(Style::Plain);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Plain,
    Dated,
    Journal,
    /// Goes to `/dev/log`. The others go to standard error.
    Syslog,
}

/// `RUST_LOG` overrides `filter`.
pub fn start(filter: &str) {
    if stderr_is_the_journal() {
        set_style(Style::Journal);
    }
    let environment = env_logger::Env::new().default_filter_or(filter);
    // A second start keeps the first logger.
    let _ = env_logger::Builder::from_env(environment).format(write_line).try_init();
}

fn write_line(out: &mut Formatter, record: &Record) -> io::Result<()> {
    let (level, text) = (record.level(), record.args().to_string().replace(char::is_control, " "));
    if level <= Level::Warn && record.target() != COUNTS && !REPEATS.lock().is_news(level, text.clone()) {
        return Ok(());
    }
    let (priority, word) = match level {
        Level::Error => (3, "error: "),
        Level::Warn => (4, "warning: "),
        Level::Info => (6, ""),
        Level::Debug | Level::Trace => (7, "debug: "),
    };
    match style() {
        Style::Plain => writeln!(out, "blrcfs: {word}{text}"),
        Style::Dated => writeln!(out, "{} {word}{text}", out.timestamp()),
        Style::Journal => writeln!(out, "<{priority}>{text}"),
        Style::Syslog => {
            // 24 is the "daemon" facility.
            let line = format!("<{}>blrcfs[{}]: {text}", 24 + priority, std::process::id());
            // A stuck syslog must not hold up the filesystem.
            let socket = UnixDatagram::unbound()?;
            socket.set_nonblocking(true)?;
            socket.send_to(line.as_bytes(), "/dev/log").map(drop)
        }
    }
}

pub fn open(path: &Path) -> Result<File> {
    let file = File::options().append(true).create(true).open(path);
    file.with_context(|| format!("cannot write the log {}", escape_path(path)))
}

pub fn style() -> Style {
    *STYLE.lock()
}

pub fn set_style(style: Style) {
    *STYLE.lock() = style;
}

/// Gives the counts that are due. Call it now and then.
pub fn tick() {
    give_counts(COUNT_EVERY);
}

/// Gives every count. Call it before the process ends.
pub fn flush() {
    give_counts(Duration::ZERO);
}

fn give_counts(age: Duration) {
    let due = REPEATS.lock().take_counts(Instant::now(), age);
    for (level, text) in due {
        log::log!(target: COUNTS, level, "{text}");
    }
}

fn stderr_is_the_journal() -> bool {
    nix::sys::stat::fstat(io::stderr()).is_ok_and(|stat| {
        let identity = format!("{}:{}", stat.st_dev, stat.st_ino);
        std::env::var("JOURNAL_STREAM") == Ok(identity)
    })
}

/// When each line was last said, and how often it has come since.
#[derive(Default)]
struct Repeats(BTreeMap<(Level, String), (Instant, u64)>);

impl Repeats {
    fn is_news(&mut self, level: Level, text: String) -> bool {
        let line = (level, text);
        if let Some((_, count)) = self.0.get_mut(&line) {
            *count += 1;
            return false;
        }
        if self.0.len() < LINES_MAX {
            self.0.insert(line, (Instant::now(), 0));
        }
        true
    }

    /// Also forgets the lines that have stopped coming.
    fn take_counts(&mut self, now: Instant, age: Duration) -> Vec<(Level, String)> {
        let mut due = Vec::new();
        self.0.retain(|(level, text), (said, count)| {
            if now.duration_since(*said) < age {
                return true;
            }
            if *count > 0 {
                due.push((*level, format!("{text} (and {count} more like this)")));
            }
            *said = now;
            std::mem::take(count) > 0
        });
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_error_is_said_once_and_then_counted() {
        let mut repeats = Repeats::default();
        let news = ["a", "a", "b", "a"].map(|text| repeats.is_news(Level::Error, text.into()));
        assert_eq!(news, [true, false, true, false]);
        assert_eq!(repeats.take_counts(Instant::now(), COUNT_EVERY), []);
        assert_eq!(
            repeats.take_counts(Instant::now() + COUNT_EVERY, COUNT_EVERY),
            [(Level::Error, "a (and 2 more like this)".to_owned())]
        );
        assert!(!repeats.is_news(Level::Error, "a".into()));
        assert!(repeats.is_news(Level::Error, "b".into()));
    }
}
