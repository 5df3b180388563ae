//! The names of the write streams. Data that goes through one lies together on the disks.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StreamId(usize);

impl StreamId {
    pub const SHARED: StreamId = StreamId(0);
    /// For files that are laid out again.
    pub const REWRITES: StreamId = StreamId(1);
    /// The most that large writers can have for themselves.
    pub const OWN_MAX: usize = 8;
    pub(super) const COUNT: usize = 2 + StreamId::OWN_MAX;

    pub fn own(number: usize) -> StreamId {
        StreamId(2 + number % StreamId::OWN_MAX)
    }

    pub(super) fn is_own(self) -> bool {
        self.0 >= StreamId::own(0).0
    }

    pub(super) fn index(self) -> usize {
        self.0
    }
}
