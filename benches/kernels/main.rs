//! Times the XOR kernel and the (8,4) encoder against ISA-L: `cargo bench --bench kernels`.
//!
//! ISA-L (Debian's `libisal2`) is loaded at run time; without it only our side is timed. The two
//! sides take turns on the same buffers, and each figure is the median of the rounds. Time
//! is the thread's CPU time, so other work on the machine disturbs it little.

mod isal;

use std::hint::black_box;
use std::time::Duration;

use blrcfs::bench::{self as xor, Code};
use memmap2::{Advice, MmapMut};
use nix::time::{ClockId, clock_gettime};

use isal::Isal;

const ROUNDS: usize = 11;
/// Far more than any cache holds.
const ROUND_BYTES: usize = 512 << 20;
const PAGE_BYTES: usize = 4096;

/// Each case's name, the bytes in one column, and the memory that a round cycles through. A full
/// stripe of a volume has columns of 256 KiB to 1 MiB.
const CASES: [(&str, usize, usize); 6] = [
    ("in cache", 4 << 10, 0),
    ("in cache", 64 << 10, 0),
    ("in cache", 1 << 20, 0),
    ("out of cache", 64 << 10, ROUND_BYTES),
    ("out of cache", 256 << 10, ROUND_BYTES),
    ("out of cache", 1 << 20, ROUND_BYTES),
];

/// One way to fill the last columns of a stripe from the first `data_columns`.
struct Side<'a> {
    name: &'static str,
    data_columns: usize,
    run: &'a dyn Fn(&mut [&mut [u8]]),
}

fn main() {
    let isal = Isal::load().inspect_err(|error| println!("ISA-L IS NOT TIMED: {error}")).ok();
    // As for a volume's stripe buffers.
    let mut map = MmapMut::map_anon(ROUND_BYTES).expect("memory for the columns");
    let _ = map.advise(Advice::HugePage);
    let memory = &mut map[..];
    fastrand::Rng::with_seed(0).fill(memory);
    println!("Kernel: {}. GB/s of data read; median (range).", xor::kernel_name());

    for sources in [3, 7] {
        println!("\nXOR of {sources} columns, against xor_gen");
        let combine = |columns: &mut [&mut [u8]]| {
            let (target, others) = columns.split_last_mut().unwrap();
            let others: [&[u8]; 7] = std::array::from_fn(|i| others.get(i).map_or(&[][..], |c| c));
            xor::combine(target, &others[..sources]);
        };
        let xor_gen = |columns: &mut [&mut [u8]]| isal.as_ref().unwrap().xor(columns);
        let mut sides = vec![Side { name: "blrcfs", data_columns: sources, run: &combine }];
        if isal.is_some() {
            assert_eq!(result(memory, sources + 1, &combine), result(memory, sources + 1, &xor_gen));
            sides.push(Side { name: "ISA-L", data_columns: sources, run: &xor_gen });
        }
        compare(memory, sources + 1, &sides);
    }

    println!("\n(8,4) encode, against Reed-Solomon 5+3");
    let code = Code::default_for(8, None).unwrap();
    let plan = code.encoder(code.data_columns(0, 0)).unwrap();
    let encode = |columns: &mut [&mut [u8]]| xor::run(&plan, columns);
    let reed_solomon = |columns: &mut [&mut [u8]]| isal.as_ref().unwrap().encode(columns);
    let mut sides = vec![Side { name: "blrcfs", data_columns: code.k(), run: &encode }];
    if isal.is_some() {
        sides.push(Side { name: "ISA-L", data_columns: isal::DATA_COLUMNS, run: &reed_solomon });
    }
    compare(memory, code.n(), &sides);

    // No (8,4) encoder can move fewer bytes than this, so it shows what memory allows.
    println!("\n(8,4) encode, against copying four columns");
    let copy = |columns: &mut [&mut [u8]]| {
        let (data, parity) = columns.split_at_mut(code.k());
        for (target, source) in parity.iter_mut().zip(data) {
            xor::combine(target, &[source]);
        }
    };
    let sides = [("blrcfs", &encode as &dyn Fn(&mut [&mut [u8]])), ("copy", &copy)].map(|(name, run)| Side {
        name,
        data_columns: code.k(),
        run,
    });
    compare(memory, code.n(), &sides);
}

/// The last column that `run` gives, to show that both sides do the same job.
fn result(memory: &mut [u8], width: usize, run: &dyn Fn(&mut [&mut [u8]])) -> Vec<u8> {
    let mut columns: Vec<&mut [u8]> = memory.chunks_mut(PAGE_BYTES).take(width).collect();
    columns[width - 1].fill(0);
    run(&mut columns);
    columns[width - 1].to_vec()
}

fn compare(memory: &mut [u8], width: usize, sides: &[Side]) {
    for (name, column_bytes, cycled_bytes) in CASES {
        let used = &mut memory[..cycled_bytes.max(width * column_bytes)];
        let passes = ROUND_BYTES / used.len();
        let mut columns: Vec<&mut [u8]> = used.chunks_mut(column_bytes).collect();
        let mut speeds = vec![Vec::new(); sides.len()];
        for _ in 0..ROUNDS {
            for (side, speeds) in sides.iter().zip(&mut speeds) {
                let start = cpu_time();
                for _ in 0..passes {
                    columns.chunks_mut(width).for_each(|stripe| (side.run)(black_box(stripe)));
                }
                let data_bytes = ROUND_BYTES / width * side.data_columns;
                speeds.push(data_bytes as f64 / (cpu_time() - start).as_nanos() as f64);
            }
        }
        print!("  {name:12} {:4} KiB columns", column_bytes >> 10);
        for (speeds, Side { name, .. }) in speeds.iter_mut().zip(sides) {
            speeds.sort_by(f64::total_cmp);
            let [low, median, high] = [0, ROUNDS / 2, ROUNDS - 1].map(|round| speeds[round]);
            print!("  {name} {median:5.1} ({low:5.1} to {high:5.1})");
        }
        match &speeds[..] {
            [ours, theirs] => println!("  ratio {:.2}", ours[ROUNDS / 2] / theirs[ROUNDS / 2]),
            _ => println!(),
        }
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).expect("the thread's clock").into()
}
