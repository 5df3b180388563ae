//! Writing, finding and reading the bases of a log.

use std::sync::Arc;

use crate::disk::{BLOCK, Drive, Lane, ShardWriter, names};
use crate::store::context::Context;
use crate::store::format::base::{Base, Guard};
use crate::store::format::shard::{self, BASE, ROWS_MAX, UNFINISHED};
use crate::store::members::Device;
use crate::store::members::device::read_file_from;

const ROWS_AT_ONCE: u32 = 256;

/// Returns the devices on which it is durable. It gets its name only then, so one that has a name and cannot be read
/// was not merely cut short.
pub fn write(cx: &Context, devices: &[Device], (log, sequence): (u64, u64), base: Base) -> Vec<Device> {
    let Ok(blocks) = base.encode(&Guard::new(cx.volume, cx.members.view().key(), (log, sequence))).map(Arc::new) else {
        return Vec::new();
    };
    let step = ROWS_AT_ONCE as usize * BLOCK;
    let start = |device: &Device| {
        let [unfinished, finished] = [UNFINISHED, BASE].map(|ending| shard::base_name(sequence, log, ending));
        let file = ShardWriter::new(&device.drive, unfinished.clone());
        for at in (0..blocks.len()).step_by(step) {
            file.write(at as u64, blocks.clone(), at..blocks.len().min(at + step));
        }
        let synced = file.sync();
        device.drive.submit(Lane::Write, move |_, dir| {
            if synced.has_succeeded() {
                dir.rename(&unfinished, &finished)?;
                dir.sync(names::SHARDS)?;
            }
            Ok(synced.has_succeeded())
        })
    };
    let writes = Vec::from_iter(devices.iter().map(start));
    let done = devices.iter().zip(&writes).filter(|(_, write)| matches!(write.wait(), Ok(true)));
    done.map(|(device, _)| device.clone()).collect()
}

/// The sequence number of the log's newest base on this SSD. Without one the SSD does not have the log.
pub fn newest(drive: &Drive, log: u64) -> Option<u64> {
    let listing = drive.submit(Lane::Read, |_, dir| Ok(dir.list(names::SHARDS)?));
    let sequence = |name: &str| {
        shard::number_in_name(name)
            .map(|it| it.0)
            .filter(|&it| it < 1 << 62 && shard::base_name(it, log, BASE).ends_with(name))
    };
    listing.wait().ok()?.iter().filter_map(|name| sequence(name.to_str()?)).max()
}

/// Takes each block from any copy that has it. Memory is taken only for those that are sound.
pub fn read(cx: &Context, drives: &[&Drive], (log, sequence): (u64, u64)) -> Option<Base> {
    let guard = Arc::new(Guard::new(cx.volume, cx.members.view().key(), (log, sequence)));
    let (name, salt, size) = (shard::base_name(sequence, log, BASE), guard.salt, guard.payload());
    let rows_on = |drive: &Drive| {
        let name = name.clone();
        let length = drive.submit(Lane::Read, move |_, dir| Ok(dir.length(&name)?)).wait().ok().copied()?;
        u32::try_from(length / 2 / BLOCK as u64).ok().filter(|&rows| rows <= ROWS_MAX)
    };
    let (rows, mut payload) = (drives.iter().filter_map(|drive| rows_on(drive)).max()?, Vec::new());
    for start in (0..rows).step_by(ROWS_AT_ONCE as usize) {
        let (count, done) = ((rows - start).min(ROWS_AT_ONCE) as usize, payload.len());
        let mut lacking = Vec::from_iter(0..count);
        payload.resize(done + count * size, 0);
        for (drive, row) in [start, rows + start].into_iter().flat_map(|row| drives.iter().map(move |it| (it, row))) {
            let (name, guard) = (name.clone(), guard.clone());
            let request = drive.submit(Lane::Read, move |drive, dir| {
                let mut blocks = read_file_from(drive, dir, &name, row, count * BLOCK)?;
                guard.seal.iter().for_each(|seal| seal.open(&mut blocks, row));
                Ok(blocks)
            });
            let blocks = request.wait().map_or(&[][..], |blocks| blocks);
            lacking.retain(|&index| {
                let block = blocks.get(index * BLOCK..(index + 1) * BLOCK);
                let sound = block.filter(|block| salt.verify(block, row + index as u32).all(|is_sound| is_sound));
                sound.map(|block| payload[done + index * size..][..size].copy_from_slice(&block[..size])).is_none()
            });
            if lacking.is_empty() {
                break;
            }
        }
        if !lacking.is_empty() {
            return None;
        }
    }
    Base::decode(&payload)
}
