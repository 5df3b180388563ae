//! Giving each data disk a *usual column*, which it takes in a new segment when it can. That keeps
//! the local groups the same throughout the volume.

use std::collections::BTreeMap;

use crate::store::format::root::{Member, Role};
use crate::store::ids::{ColumnSet, DiskIndex, DiskSet, Element};

/// Leaves no column of the `n` without a disk. All but the `fresh` disks keep theirs if they can, and
/// the others go where there is least room.
pub fn assign(members: &mut BTreeMap<DiskIndex, Member>, n: usize, fresh: DiskSet) {
    let mut columns: Vec<Vec<DiskIndex>> = vec![Vec::new(); n];
    let data = members.iter().filter(|(_, member)| member.role == Role::Data).map(|(disk, _)| *disk);
    let (kept, homeless): (Vec<_>, Vec<_>) =
        data.partition(|disk| !fresh.contains(*disk) && members[disk].column.get() < n);
    kept.into_iter().for_each(|disk| columns[members[&disk].column.get()].push(disk));
    for disk in homeless {
        let size = |disks: &&mut Vec<DiskIndex>| {
            (!disks.is_empty(), disks.iter().map(|disk| u128::from(members[disk].size)).sum::<u128>())
        };
        columns.iter_mut().min_by_key(size).into_iter().for_each(|disks| disks.push(disk));
    }
    while let Some(bare) = columns.iter().position(Vec::is_empty)
        && let Some(disk) = columns.iter_mut().find(|disks| disks.len() > 1).and_then(Vec::pop)
    {
        columns[bare].push(disk);
    }
    for (column, disks) in ColumnSet::ALL.iter().zip(columns) {
        disks.into_iter().for_each(|disk| _ = members.entry(disk).and_modify(|member| member.column = column));
    }
}
