//! Times the XOR kernel, encoders and repairs against ISA-L: `cargo bench --bench kernels`.
//!
//! ISA-L (Debian's `libisal2`) is loaded at run time; without it only our side is timed. The
//! sides take turns on the same buffers, and each figure is the median of the rounds. Time
//! is the thread's CPU time, so other work on the machine disturbs it little.

mod isal;

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use blrcfs::bench::{self as xor, Code, Schedule};
use memmap2::{Advice, MmapMut};
use nix::time::{ClockId, clock_gettime};

use isal::Isal;

const ROUNDS: usize = 11;
/// Far more than any cache holds.
const ROUND_BYTES: usize = 512 << 20;
const BLOCK_BYTES: usize = 4096;

/// Its name, the bytes in one column, and the memory that a round cycles through.
type Case = (&'static str, usize, usize);

/// A full stripe of a volume has columns of 256 KiB to 1 MiB.
const CASES: [Case; 6] = [
    ("in cache", 4 << 10, 0),
    ("in cache", 64 << 10, 0),
    ("out of cache", 64 << 10, ROUND_BYTES),
    ("out of cache", 256 << 10, ROUND_BYTES),
    ("in cache", 1 << 20, 0),
    ("out of cache", 1 << 20, ROUND_BYTES),
];

type Run<'a> = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]]) + 'a>;

/// One way to fill the last columns of a stripe from the first `data_columns`, or a few more or fewer.
struct Side<'a> {
    name: &'static str,
    data_columns: usize,
    /// The stripe's other columns, from the end.
    targets: usize,
    run: Run<'a>,
}

fn main() {
    let isal = Isal::load().inspect_err(|error| println!("ISA-L IS NOT TIMED: {error}")).ok();
    // As for a volume's stripe buffers.
    let mut map = MmapMut::map_anon(ROUND_BYTES).expect("memory for the columns");
    let _ = map.advise(Advice::HugePage);
    let memory = &mut map[..];
    fastrand::Rng::with_seed(0).fill(memory);
    println!("Kernel: {}. GB/s of data; median (range).", xor::kernel_name());
    let parity = |name, k, targets| {
        let isal = isal.as_ref()?;
        Some(Side { name, data_columns: k, targets, run: Box::new(move |from, to| isal.parity(&from[..k], to)) })
    };
    let reed_solomon = |k, targets| {
        let coder = isal.as_ref()?.reed_solomon(k, targets);
        Some(Side { name: "ISA-L", data_columns: k, targets, run: Box::new(move |from, to| coder.run(&from[..k], to)) })
    };

    for sources in [3, 7] {
        println!("\nXOR of {sources} columns, against xor_gen");
        let sides = [Some(ours(sources, vec![Schedule::sum_of(sources).into()])), parity("ISA-L", sources, 1)];
        let results = Vec::from_iter(sides.iter().flatten().map(|side| result(memory, side)));
        assert!(results.iter().all(|result| *result == results[0]), "the two sides disagree");
        compare(memory, sources + 1, &CASES, sides);
    }

    let code = Code::parse("bg:n=8,r=3").unwrap();
    println!("\n(8,4) encode, against Reed-Solomon 5+3");
    compare(memory, 8, &CASES, [Some(encoder(&code)), reed_solomon(5, 3)]);
    // No (8,4) encoder can move fewer bytes than this, so it shows what memory allows.
    println!("\n(8,4) encode, against copying four columns");
    let one = Schedule::sum_of(1);
    let copy = |sources: &[&[u8]], targets: &mut [&mut [u8]]| {
        sources.chunks(1).zip(targets.chunks_mut(1)).for_each(|(from, to)| xor::run(&one, BLOCK_BYTES, from, to));
    };
    let copy = Side { name: "copy", data_columns: 4, targets: 4, run: Box::new(copy) };
    compare(memory, 8, &CASES, [Some(encoder(&code)), Some(copy)]);

    for (n, k, d) in [(8, 6, 3), (12, 9, 3), (16, 12, 4)] {
        let code = Code::parse(&format!("vector:n={n},k={k},d={d}")).unwrap();
        println!("\n({n},{k}) encode, against Reed-Solomon {k}+{}", n - k);
        let pq_gen = parity("pq_gen", k, 2).filter(|_| n - k == 2);
        compare(memory, n, &CASES[4..], [Some(encoder(&code)), reed_solomon(k, n - k), pq_gen]);
        println!("\n({n},{k}) repair of two disks of one group, against the same");
        compare(memory, n, &CASES[4..], [Some(repairer(&code)), reed_solomon(k, 2)]);
    }
}

