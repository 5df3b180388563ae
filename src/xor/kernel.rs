//! The XOR loops, compiled once for each instruction set.
//!
//! A `Kernel` exists only for instructions that this processor has. Its methods check every
//! length before taking a pointer, so they are safe to call.
#![allow(unsafe_code)]

use std::sync::LazyLock;

use smallvec::SmallVec;

use super::quad::Quad;
use crate::code::{Plan, Step};

/// A plan runs over this much of each column at a time, so later steps find their sources cached
/// and memory sees every column advance together.
const TILE_BYTES: usize = 512;
/// Longer columns are written past the cache, which saves reading their old contents. A stripe of
/// them would not stay in one core's cache anyway.
pub(super) const STREAM_BYTES_MIN: usize = 256 << 10;
/// Stores that bypass the cache must fill whole lines.
const LINE_BYTES: usize = 64;

/// One step, with its columns looked up.
struct Job<'a> {
    target: *mut u8,
    sources: &'a [*const u8],
    /// Whether to bypass the cache. If so, the target is aligned to a line.
    stream: bool,
}

/// Runs the jobs in order over `len` bytes.
type Loop = unsafe fn(jobs: &[Job], len: usize);
/// Sets each target to the XOR of all sources but the one of its own index.
type QuadLoop = unsafe fn(targets: [*mut u8; 4], sources: [*mut u8; 4], len: usize);

#[derive(Clone, Copy)]
pub struct Kernel {
    pub name: &'static str,
    xor: Loop,
    quad: QuadLoop,
}

impl Kernel {
    /// The kernels that this processor can run, slowest first.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = vec![Kernel { name: "portable", xor: run_jobs::<u64>, quad: run_quad::<u64> }];
        #[cfg(target_arch = "x86_64")]
        {
            if is_x86_feature_detected!("avx2") {
                kernels.push(x86::avx2::KERNEL);
            }
            if is_x86_feature_detected!("avx512f") {
                kernels.push(x86::avx512::KERNEL);
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            kernels.push(arm::neon::KERNEL);
        }
        kernels
    }

    pub fn best() -> Kernel {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available().pop().expect("the portable kernel"));
        *BEST
    }

    pub fn combine(self, target: &mut [u8], sources: &[&[u8]]) {
        let len = target.len();
        assert!(sources.iter().all(|source| source.len() == len), "unequal columns");
        let sources: SmallVec<[_; 32]> = sources.iter().map(|source| source.as_ptr()).collect();
        let target = target.as_mut_ptr();
        let job = Job { target, sources: &sources, stream: worth_streaming(target, len) };
        // SAFETY: the lengths are equal, and the borrows keep the target apart from the sources.
        unsafe { (self.xor)(&[job], len) }
    }

    pub fn run(self, plan: &Plan, columns: &mut [&mut [u8]]) {
        let Some(first) = plan.steps.first() else {
            return;
        };
        let len = columns[first.target].len();
        let columns: SmallVec<[_; 16]> = columns.iter_mut().map(|c| (c.as_mut_ptr(), c.len())).collect();
        let checked = |column: usize| {
            assert_eq!(columns[column].1, len, "unequal columns");
            columns[column].0
        };
        if let Some(quad) = Quad::of(plan).filter(|_| len.is_multiple_of(LINE_BYTES)) {
            // SAFETY: the eight columns differ, and each is `len` bytes borrowed exclusively.
            return unsafe { (self.quad)(quad.targets.map(checked), quad.sources.map(checked), len) };
        }
        let mut pointers = SmallVec::<[*const u8; 32]>::new();
        let (mut read, mut written, mut rewritten) = (0u64, 0u64, 0u64);
        for step in &plan.steps {
            assert!(step.target < 64 && step.sources >> step.target & 1 == 0, "a step reads its target");
            let mut sources = step.sources;
            while sources != 0 {
                pointers.push(checked(sources.trailing_zeros() as usize));
                sources &= sources - 1;
            }
            read |= step.sources;
            rewritten |= written & 1 << step.target;
            written |= 1 << step.target;
        }
        let mut pointers = &pointers[..];
        let job = |step: &Step| {
            let (sources, rest) = pointers.split_at(step.sources.count_ones() as usize);
            pointers = rest;
            let target = checked(step.target);
            // A streamed column must not be touched again before the fence that ends the run.
            let is_final = (read | rewritten) >> step.target & 1 == 0;
            Job { target, sources, stream: is_final && worth_streaming(target, len) }
        };
        let jobs: SmallVec<[Job; 8]> = plan.steps.iter().map(job).collect();
        // SAFETY: each pointer is to `len` bytes that are borrowed exclusively.
        unsafe { (self.xor)(&jobs, len) }
    }
}

