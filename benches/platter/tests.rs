//! These run on the drive's own time, and read no clock.

use std::ops::Range;

use crate::content::{CHUNK_BYTES, Content};
use crate::drive::Request::{Flush, Read, Write};
use crate::drive::{CACHE_BYTES, Drive, READ_AHEAD_BYTES, Request, TURN};
use crate::head::{MILLISECOND, REVOLUTION, Ticks};

const PAGE: u64 = 4096;
const MIB: u64 = 1 << 20;
const DISK_BYTES: u64 = 32 << 30;

struct Host {
    drive: Drive<usize>,
    now: Ticks,
    answered_at: Vec<Option<Ticks>>,
}

impl Host {
    fn new() -> Self {
        Self { drive: Drive::new(DISK_BYTES), now: 0, answered_at: Vec::new() }
    }

    fn send(&mut self, request: Request) -> usize {
        let tag = self.answered_at.len();
        self.answered_at.push(None);
        self.drive.submit(request, tag, self.now);
        tag
    }

    /// Returns when the request was answered.
    fn wait(&mut self, tag: usize) -> Ticks {
        loop {
            for done in self.drive.answers(self.now) {
                assert_eq!(self.answered_at[done].replace(self.now), None, "answered twice");
            }
            if let Some(time) = self.answered_at[tag] {
                return time;
            }
            self.now = self.drive.next_event().expect("a request was forgotten");
        }
    }

    /// Returns how long the request took.
    fn call(&mut self, request: Request) -> Ticks {
        let (start, tag) = (self.now, self.send(request));
        self.wait(tag) - start
    }
}

fn nth(index: u64, size: u64) -> Range<u64> {
    index * size..(index + 1) * size
}

fn random_pages(count: usize) -> impl Iterator<Item = Range<u64>> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..count).map(move |_| nth(rng.u64(..DISK_BYTES / PAGE), PAGE))
}

#[test]
fn a_random_read_takes_8_ms_on_average() {
    let mut host = Host::new();
    let mean = random_pages(5000).map(|page| host.call(Read(page))).sum::<Ticks>() / 5000;
    assert!(mean.abs_diff(8 * MILLISECOND) < MILLISECOND / 5, "{mean}");
}

#[test]
fn a_reader_that_pauses_between_requests_still_streams() {
    let mut host = Host::new();
    for index in 0..100 {
        host.now += MILLISECOND;
        host.call(Read(nth(index, MIB)));
    }
    assert_eq!(host.now, REVOLUTION + 100 * MIB);
}

#[test]
fn reading_ahead_stops_when_the_buffer_is_full() {
    let mut host = Host::new();
    host.call(Read(0..PAGE));
    host.now += 1000 * MILLISECOND;
    assert_eq!(host.call(Read(PAGE..PAGE + READ_AHEAD_BYTES)), 0);
    assert!(host.call(Read(PAGE + READ_AHEAD_BYTES..2 * PAGE + READ_AHEAD_BYTES)) > 0);
}

#[test]
fn a_short_gap_is_passed_over() {
    let mut host = Host::new();
    host.call(Read(nth(0, PAGE)));
    assert_eq!(host.call(Read(nth(10, PAGE))), 10 * PAGE);
}

#[test]
fn writes_are_free_until_the_cache_is_full_and_a_flush_drains_it() {
    let mut host = Host::new();
    for index in 0..100 {
        assert_eq!(host.call(Write(nth(index, MIB))) == 0, index < CACHE_BYTES / MIB, "write {index}");
    }
    host.call(Flush);
    assert_eq!(host.now, 100 * MIB);
    assert_eq!(host.call(Flush), 0);
}

#[test]
fn an_append_after_a_flush_waits_for_the_platter() {
    let mut host = Host::new();
    for index in 0..=10 {
        host.call(Write(nth(index, PAGE)));
        host.call(Flush);
        host.now += 1;
    }
    assert_eq!(host.now / REVOLUTION, 10);
}

#[test]
fn a_flush_does_not_wait_for_later_writes() {
    let mut host = Host::new();
    host.call(Write(nth(0, MIB)));
    let flush = host.send(Flush);
    host.send(Write(nth(1, MIB)));
    assert_eq!(host.wait(flush), MIB);
}

#[test]
fn queued_requests_are_reordered() {
    for kind in [Read, Write] {
        let mut host = Host::new();
        let mut tags: Vec<_> = random_pages(320).map(|page| host.send(kind(page))).collect();
        tags.push(host.send(Flush));
        let end = tags.into_iter().map(|tag| host.wait(tag)).max().unwrap();
        assert!((320 * MILLISECOND..320 * 5 * MILLISECOND).contains(&end), "{end}");
    }
}

#[test]
fn a_stream_does_not_starve_a_distant_read() {
    for kind in [Read, Write] {
        let mut host = Host::new();
        host.send(kind(nth(0, MIB)));
        let read = host.send(Read(DISK_BYTES - PAGE..DISK_BYTES));
        for index in 1..500 {
            host.send(kind(nth(index, MIB)));
        }
        assert!(host.wait(read) < 2 * TURN);
    }
}

#[test]
fn reads_do_not_starve_a_flush() {
    let mut host = Host::new();
    for index in 0..500 {
        host.send(Read(nth(index, MIB)));
    }
    host.call(Write(DISK_BYTES - PAGE..DISK_BYTES));
    assert!(host.call(Flush) < 2 * TURN);
}

#[test]
fn every_request_of_a_random_mix_is_answered_once() {
    let (mut host, mut rng) = (Host::new(), fastrand::Rng::with_seed(2));
    for _ in 0..5000 {
        let start = rng.u64(..64 * MIB);
        let bytes = start..start + (1 << rng.u32(..27));
        let tag = host.send(match rng.u8(..10) {
            0 => Flush,
            1..5 => Write(bytes),
            _ => Read(bytes),
        });
        if rng.u8(..8) == 0 {
            host.wait(tag);
        }
        host.now += rng.u64(..10 * MILLISECOND);
    }
    for tag in 0..5000 {
        host.wait(tag);
    }
}

#[test]
fn content_matches_a_plain_array() {
    let (mut content, mut plain) = (Content::default(), vec![0; 4 * CHUNK_BYTES]);
    let (mut rng, mut read) = (fastrand::Rng::with_seed(3), Vec::new());
    for _ in 0..200 {
        let start = rng.usize(..plain.len());
        let end = rng.usize(start..=plain.len());
        if rng.bool() {
            plain[start..end].fill(rng.u8(1..));
            content.write(start as u64, &plain[start..end]);
        } else {
            plain[start..end].fill(0);
            content.zero(start as u64..end as u64);
        }
        let from = rng.usize(..=start);
        content.read(from as u64..plain.len() as u64, &mut read);
        assert!(read == plain[from..]);
    }
}