/// The schedules take turns.
fn ours(data_columns: usize, schedules: Vec<Arc<Schedule>>) -> Side<'static> {
    let (targets, turn) = (schedules[0].targets, Cell::new(0));
    let run = move |sources: &[&[u8]], targets: &mut [&mut [u8]]| {
        let schedule = &schedules[turn.replace((turn.get() + 1) % schedules.len())];
        xor::run(schedule, BLOCK_BYTES, &sources[..schedule.sources], targets);
    };
    Side { name: "blrcfs", data_columns, targets, run: Box::new(run) }
}

/// Every rotation of the data columns, as on a volume.
fn encoder(code: &Code) -> Side<'static> {
    let rotations = (0..code.n()).map(|rotation| code.data_columns(rotation, 0));
    ours(code.k(), rotations.map(|data| code.schedule(!data, data).unwrap()).collect())
}

/// Every pair within the first group. Those are the hard ones: other pairs are plain XORs.
fn repairer(code: &Code) -> Side<'static> {
    let local = code.local_groups()[0];
    let group = Vec::from_iter((0..code.n()).filter(|column| local >> column & 1 == 1));
    let repair = |first: usize, second: usize| {
        let lost = 1 << first | 1 << second;
        code.schedule(lost, code.repair_set(first, !lost, !local).unwrap() | local).unwrap()
    };
    let pairs =
        group.iter().enumerate().flat_map(|(at, &first)| group[..at].iter().map(move |&second| (first, second)));
    ours(code.k(), pairs.map(|(first, second)| repair(first, second)).collect())
}

/// The column that a side gives, to show that both do the same job.
fn result(memory: &[u8], side: &Side) -> Vec<u8> {
    let mut target = MmapMut::map_anon(BLOCK_BYTES).expect("memory for a column");
    (side.run)(&Vec::from_iter(memory.chunks(BLOCK_BYTES).take(side.data_columns)), &mut [&mut target]);
    target.to_vec()
}

fn compare<const N: usize>(memory: &mut [u8], width: usize, cases: &[Case], sides: [Option<Side>; N]) {
    let sides = Vec::from_iter(sides.into_iter().flatten());
    for &(name, column_bytes, cycled_bytes) in cases {
        let used = &mut memory[..cycled_bytes.max(width * column_bytes)];
        let mut speeds = vec![Vec::new(); sides.len()];
        for _ in 0..ROUNDS {
            sides
                .iter()
                .zip(&mut speeds)
                .for_each(|(side, speeds)| speeds.push(speed(used, width, column_bytes, side)));
        }
        print!("  {name:12} {:4} KiB columns", column_bytes >> 10);
        for (speeds, Side { name, .. }) in speeds.iter_mut().zip(&sides) {
            speeds.sort_by(f64::total_cmp);
            let [low, median, high] = [0, ROUNDS / 2, ROUNDS - 1].map(|round| speeds[round]);
            print!("  {name} {median:5.1} ({low:5.1} to {high:5.1})");
        }
        match &speeds[..] {
            [ours, theirs, ..] => println!("  ratio {:.2}", ours[ROUNDS / 2] / theirs[ROUNDS / 2]),
            _ => println!(),
        }
    }
}

/// Of one round, in bytes of data a nanosecond.
fn speed(memory: &mut [u8], width: usize, column_bytes: usize, side: &Side) -> f64 {
    let passes = ROUND_BYTES / memory.len();
    let mut stripes = Vec::from_iter(memory.chunks_exact_mut(width * column_bytes).map(|stripe| {
        let (sources, targets) = stripe.split_at_mut((width - side.targets) * column_bytes);
        (Vec::from_iter(sources.chunks(column_bytes)), Vec::from_iter(targets.chunks_mut(column_bytes)))
    }));
    let start = cpu_time();
    for _ in 0..passes {
        stripes.iter_mut().for_each(|(sources, targets)| (side.run)(black_box(sources), targets));
    }
    (passes * stripes.len() * side.data_columns * column_bytes) as f64 / (cpu_time() - start).as_nanos() as f64
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).expect("the thread's clock").into()
}