fn worth_streaming(target: *mut u8, len: usize) -> bool {
    len >= STREAM_BYTES_MIN && target.addr().is_multiple_of(LINE_BYTES)
}

/// A register's worth of bytes. Every bit pattern must be a valid value.
///
/// Each method needs the processor to have the lane's instructions.
trait Lane: Copy {
    unsafe fn xor(self, other: Self) -> Self;

    /// Stores past the cache, where that is possible. `target` must be valid and aligned.
    #[inline(always)]
    unsafe fn stream(self, target: *mut Self) {
        // SAFETY: the caller vouches for the pointer.
        unsafe { target.write(self) }
    }

    /// Makes streamed stores visible like ordinary ones.
    #[inline(always)]
    unsafe fn fence() {}
}

impl Lane for u8 {
    unsafe fn xor(self, other: u8) -> u8 {
        self ^ other
    }
}

impl Lane for u64 {
    unsafe fn xor(self, other: u64) -> u64 {
        self ^ other
    }
}

/// # Safety
/// Every pointer must be valid for `len` bytes, no other job may use a streamed target, and the
/// processor must have the instructions of `L`.
#[inline(always)]
unsafe fn run_jobs<L: Lane>(jobs: &[Job], len: usize) {
    let tile = if jobs.len() > 1 { TILE_BYTES } else { len };
    let blocks_end = len - len % size_of::<[L; 4]>();
    let mut start = 0;
    // SAFETY: the caller's promises, passed on for ranges within `len`. Tiles start on whole
    // lines, so a streamed target stays aligned.
    unsafe {
        while start < blocks_end {
            let end = blocks_end.min(start + tile);
            for job in jobs {
                // A known count of sources keeps their pointers in registers.
                match *job.sources {
                    [a, b] => xor_tile::<L>(job, &[a, b], start, end),
                    [a, b, c] => xor_tile::<L>(job, &[a, b, c], start, end),
                    _ => xor_tile::<L>(job, job.sources, start, end),
                }
            }
            start = end;
        }
        if jobs.iter().any(|job| job.stream) {
            L::fence();
        }
        if blocks_end < len {
            let words_end = len - len % size_of::<u64>();
            for job in jobs {
                xor_blocks::<u64, 1, false>(job.target, job.sources, blocks_end, words_end);
                xor_blocks::<u8, 1, false>(job.target, job.sources, words_end, len);
            }
        }
    }
}

/// # Safety
/// As for `run_jobs`, with `start..end` whole blocks of four lanes.
#[inline(always)]
unsafe fn xor_tile<L: Lane>(job: &Job, sources: &[*const u8], start: usize, end: usize) {
    // SAFETY: the caller's promises, passed on.
    unsafe {
        if job.stream {
            xor_blocks::<L, 2, true>(job.target, sources, start, end);
        } else {
            xor_blocks::<L, 4, false>(job.target, sources, start, end);
        }
    }
}

