//! The XOR loops, compiled once for each instruction set.
//!
//! A `Kernel` exists only for instructions that this processor has. Its methods check every
//! length before taking a pointer, so they are safe to call.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::LazyLock;

use smallvec::SmallVec;

use super::quad;
use crate::code::Schedule;

/// Where each row stands alone, a schedule runs over this much of each column at a time, so later steps
/// find their inputs cached and memory sees every column advance together.
const TILE_BYTES: usize = 512;
/// A band has more blocks than the processor can follow at once, so there each step takes a whole page.
const BAND_TILE_BYTES: usize = 4096;
/// Longer columns are written past the cache, which saves reading their old contents. A stripe of
/// them would not stay in one core's cache anyway.
pub(super) const STREAM_BYTES_MIN: usize = 256 << 10;
/// Stores that bypass the cache must fill whole lines.
const LINE_BYTES: usize = 64;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; LINE_BYTES]);

/// One step, with its slots looked up. Pointers into columns are to the first band, and advance from
/// tile to tile. Those to terms stay.
struct BoundStep<'a> {
    target: *mut u8,
    is_term: bool,
    /// Whether to bypass the cache. If so, the target is aligned to a line.
    stream: bool,
    columns: &'a [*const u8],
    terms: &'a [*const u8],
}

/// How the steps advance: a tile at a time, through the first block of each band in turn.
#[derive(Clone, Copy)]
struct Shape {
    len: usize,
    band_bytes: usize,
    block_bytes: usize,
    /// A multiple of [`TILE_BYTES`], or the whole block.
    tile_bytes: usize,
}

type Loop = unsafe fn(steps: &[BoundStep], shape: Shape);
/// Sets each target to the XOR of all sources but the one of its own index.
type QuadLoop = unsafe fn(targets: [*mut u8; 4], sources: [*const u8; 4], len: usize);

#[derive(Clone, Copy)]
pub struct Kernel {
    pub name: &'static str,
    xor: Loop,
    quad: QuadLoop,
}

impl Kernel {
    /// The kernels that this processor can run, slowest first.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = vec![Kernel { name: "portable", xor: run_steps::<u64>, quad: run_quad::<u64> }];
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

    /// As [`super::run`].
    pub fn run(self, schedule: &Schedule, block_bytes: usize, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        assert_eq!((sources.len(), targets.len()), (schedule.sources, schedule.targets), "the wrong columns");
        let Some(len) = targets.first().map(|target| target.len()).filter(|&len| len > 0) else { return };
        let mut lengths = sources.iter().map(|source| source.len()).chain(targets.iter().map(|target| target.len()));
        assert!(lengths.all(|other| other == len), "unequal columns");
        let (block_bytes, tile_bytes) = match (schedule.w, &schedule.steps[..]) {
            (1, [_]) => (len, len),
            (1, _) => (len, TILE_BYTES.min(len)),
            _ => (block_bytes, BAND_TILE_BYTES.min(block_bytes)),
        };
        let shape = Shape { len, band_bytes: block_bytes.saturating_mul(schedule.w), block_bytes, tile_bytes };
        assert!(len.is_multiple_of(shape.band_bytes), "a column ends within a band");

        if let Some(left_out) = quad::left_out(schedule).filter(|_| len.is_multiple_of(LINE_BYTES)) {
            let targets = std::array::from_fn(|target| targets[target].as_mut_ptr());
            // SAFETY: each pointer is to `len` bytes, and the targets are borrowed exclusively.
            return unsafe { (self.quad)(targets, left_out.map(|source| sources[source].as_ptr()), len) };
        }
        let lines = tile_bytes.div_ceil(LINE_BYTES);
        let mut terms = vec![Line([0; LINE_BYTES]); schedule.terms * lines];
        let mut slots = SmallVec::<[*mut u8; 32]>::new();
        let mut add_blocks =
            |column: *mut u8| (0..schedule.w).for_each(|row| slots.push(column.wrapping_add(row * block_bytes)));
        sources.iter().for_each(|source| add_blocks(source.as_ptr().cast_mut()));
        targets.iter_mut().for_each(|target| add_blocks(target.as_mut_ptr()));
        terms.chunks_mut(lines).for_each(|term| slots.push(term.as_mut_ptr().cast()));
        let (mut pointers, mut steps) = (SmallVec::new(), SmallVec::new());
        look_up(schedule, &slots, shape, &mut pointers, &mut steps);
        // SAFETY: each block lies within its column in every band and each term has a whole tile. Only
        // targets and terms are set, and those are borrowed exclusively.
        unsafe { (self.xor)(&steps, shape) }
    }
}

