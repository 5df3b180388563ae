//! What the kernel's NFS server promises its clients on our behalf, and does not ask us for.
//!
//! It says that a change to names or attributes is durable when it answers, and sends no `fsync`. And its clients
//! keep what they have written until a commit answers with the same *write verifier* as the write did. The server
//! changes that when it restarts itself, but knows nothing of a daemon that has died and come back.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::Mutex;

/// No thread's id is given to another so soon.
const THREADS_KNOWN_FOR: Duration = Duration::from_secs(1);
/// By then the thread that was refused first has changed the verifier.
const REFUSING_FOR: Duration = Duration::from_secs(1);

pub struct NfsServer {
    /// The threads that have been looked up since that time, and whether each is the server's.
    threads: Mutex<(Instant, HashMap<u32, bool>)>,
    first_refusal: OnceLock<Instant>,
}

impl NfsServer {
    pub fn new() -> NfsServer {
        NfsServer { threads: Mutex::new((Instant::now(), HashMap::new())), first_refusal: OnceLock::new() }
    }

    pub fn has_thread(&self, pid: u32) -> bool {
        let mut threads = self.threads.lock();
        if threads.0.elapsed() > THREADS_KNOWN_FOR {
            *threads = (Instant::now(), HashMap::new());
        }
        *threads.1.entry(pid).or_insert_with(|| is_servers(pid))
    }

    /// Refuses the server's first flushes of this mount. On `ETIMEDOUT` it changes its verifier and tells the
    /// client to try again, which then sends whatever an earlier daemon may have lost.
    pub fn admit_flush(&self, pid: u32) -> Result<(), Errno> {
        let is_over = |first: &Instant| first.elapsed() > REFUSING_FOR;
        if self.first_refusal.get().is_some_and(is_over) || !self.has_thread(pid) {
            return Ok(());
        }
        self.first_refusal.get_or_init(Instant::now);
        Err(Errno::ETIMEDOUT)
    }
}

/// Any program can take the name, but only a kernel thread has no memory.
fn is_servers(pid: u32) -> bool {
    let starts_with =
        |file, text: &[u8]| std::fs::read(format!("/proc/{pid}/{file}")).is_ok_and(|bytes| bytes.starts_with(text));
    starts_with("comm", b"nfsd\n") && starts_with("statm", b"0 ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_cannot_pass_for_the_server() {
        let ask = || NfsServer::new().admit_flush(nix::unistd::gettid().as_raw() as u32);
        assert_eq!(std::thread::Builder::new().name("nfsd".into()).spawn(ask).unwrap().join().unwrap(), Ok(()));
    }

    #[test]
    fn only_the_servers_first_flushes_are_refused() {
        let mut server = NfsServer::new();
        *server.threads.lock() = (Instant::now() + Duration::from_secs(3600), [(7, true), (8, false)].into());
        assert_eq!([8, 7, 8].map(|pid| server.admit_flush(pid)), [Ok(()), Err(Errno::ETIMEDOUT), Ok(())]);
        server.first_refusal = (server.first_refusal.take().unwrap() - 2 * REFUSING_FOR).into();
        assert_eq!(server.admit_flush(7), Ok(()));
    }
}