/// XORs `sources` into `target` over `start..end`, which must be whole blocks of `N` lanes.
///
/// # Safety
/// As for `run_jobs`.
#[inline(always)]
unsafe fn xor_blocks<L: Lane, const N: usize, const STREAM: bool>(
    target: *mut u8,
    sources: &[*const u8],
    start: usize,
    end: usize,
) {
    let mut at = start;
    while at < end {
        // SAFETY: the block ends by `end`, only streaming assumes alignment, and zero is a lane.
        unsafe {
            let mut sum: [L; N] = std::mem::zeroed();
            for source in sources {
                for (index, lane) in sum.iter_mut().enumerate() {
                    *lane = lane.xor(source.add(at).cast::<L>().add(index).read_unaligned());
                }
            }
            for (index, lane) in sum.into_iter().enumerate() {
                let target = target.add(at).cast::<L>().add(index);
                if STREAM { lane.stream(target) } else { target.write_unaligned(lane) }
            }
        }
        at += size_of::<[L; N]>();
    }
}

/// # Safety
/// The pointers must be to eight separate runs of `len` bytes, which is whole lines, and
/// the processor must have the instructions of `L`.
#[inline(always)]
unsafe fn run_quad<L: Lane>(targets: [*mut u8; 4], sources: [*mut u8; 4], len: usize) {
    let stream = targets.iter().all(|&target| worth_streaming(target, len));
    // A whole line is written at once, since a streamed one that is left half done costs double.
    let lanes = LINE_BYTES / size_of::<L>();
    // SAFETY: each line ends by `len`, only streaming assumes alignment, and zero is a lane.
    unsafe {
        for at in (0..len).step_by(LINE_BYTES) {
            let mut lines: [[L; 8]; 4] = std::mem::zeroed();
            let mut sum: [L; 8] = std::mem::zeroed();
            for (line, source) in lines.iter_mut().zip(sources) {
                for lane in 0..lanes {
                    line[lane] = source.add(at).cast::<L>().add(lane).read_unaligned();
                    sum[lane] = sum[lane].xor(line[lane]);
                }
            }
            for (line, target) in lines.iter().zip(targets) {
                for lane in 0..lanes {
                    let (rest, target) = (sum[lane].xor(line[lane]), target.add(at).cast::<L>().add(lane));
                    if stream { rest.stream(target) } else { target.write_unaligned(rest) }
                }
            }
        }
        if stream {
            L::fence();
        }
    }
}

macro_rules! kernel {
    ($name:ident, $feature:literal, $lane:ty, $xor:path $(, $stream:path, $fence:path)?) => {
        impl Lane for $lane {
            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $xor(self, other) }
            }
            $(
            #[inline(always)]
            unsafe fn stream(self, target: *mut Self) {
                // SAFETY: the caller vouches for the instruction and the pointer.
                unsafe { $stream(target, self) }
            }

            #[inline(always)]
            unsafe fn fence() {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $fence() }
            }
            )?
        }

        pub(super) mod $name {
            use super::*;

            pub const KERNEL: Kernel = Kernel { name: stringify!($name), xor, quad };

            /// # Safety
            /// As for `run_jobs`.
            #[target_feature(enable = $feature)]
            unsafe fn xor(jobs: &[Job], len: usize) {
                // SAFETY: the caller's promises, passed on.
                unsafe { run_jobs::<$lane>(jobs, len) }
            }

            /// # Safety
            /// As for `run_quad`.
            #[target_feature(enable = $feature)]
            unsafe fn quad(targets: [*mut u8; 4], sources: [*mut u8; 4], len: usize) {
                // SAFETY: the caller's promises, passed on.
                unsafe { run_quad::<$lane>(targets, sources, len) }
            }
        }
    };
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{Job, Kernel, Lane, run_jobs, run_quad};
    use std::arch::x86_64::*;

    kernel!(avx2, "avx2", __m256i, _mm256_xor_si256, _mm256_stream_si256, _mm_sfence);
    kernel!(avx512, "avx512f", __m512i, _mm512_xor_si512, _mm512_stream_si512, _mm_sfence);
}

#[cfg(target_arch = "aarch64")]
mod arm {
    use super::{Job, Kernel, Lane, run_jobs, run_quad};
    use std::arch::aarch64::*;

    kernel!(neon, "neon", uint8x16_t, veorq_u8);
}
