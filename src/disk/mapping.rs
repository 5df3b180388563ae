//! Stores into a mapped file, with SIGBUS turned into an I/O error.
//!
//! A mapping lives for one call on one thread. If a store into it faults, the handler lays
//! anonymous memory over the whole mapping, so that the rest of the stores go nowhere, and raises
//! a flag. Any other SIGBUS goes to the handler that was there before.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{Ordering, compiler_fence};

use memmap2::{Advice, MmapOptions};
use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

thread_local! {
    // Constant and without destructors, so a signal handler may touch them.
    static GUARDED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static FAULTED: Cell<bool> = const { Cell::new(false) };
}

static EARLIER: OnceLock<nix::Result<SigAction>> = OnceLock::new();

/// Maps `len` bytes of `file`, which must exist, and lets `fill` write all of them.
pub fn fill(file: &File, offset: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> io::Result<()> {
    install()?;
    let map = MmapOptions::new().offset(offset).len(len).map_raw(file)?;
    match map.advise(Advice::PopulateWrite) {
        Err(error) if error.raw_os_error() == Some(libc::EFAULT) => return Err(faulted()),
        // Kernels before 5.14 lack this advice, and then the stores fault the pages in.
        _ => {}
    }
    // A page may be larger than a block, and the mapping starts at a page boundary.
    let page = rustix::param::page_size();
    let start = map.as_mut_ptr() as usize;
    FAULTED.set(false);
    GUARDED.set((start - start % page, start + len));
    compiler_fence(Ordering::SeqCst);
    // SAFETY: the mapping is `len` writable bytes that outlive the slice, and this process makes
    // no other reference to them. If another process changes the file, `fill` sees other bytes,
    // which it uses only as data; if the pages vanish, the handler replaces them.
    fill(unsafe { std::slice::from_raw_parts_mut(map.as_mut_ptr(), len) });
    compiler_fence(Ordering::SeqCst);
    GUARDED.set((0, 0));
    if FAULTED.get() { Err(faulted()) } else { Ok(()) }
}

fn faulted() -> io::Error {
    io::Error::other("a store into a mapped shard failed (SIGBUS)")
}

fn install() -> io::Result<()> {
    let installed = EARLIER.get_or_init(|| {
        let action = SigAction::new(SigHandler::SigAction(on_sigbus), SaFlags::SA_ONSTACK, SigSet::empty());
        // SAFETY: the handler uses only constant thread-locals, a set `OnceLock` and system calls.
        unsafe { sigaction(Signal::SIGBUS, &action) }
    });
    installed.map(drop).map_err(io::Error::from)
}

extern "C" fn on_sigbus(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t` to a handler installed with `SA_SIGINFO`.
    let address = unsafe { (*info).si_addr() } as usize;
    let (start, end) = GUARDED.get();
    if (start..end).contains(&address) {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the range is this thread's own live mapping, which stays mapped and writable.
        let covered = unsafe { libc::mmap(start as *mut c_void, end - start, protection, flags, -1, 0) };
        if covered != libc::MAP_FAILED {
            FAULTED.set(true);
            return;
        }
    }
    match EARLIER.get().and_then(|earlier| earlier.as_ref().ok()).map(SigAction::handler) {
        Some(SigHandler::SigAction(handler)) => handler(signal, info, context),
        // SAFETY: restoring the default action is always sound. The fault then repeats and ends
        // the process, as it would have without us.
        _ => unsafe {
            libc::signal(libc::SIGBUS, libc::SIG_DFL);
        },
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    #[test]
    fn a_file_cut_short_under_its_mapping_gives_an_error_and_no_crash() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 20).unwrap();
        let cut = super::fill(&file, 0, 1 << 20, &mut |bytes| {
            file.set_len(0).unwrap();
            bytes.fill(1);
        });
        assert!(cut.unwrap_err().to_string().contains("SIGBUS"));
        assert!(super::fill(&file, 0, 4096, &mut |bytes| bytes.fill(1)).is_err());

        file.set_len(8192).unwrap();
        super::fill(&file, 4096, 4096, &mut |bytes| bytes.fill(7)).unwrap();
        let mut edge = [9; 2];
        file.read_exact_at(&mut edge, 4095).unwrap();
        assert_eq!(edge, [0, 7]);
    }
}
