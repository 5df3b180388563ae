//! Where a mount or a command gets its key, and keeping that out of core dumps and swap.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use rustix::mm::{MlockAllFlags, mlockall};
use rustix::thread::CapabilitySet;
use sd_notify::NotifyState;
use zeroize::Zeroizing;

use super::process;
use crate::crypto::{Key, SECRET_BYTES_MAX, Secret};
use crate::error::Error;
use crate::text::escape_path;

const TRIES: usize = 3;
const COMMAND_TIME_MAX: Duration = Duration::from_secs(120);
const EXTEND_EVERY: Duration = Duration::from_secs(10);

/// The settings that say where the key is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeySource {
    pub file: Option<PathBuf>,
    /// A program and its arguments, or nothing.
    pub command: Vec<String>,
    /// Disks that need no key are refused.
    pub is_required: bool,
}

/// Call this before a key is read. Only a process that may lock any amount locks all its memory, since allocations would
/// otherwise fail.
pub fn guard_memory() {
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    let _ = nix::sys::prctl::set_dumpable(false);
    let is_capable = rustix::thread::capabilities(None).is_ok_and(|it| it.effective.contains(CapabilitySet::IPC_LOCK));
    if (setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY).is_ok() || is_capable)
        && let Err(error) = mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)
    {
        log::debug!("only the master key is locked in memory: {error}");
    }
}

fn read(source: impl Read) -> Result<Secret> {
    // With room for a byte-order mark and a line ending, and never grown, which would leave a copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * SECRET_BYTES_MAX));
    source.take(SECRET_BYTES_MAX as u64 + 6).read_to_end(&mut bytes)?;
    let secret = Secret::from_saved(&bytes);
    ensure!(!secret.expose().is_empty(), "it is empty; a key needs at least one byte");
    ensure!(secret.expose().len() <= SECRET_BYTES_MAX, "it is too long; a key has at most {SECRET_BYTES_MAX} bytes");
    Ok(secret)
}

pub fn from_file(path: &Path) -> Result<Secret> {
    guard_memory();
    let secret = File::open(path).map_err(anyhow::Error::from).and_then(read);
    secret.with_context(|| format!("cannot take the key from {}", escape_path(path)))
}

fn from_command(words: &[String], limit: Duration) -> Result<Secret> {
    guard_memory();
    let run = || {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env_remove("NOTIFY_SOCKET").env_remove(process::LAUNCHED);
        // Only the terminal's own process group may ask there, as `gpg` does.
        if !has_terminal() {
            command.process_group(0);
        }
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
        let out = child.stdout.take().context("it has no output")?;
        let Some(secret) = process::within(limit, move || read(out)) else {
            let _ = child.kill().and_then(|()| child.wait());
            bail!("it gave none within {} seconds", limit.as_secs());
        };
        let status = child.wait()?;
        ensure!(status.success(), "it failed ({status})");
        secret
    };
    run().with_context(|| {
        format!(
            "cannot take the key from the command {:?}",
            words[if words[0] == "/bin/sh" { words.len() - 1 } else { 0 }]
                .split_whitespace()
                .next()
                .unwrap_or_default()
        )
    })
}

fn has_terminal() -> bool {
    std::io::stdin().is_terminal() || process::was_launched_from_terminal()
}

/// `instead` says what to do where nobody can be asked.
pub fn from_terminal(question: &str, instead: &str) -> Result<Secret> {
    ensure!(has_terminal(), "there is no terminal to ask for a passphrase on; {instead}");
    guard_memory();
    read(Zeroizing::new(rpassword::prompt_password(format!("{question}: "))?).as_bytes()).context("the passphrase")
}

/// Waits for as long as it takes.
fn from_systemd(question: &str) -> Result<Secret> {
    let (_waiting, ended) = crossbeam::channel::bounded::<()>(0);
    process::spawn("waiting", move || {
        let extend = NotifyState::ExtendTimeoutUsec(30 * EXTEND_EVERY.as_micros() as u32);
        let news = [NotifyState::Status("locked, and waiting for its key"), extend];
        while sd_notify::notify(&news).is_ok() && ended.recv_timeout(EXTEND_EVERY).is_err_and(|it| it.is_timeout()) {}
    })?;
    let words = ["systemd-ask-password", "--timeout=0", "--icon=drive-harddisk", "--", &format!("{question}:")];
    from_command(&words.map(String::from), Duration::MAX)
}

impl KeySource {
    pub fn of_file(file: Option<PathBuf>) -> KeySource {
        KeySource { file, ..KeySource::default() }
    }

    /// The key that is at hand without asking. `name` is that of the config file.
    pub fn given(&self, name: Option<&str>) -> Result<Option<Key>> {
        let credential = std::env::var_os("CREDENTIALS_DIRECTORY").zip(name);
        let credential = credential.map(|(folder, name)| Path::new(&folder).join(format!("blrcfs.{name}")));
        let secret = match self.file.clone().or(credential.filter(|file| self.command.is_empty() && file.exists())) {
            Some(file) => from_file(&file)?,
            None if self.command.is_empty() => return Ok(None),
            None => from_command(&self.command, COMMAND_TIME_MAX)?,
        };
        Ok(Some(Key::new(secret)))
    }

    /// Runs `open` with the key, and asks for one if it turns out to be needed. `what` is the volume, as a question names it.
    pub fn unlock<T>(
        &self,
        name: Option<&str>,
        what: &str,
        open: impl Fn(Option<Key>) -> Result<T, Error>,
    ) -> Result<T> {
        match self.given(name)? {
            Some(key) => return Ok(open(Some(key))?),
            None if self.is_required => {}
            None => match open(None) {
                Err(Error::Locked) => {}
                outcome => return Ok(outcome?),
            },
        }
        let is_service = std::env::var_os("NOTIFY_SOCKET").is_some();
        ensure!(is_service || has_terminal(), Error::Locked);
        let mut question = format!("Passphrase for {what}");
        for _ in 1..if is_service { usize::MAX } else { TRIES } {
            let secret = if is_service { from_systemd(&question) } else { from_terminal(&question, "") }?;
            match open(Some(Key::new(secret))) {
                Err(Error::WrongKey) => question = format!("That does not open it. Passphrase for {what}"),
                outcome => return Ok(outcome?),
            }
        }
        Ok(open(Some(Key::new(from_terminal(&question, "")?)))?)
    }
}