/// Binds each step, given where each slot is. They keep their lists in `pointers`.
fn look_up<'a>(
    schedule: &Schedule,
    slots: &[*mut u8],
    shape: Shape,
    pointers: &'a mut SmallVec<[*const u8; 32]>,
    steps: &mut SmallVec<[BoundStep<'a>; 8]>,
) {
    let (first_term, mut touches) = (schedule.first_term(), SmallVec::<[u8; 64]>::from_elem(0, slots.len()));
    for step in &schedule.steps {
        assert!(step.slot >= schedule.first_target(), "a step sets a source");
        touches[step.slot] = touches[step.slot].saturating_add(1);
        for is_term in [false, true] {
            for &input in step.inputs.iter().filter(|&&input| (input >= first_term) == is_term) {
                assert!(input != step.slot, "a step reads what it sets");
                touches[input] = touches[input].saturating_add(1);
                pointers.push(slots[input]);
            }
        }
    }
    let is_aligned = schedule.w == 1 || shape.block_bytes.is_multiple_of(LINE_BYTES);
    let mut rest = &pointers[..];
    for step in &schedule.steps {
        let inputs;
        (inputs, rest) = rest.split_at(step.inputs.len());
        let (columns, terms) = inputs.split_at(step.inputs.iter().filter(|&&input| input < first_term).count());
        let (target, is_term) = (slots[step.slot], step.slot >= first_term);
        // A streamed block must not be touched again before the fence that ends the run.
        let stream = !is_term && touches[step.slot] == 1 && is_aligned && worth_streaming(target, shape.len);
        steps.push(BoundStep { target, is_term, stream, columns, terms });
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
/// Every pointer into a column must be valid for a block in each band, and every other for a tile. No
/// other step may use a streamed target, and the processor must have the instructions of `L`.
#[inline(always)]
unsafe fn run_steps<L: Lane>(steps: &[BoundStep], Shape { len, band_bytes, block_bytes, tile_bytes }: Shape) {
    // SAFETY: the caller's promises, passed on for parts of one tile of one block. Tiles start on whole
    // lines, so a streamed target stays aligned.
    unsafe {
        let mut band = 0;
        while band < len {
            let mut at = band;
            while at < band + block_bytes {
                let bytes = tile_bytes.min(band + block_bytes - at);
                let (lanes, words) = (bytes - bytes % size_of::<[L; 8]>(), bytes - bytes % size_of::<u64>());
                for step in steps {
                    // A known count of inputs keeps their pointers in registers.
                    match (step.columns, step.terms) {
                        (&[a, b], []) => xor_lanes::<L, 4, 2>(step, [&[a, b], &[]], at, lanes),
                        (&[a, b, c], []) => xor_lanes::<L, 4, 2>(step, [&[a, b, c], &[]], at, lanes),
                        (columns, []) if band_bytes == block_bytes => {
                            xor_lanes::<L, 4, 2>(step, [columns, &[]], at, lanes)
                        }
                        (columns, terms) => xor_lanes::<L, 8, 8>(step, [columns, terms], at, lanes),
                    }
                    if lanes < bytes {
                        xor_range::<u64, 1, false>(step, [step.columns, step.terms], at, lanes..words);
                        xor_range::<u8, 1, false>(step, [step.columns, step.terms], at, words..bytes);
                    }
                }
                at += bytes;
            }
            band += band_bytes;
        }
        if steps.iter().any(|step| step.stream) {
            L::fence();
        }
    }
}

/// Takes `N` lanes at a time, or `STREAMED` if it bypasses the cache.
///
/// # Safety
/// As for `xor_range`.
#[inline(always)]
unsafe fn xor_lanes<L: Lane, const N: usize, const STREAMED: usize>(
    step: &BoundStep,
    inputs: Inputs,
    at: usize,
    end: usize,
) {
    // SAFETY: the caller's promises, passed on.
    unsafe {
        match step.stream {
            true => xor_range::<L, STREAMED, true>(step, inputs, at, 0..end),
            false => xor_range::<L, N, false>(step, inputs, at, 0..end),
        }
    }
}

/// A step's columns and terms.
type Inputs<'a> = [&'a [*const u8]; 2];

/// Runs the step over this part of the tile that starts `at`, which must be whole groups of `N` lanes.
///
/// # Safety
/// As for `run_steps`.
#[inline(always)]
unsafe fn xor_range<L: Lane, const N: usize, const STREAM: bool>(
    step: &BoundStep,
    [columns, terms]: Inputs,
    at: usize,
    Range { start: mut within, end }: Range<usize>,
) {
    let target = step.target.wrapping_add(if step.is_term { 0 } else { at });
    while within < end {
        // SAFETY: the group ends within the part, only streaming assumes alignment, and zero is a lane.
        unsafe {
            let mut sum: [L; N] = std::mem::zeroed();
            for column in columns {
                add_to(&mut sum, column.add(at + within));
            }
            for term in terms {
                add_to(&mut sum, term.add(within));
            }
            for (index, lane) in sum.into_iter().enumerate() {
                let target = target.add(within).cast::<L>().add(index);
                if STREAM { lane.stream(target) } else { target.write_unaligned(lane) }
            }
        }
        within += size_of::<[L; N]>();
    }
}

/// # Safety
/// `input` must be valid for `N` lanes, and the processor must have the instructions of `L`.
#[inline(always)]
unsafe fn add_to<L: Lane, const N: usize>(sum: &mut [L; N], input: *const u8) {
    for (index, lane) in sum.iter_mut().enumerate() {
        // SAFETY: the caller's promises.
        *lane = unsafe { lane.xor(input.cast::<L>().add(index).read_unaligned()) };
    }
}

/// # Safety
/// The pointers must be to eight separate runs of `len` bytes, which is whole lines, and
/// the processor must have the instructions of `L`.
#[inline(always)]
unsafe fn run_quad<L: Lane>(targets: [*mut u8; 4], sources: [*const u8; 4], len: usize) {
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
            /// As for `run_steps`.
            #[target_feature(enable = $feature)]
            unsafe fn xor(steps: &[BoundStep], shape: Shape) {
                // SAFETY: the caller's promises, passed on.
                unsafe { run_steps::<$lane>(steps, shape) }
            }

            /// # Safety
            /// As for `run_quad`.
            #[target_feature(enable = $feature)]
            unsafe fn quad(targets: [*mut u8; 4], sources: [*const u8; 4], len: usize) {
                // SAFETY: the caller's promises, passed on.
                unsafe { run_quad::<$lane>(targets, sources, len) }
            }
        }
    };
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{BoundStep, Kernel, Lane, Shape, run_quad, run_steps};
    use std::arch::x86_64::*;

    kernel!(avx2, "avx2", __m256i, _mm256_xor_si256, _mm256_stream_si256, _mm_sfence);
    kernel!(avx512, "avx512f", __m512i, _mm512_xor_si512, _mm512_stream_si512, _mm_sfence);
}

#[cfg(target_arch = "aarch64")]
mod arm {
    use super::{BoundStep, Kernel, Lane, Shape, run_quad, run_steps};
    use std::arch::aarch64::*;

    kernel!(neon, "neon", uint8x16_t, veorq_u8);
}
