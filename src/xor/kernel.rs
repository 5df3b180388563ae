//! One XOR loop, compiled once for each instruction set.
//!
//! A `Kernel` exists only for instructions that this processor has. Its methods check every
//! length before taking a pointer, so they are safe to call.
#![allow(unsafe_code)]

use std::sync::LazyLock;

use crate::code::Plan;

/// A plan runs over this much of each column at a time, so later steps find their sources cached.
const TILE_BYTES: usize = 2048;

type Loop = unsafe fn(target: *mut u8, sources: &[*const u8], start: usize, end: usize);

#[derive(Clone, Copy)]
pub struct Kernel {
    pub name: &'static str,
    xor: Loop,
}

impl Kernel {
    /// The kernels that this processor can run, slowest first.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = vec![Kernel {
            name: "portable",
            xor: xor_range::<u64>,
        }];
        #[cfg(target_arch = "x86_64")]
        {
            if is_x86_feature_detected!("avx2") {
                kernels.push(Kernel {
                    name: "avx2",
                    xor: x86::avx2,
                });
            }
            if is_x86_feature_detected!("avx512f") {
                kernels.push(Kernel {
                    name: "avx512",
                    xor: x86::avx512,
                });
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            kernels.push(Kernel {
                name: "neon",
                xor: arm::neon,
            });
        }
        kernels
    }

    pub fn best() -> Kernel {
        static BEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::available().pop().expect("the portable kernel"));
        *BEST
    }

    pub fn combine(self, target: &mut [u8], sources: &[&[u8]]) {
        assert!(
            sources.iter().all(|source| source.len() == target.len()),
            "unequal columns"
        );
        let sources: Vec<*const u8> = sources.iter().map(|source| source.as_ptr()).collect();
        // SAFETY: the lengths are equal, and the borrows keep the target apart from the sources.
        unsafe { (self.xor)(target.as_mut_ptr(), &sources, 0, target.len()) }
    }

    pub fn run(self, plan: &Plan, columns: &mut [&mut [u8]]) {
        let Some(first) = plan.steps.first() else {
            return;
        };
        let len = columns[first.target].len();
        let columns: Vec<_> = columns
            .iter_mut()
            .map(|c| (c.as_mut_ptr(), c.len()))
            .collect();
        let checked = |column: usize| {
            assert_eq!(columns[column].1, len, "unequal columns");
            columns[column].0
        };
        let mut steps = Vec::with_capacity(plan.steps.len());
        for step in &plan.steps {
            let sources = (0..64).filter(|column| step.sources >> column & 1 == 1);
            assert!(
                sources.clone().all(|column| column != step.target),
                "a step reads its target"
            );
            let sources: Vec<_> = sources.map(|column| checked(column).cast_const()).collect();
            steps.push((checked(step.target), sources));
        }
        for start in (0..len).step_by(TILE_BYTES) {
            for (target, sources) in &steps {
                // SAFETY: each pointer is to `len` bytes that are borrowed exclusively.
                unsafe { (self.xor)(*target, sources, start, len.min(start + TILE_BYTES)) }
            }
        }
    }
}

/// A register's worth of bytes. Every bit pattern must be a valid value.
trait Lane: Copy {
    /// # Safety
    /// The processor must have the lane's instructions.
    unsafe fn xor(self, other: Self) -> Self;
}

macro_rules! lane {
    ($type:ty, $xor:path) => {
        impl Lane for $type {
            #[inline(always)]
            #[allow(unused_unsafe)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $xor(self, other) }
            }
        }
    };
}

lane!(u8, std::ops::BitXor::bitxor);
lane!(u64, std::ops::BitXor::bitxor);

/// Sets bytes `start..end` of `target` to the XOR of those of `sources`.
///
/// # Safety
/// Every pointer must be valid up to `end`, and the processor must have the instructions of `L`.
#[inline(always)]
unsafe fn xor_range<L: Lane>(target: *mut u8, sources: &[*const u8], start: usize, end: usize) {
    // SAFETY: the caller's promises, passed on for parts of the same range.
    unsafe {
        let start = xor_blocks::<L, 4>(target, sources, start, end);
        let start = xor_blocks::<u64, 1>(target, sources, start, end);
        xor_blocks::<u8, 1>(target, sources, start, end);
    }
}

/// Does as many whole blocks of `N` lanes as fit, and returns where it stopped.
///
/// # Safety
/// As for `xor_range`.
#[inline(always)]
unsafe fn xor_blocks<L: Lane, const N: usize>(
    target: *mut u8,
    sources: &[*const u8],
    mut at: usize,
    end: usize,
) -> usize {
    while end - at >= size_of::<[L; N]>() {
        // SAFETY: the block ends by `end`, no access assumes alignment, and zero is a valid lane.
        unsafe {
            let mut sum: [L; N] = std::mem::zeroed();
            for source in sources {
                for (index, lane) in sum.iter_mut().enumerate() {
                    *lane = lane.xor(source.add(at).cast::<L>().add(index).read_unaligned());
                }
            }
            target.add(at).cast::<[L; N]>().write_unaligned(sum);
        }
        at += size_of::<[L; N]>();
    }
    at
}

macro_rules! kernel {
    ($name:ident, $feature:literal, $lane:ty, $xor:path) => {
        lane!($lane, $xor);

        /// # Safety
        /// As for `xor_range`.
        #[target_feature(enable = $feature)]
        pub unsafe fn $name(target: *mut u8, sources: &[*const u8], start: usize, end: usize) {
            // SAFETY: the caller's promises, passed on.
            unsafe { xor_range::<$lane>(target, sources, start, end) }
        }
    };
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{Lane, xor_range};
    use std::arch::x86_64::*;

    kernel!(avx2, "avx2", __m256i, _mm256_xor_si256);
    kernel!(avx512, "avx512f", __m512i, _mm512_xor_si512);
}

#[cfg(target_arch = "aarch64")]
mod arm {
    use super::{Lane, xor_range};
    use std::arch::aarch64::*;

    kernel!(neon, "neon", uint8x16_t, veorq_u8);
}
