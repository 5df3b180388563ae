//! Segments as the manifest and the journal record them.

use std::sync::Arc;

use crate::store::format::code::CodeRecord;
use crate::store::format::manifest::{SegmentList, SegmentRecord};
use crate::store::format::shard::ROWS_MAX;
use crate::store::ids::ColumnSet;
use crate::store::members::Membership;
use crate::store::segments::{Placement, Scheme, Segment, SegmentTable};

#[derive(Default)]
pub struct ListWriter {
    pub list: SegmentList,
    schemes: Vec<Arc<Scheme>>,
}

impl ListWriter {
    pub fn add(&mut self, segment: &Segment) {
        let scheme = segment.scheme.as_ref().map(|scheme| {
            self.schemes.iter().position(|known| Arc::ptr_eq(known, scheme)).unwrap_or_else(|| {
                self.schemes.push(scheme.clone());
                self.list.schemes.push((CodeRecord::of(&scheme.code), scheme.rotations.clone()));
                self.schemes.len() - 1
            })
        });
        let Segment { id, rows, live, scrubbed, .. } = *segment;
        // A catalog segment's disks and live bytes follow from the members and the pages.
        let (disks, live) = match scheme {
            Some(_) => (segment.placement.columns().map(|(_, disk)| disk).collect(), live),
            None => (Vec::new(), 0),
        };
        self.list.segments.push(SegmentRecord {
            id,
            scheme,
            disks,
            rows,
            live,
            behind: segment.behind.clone(),
            scrubbed,
        });
    }
}

/// `None` if any of it makes no sense.
pub fn read_list(list: SegmentList, members: &Membership, table: &SegmentTable) -> Option<Vec<Segment>> {
    let schemes = list.schemes.into_iter().map(|scheme| Some(table.intern(read_scheme(scheme, members)?)));
    let schemes: Vec<_> = schemes.collect::<Option<_>>()?;
    let catalog = Arc::new(Placement::mirrored(members.voters()));
    list.segments.into_iter().map(|record| read_segment(record, &schemes, &catalog, table)).collect()
}

fn read_scheme((code, rotations): (CodeRecord, Vec<ColumnSet>), members: &Membership) -> Option<Scheme> {
    let code = code.code()?;
    let all = ColumnSet::below(code.n());
    let is_data = |&set: &ColumnSet| set.is_subset(all) && set.len() == code.k() && code.decodes((all - set).bits());
    if rotations.is_empty() || !rotations.iter().all(is_data) {
        return None;
    }
    let code = if code == *members.code() { members.code().clone() } else { code };
    Some(Scheme { code, rotations })
}

fn read_segment(
    record: SegmentRecord,
    schemes: &[Arc<Scheme>],
    catalog: &Arc<Placement>,
    table: &SegmentTable,
) -> Option<Segment> {
    let (scheme, placement) = match record.scheme {
        Some(index) => {
            let scheme = schemes.get(index)?;
            (Some(scheme.clone()), Placement::coded(&scheme.code, record.disks)?.into())
        }
        None => (None, catalog.clone()),
    };
    let mut segment = Segment::new(record.id, scheme, placement, record.rows);
    (segment.live, segment.scrubbed, segment.key) =
        (record.live, record.scrubbed, table.read().key_for(record.id.number));
    // An old record may name a disk that has left since.
    for (disk, from) in record.behind {
        if segment.disks().contains(disk) {
            segment.set_rows_on(disk, from);
        }
    }
    let is_whole_bands = segment.rows.is_multiple_of(segment.w() as u32);
    (segment.rows <= ROWS_MAX && is_whole_bands && segment.live <= segment.payload_bytes()).then_some(segment)
}
