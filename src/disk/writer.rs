//! A run of writes to one shard file, and the flush that vouches for them.
//!
//! The first error is remembered and ends the run, so no flush after it can pass for durability.
//! A full disk, a deleted or corrupt file, or a write withdrawn from a slow disk spoils only this
//! shard; any other error fails the drive. A shard never gets a hole, so a disk has no more of it
//! than its length.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{BLOCK, Buffer, Dir, Drive, Fault, File, Lane, Pending, names};
use crate::locks::Mutex;
use crate::options::IoMode;

pub struct ShardWriter {
    drive: Drive,
    run: Arc<WriteRun>,
}

struct WriteRun {
    id: u64,
    name: String,
    state: Mutex<WriteRunState>,
}

#[derive(Clone, Default)]
struct WriteRunState {
    fault: Option<Fault>,
    end: u64,
    /// Set by a write at offset zero, which may have made the file.
    name_unsynced: bool,
}

impl ShardWriter {
    pub fn new(drive: &Drive, name: String) -> ShardWriter {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let run = WriteRun { id: IDS.fetch_add(1, Relaxed), name, state: Mutex::default() };
        ShardWriter { drive: drive.clone(), run: Arc::new(run) }
    }

    pub fn drive(&self) -> &Drive {
        &self.drive
    }

    /// Whether an error has already ended the run.
    pub fn is_spoilt(&self) -> bool {
        !self.drive.is_alive() || self.run.state.lock().fault.is_some()
    }

    pub fn write(&self, offset: u64, buffer: Arc<Buffer>, part: Range<usize>) -> Pending<()> {
        self.put(offset, part.len(), move |file| Ok(file.write_at(&buffer[part], offset)?))
    }

    /// Writes what `fill` computes: under `io=mmap`, straight into the mapped end of the file.
    pub fn compute(&self, offset: u64, len: usize, mut fill: impl FnMut(&mut [u8]) + Send + 'static) -> Pending<()> {
        // On the caller's thread, so that the disk's is free to write.
        if let Some(Ok(mut buffer)) = (self.drive.io() == IoMode::Direct).then(|| Buffer::new(len)) {
            fill(&mut buffer);
            return self.write(offset, Arc::new(buffer), 0..len);
        }
        self.compute_in_turn(offset, len, fill)
    }

    /// The same on the disk's own thread, so that the bytes take no memory while they wait.
    pub fn compute_in_turn(
        &self,
        offset: u64,
        len: usize,
        mut fill: impl FnMut(&mut [u8]) + Send + 'static,
    ) -> Pending<()> {
        let io = self.drive.io();
        self.put(offset, len, move |file| {
            // Mapping reads the old blocks first, which fails where a repair is most needed.
            if io == IoMode::Mmap && offset >= file.length()? {
                return Ok(file.write_mapped(offset, len, &mut fill)?);
            }
            let mut buffer = Buffer::new(len)?;
            fill(&mut buffer);
            Ok(file.write_at(&buffer, offset)?)
        })
    }

    fn put(
        &self,
        offset: u64,
        len: usize,
        write: impl FnOnce(&dyn File) -> Result<(), Fault> + Send + 'static,
    ) -> Pending<()> {
        let ticket = self.drive.deposit(len, Box::new(write));
        let run = self.run.clone();
        self.drive.submit(Lane::Write, move |drive, dir| {
            // Taken first, so that its buffer is freed even if the run has ended.
            let write = ticket.and_then(|ticket| drive.redeem(ticket));
            run.step(drive, dir, |file, state| {
                let write = write?;
                expect_length(file, offset.max(state.end))?;
                state.name_unsynced |= offset == 0;
                state.end = state.end.max(offset + len as u64);
                write(file)?;
                let row = (offset / BLOCK as u64) as u32;
                drive.shard_reader().note_written(&run.name, &(row..row + (len / BLOCK) as u32));
                Ok(())
            })
        })
    }

    /// Succeeds only if every write of this run is durable.
    pub fn sync(&self) -> Pending<()> {
        let run = self.run.clone();
        self.drive.submit(Lane::Write, move |drive, dir| {
            run.step(drive, dir, |file, state| {
                file.sync()?;
                expect_length(file, state.end)?;
                // Without this, a power cut could keep the bytes and lose the file's name.
                if std::mem::take(&mut state.name_unsynced) {
                    dir.sync(names::SHARDS)?;
                }
                Ok(())
            })
        })
    }
}

impl WriteRun {
    fn step(
        &self,
        drive: &Drive,
        dir: &dyn Dir,
        step: impl FnOnce(&dyn File, &mut WriteRunState) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut state = self.state.lock().clone();
        if let Some(fault) = state.fault {
            return Err(fault);
        }
        let file = drive.writer(dir, self.id, &self.name);
        let opened = file.is_ok();
        let result = file.and_then(|file| step(&*file, &mut state));
        match &result {
            Err(fault) if fault.is_missing() && opened => drive.request_rescan(),
            Err(fault) if fault.is_corrupt() && !opened => {}
            Err(fault) if fault.is_full() && opened => drive.note_refusal(dir),
            Err(fault) if !fault.is_full() && fault.kind != ErrorKind::Interrupted => drive.fail(fault.clone()),
            _ => {}
        }
        state.fault = result.clone().err();
        *self.state.lock() = state;
        result
    }
}

fn expect_length(file: &dyn File, at_least: u64) -> Result<(), Fault> {
    if file.length()? < at_least {
        return Err(Fault::new(ErrorKind::NotFound, "a shard file was cut short"));
    }
    Ok(())
}

impl Drop for ShardWriter {
    fn drop(&mut self) {
        let id = self.run.id;
        self.drive.submit(Lane::Write, move |drive, _| {
            drive.forget_writer(id);
            Ok(())
        });
    }
}
