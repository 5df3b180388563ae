//! Joins the drive to FUSE and to the clock. One thread takes requests, and one sleeps until the
//! next answer is due.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{io, thread};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner,
    MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, WriteFlags,
};
use parking_lot::{Condvar, Mutex};

use crate::content::Content;
use crate::drive::{Drive, Request};
use crate::head::{SECOND, Ticks};

/// More than a loop device has in flight, so that FUSE holds none of it back.
const REQUESTS_MAX: u16 = 1024;

pub fn serve(file: &Path, disk_bytes: u64, slowdown: u32) -> io::Result<()> {
    let shared = Arc::new(Shared {
        clock: Clock { start: Instant::now(), ticks_a_second: SECOND as f64 / f64::from(slowdown) },
        state: Mutex::new(State {
            drive: Drive::new(disk_bytes),
            content: Content::default(),
            is_delaying: true,
            buffer: Vec::new(),
        }),
        rescheduled: Condvar::new(),
    });
    let timer = Arc::clone(&shared);
    thread::spawn(move || timer.answer_when_due());
    let mut config = Config::default();
    config.mount_options.push(MountOption::FSName("platter".into()));
    fuser::mount(Server { disk_bytes, shared }, file, &config)
}

struct Clock {
    start: Instant,
    ticks_a_second: f64,
}

impl Clock {
    fn now(&self) -> Ticks {
        (self.start.elapsed().as_secs_f64() * self.ticks_a_second) as Ticks
    }

    fn instant(&self, time: Ticks) -> Instant {
        self.start + Duration::from_secs_f64(time as f64 / self.ticks_a_second)
    }
}

enum Answer {
    Data(ReplyData, Range<u64>),
    Written(ReplyWrite, u32),
    Done(ReplyEmpty),
}

struct State {
    drive: Drive<Answer>,
    content: Content,
    is_delaying: bool,
    buffer: Vec<u8>,
}

impl State {
    fn send(&mut self, answer: Answer) {
        match answer {
            Answer::Data(reply, bytes) => {
                self.content.read(bytes, &mut self.buffer);
                reply.data(&self.buffer);
            }
            Answer::Written(reply, count) => reply.written(count),
            Answer::Done(reply) => reply.ok(),
        }
    }

    fn send_due(&mut self, now: Ticks) {
        for answer in self.drive.answers(now) {
            self.send(answer);
        }
    }
}

struct Shared {
    clock: Clock,
    state: Mutex<State>,
    rescheduled: Condvar,
}

impl Shared {
    fn submit(&self, request: Request, answer: Answer) {
        let mut state = self.state.lock();
        if !state.is_delaying || matches!(&request, Request::Read(bytes) | Request::Write(bytes) if bytes.is_empty()) {
            return state.send(answer);
        }
        let (now, was_due) = (self.clock.now(), state.drive.next_event());
        state.drive.submit(request, answer, now);
        state.send_due(now);
        if state.drive.next_event() != was_due {
            self.rescheduled.notify_one();
        }
    }

    fn answer_when_due(&self) {
        let mut state = self.state.lock();
        loop {
            state.send_due(self.clock.now());
            match state.drive.next_event() {
                Some(time) => _ = self.rescheduled.wait_until(&mut state, self.clock.instant(time)),
                None => self.rescheduled.wait(&mut state),
            }
        }
    }
}

struct Server {
    disk_bytes: u64,
    shared: Arc<Shared>,
}

impl Server {
    fn clip(&self, offset: u64, count: u64) -> Range<u64> {
        offset.min(self.disk_bytes)..offset.saturating_add(count).min(self.disk_bytes)
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &fuser::Request, config: &mut KernelConfig) -> io::Result<()> {
        let refused = || io::Error::other("the kernel cannot queue direct I/O");
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| refused())?;
        config.set_max_background(REQUESTS_MAX).map_err(|_| refused())?;
        Ok(())
    }

    fn getattr(&self, _: &fuser::Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.disk_bytes,
            blocks: self.disk_bytes / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    fn open(&self, _: &fuser::Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let bytes = self.clip(offset, size.into());
        self.shared.submit(Request::Read(bytes.clone()), Answer::Data(reply, bytes));
    }

    fn write(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let bytes = offset..offset + data.len() as u64;
        if bytes.end > self.disk_bytes {
            return reply.error(Errno::ENOSPC);
        }
        self.shared.state.lock().content.write(offset, data);
        self.shared.submit(Request::Write(bytes), Answer::Written(reply, data.len() as u32));
    }

    fn fsync(&self, _: &fuser::Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.shared.submit(Request::Flush, Answer::Done(reply));
    }

    /// How a loop device discards a range, or writes zeros to it.
    fn fallocate(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        if mode & (nix::libc::FALLOC_FL_PUNCH_HOLE | nix::libc::FALLOC_FL_ZERO_RANGE) == 0 {
            return reply.ok();
        }
        let bytes = self.clip(offset, length);
        self.shared.state.lock().content.zero(bytes.clone());
        self.shared.submit(Request::Write(bytes), Answer::Done(reply));
    }

    fn setxattr(&self, _: &fuser::Request, _: INodeNo, name: &OsStr, value: &[u8], _: i32, _: u32, reply: ReplyEmpty) {
        if name != "user.delay" || !matches!(value, b"on" | b"off") {
            return reply.error(Errno::EINVAL);
        }
        self.shared.state.lock().is_delaying = value == b"on";
        reply.ok();
    }
}
