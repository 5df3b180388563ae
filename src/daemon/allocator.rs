//! Keeps the C library from holding on to memory that the daemon has freed.
//!
//! glibc gives each thread one of many arenas, and what is freed in one is of no use to the others. With a hundred
//! threads, they came to twice what was in use. Other C libraries have no arenas.

#![allow(unsafe_code)]

/// Call this before starting any thread.
pub fn limit_arenas() {
    #[cfg(target_env = "gnu")]
    {
        use nix::libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
        // Left alone, the thresholds rise to the largest block ever freed, and twice that.
        for (parameter, value) in [(M_ARENA_MAX, 2), (M_MMAP_THRESHOLD, 2 << 20), (M_TRIM_THRESHOLD, 4 << 20)] {
            // SAFETY: it takes only integers, and no other thread is allocating.
            unsafe { mallopt(parameter, value) };
        }
    }
}
