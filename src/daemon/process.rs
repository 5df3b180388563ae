//! The daemon as a process: going into the background, and the limits it runs under.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// Tells the process that `launch` started it.
pub const LAUNCHED: &str = "BLRCFS_LAUNCHED";
const FROM_TERMINAL: &str = "terminal";
const READY: &[u8] = b"ready";

pub fn was_launched() -> bool {
    std::env::var_os(LAUNCHED).is_some()
}

pub fn was_launched_from_terminal() -> bool {
    std::env::var_os(LAUNCHED).is_some_and(|how| how == FROM_TERMINAL)
}

/// Runs this same command again as the daemon, and relays what it says until it is ready or has
/// given up. Gives the exit code of one that gave up.
pub fn launch() -> Result<Option<i32>> {
    let mut words = std::env::args_os();
    let mut daemon = Command::new(std::env::current_exe()?)
        .arg0(words.next().unwrap_or_default())
        .args(words)
        .env(LAUNCHED, if io::stdin().is_terminal() { FROM_TERMINAL } else { "1" })
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot start the daemon")?;
    let mut said = Vec::new();
    if let (Some(mut out), Some(mut err)) = (daemon.stdout.take(), daemon.stderr.take()) {
        // Our own standard error may be closed, which is no reason to fail the mount.
        let _ = io::copy(&mut err, &mut io::stderr());
        out.read_to_end(&mut said)?;
    }
    if said == READY {
        return Ok(None);
    }
    let status = daemon.wait()?;
    match status.code() {
        Some(code) => Ok(Some(code)),
        None => bail!("the daemon died while mounting ({status})"),
    }
}

/// Lets `launch` return. Standard error then leads to `log`, or nowhere.
pub fn release_launcher(log: Option<&File>) -> Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    // The launcher may have been interrupted. The mount stands all the same.
    let _ = io::stdout().write_all(READY);
    let _ = io::stdout().flush();
    nix::unistd::dup2_stdout(&null)?;
    nix::unistd::dup2_stderr(log.unwrap_or(&null))?;
    Ok(())
}

/// Call this before starting any thread, since threads inherit the flusher flag.
pub fn prepare() {
    super::allocator::limit_arenas();
    // Otherwise memory reclaim inside the daemon can wait for writes that only it can finish.
    if let Err(error) = rustix::process::configure_io_flusher_behavior(true) {
        log::debug!("not an I/O flusher, which needs CAP_SYS_RESOURCE: {error}");
    }
    let raised =
        getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        log::warn!("cannot raise the limit on open files: {error}");
    }
    // A thread that died alone would leave the mount hanging, or acting on half-changed state.
    // The disks are safe against a crash at any moment.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if crate::error::is_contained() {
            return log::error!("the catalog is damaged: {panic}");
        }
        report(panic);
        log::error!("stopping because of a bug: {panic}");
        std::process::abort();
    }));
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn(work).map(drop)
}

/// Waits for a child that leads a process group. Once `limit` has passed, kills the group and gives `None`.
pub fn wait_or_kill(mut child: Child, limit: Duration) -> io::Result<Option<ExitStatus>> {
    let start = Instant::now();
    while start.elapsed() < limit {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL)?;
    child.wait().map(|_| None)
}

/// Gives `None` if `work` outlasts `limit`, and leaves it running.
pub fn within<T: Send + 'static>(limit: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (done, outcome) = crossbeam::channel::bounded(1);
    spawn("bounded", move || drop(done.send(work()))).ok()?;
    outcome.recv_timeout(limit).ok()
}
