//! The settings of one mount. None of them is stored in the volume.

use std::path::PathBuf;
use std::time::Duration;

use crate::crypto::Key;
use crate::schedule::Schedule;

/// How bytes reach the shard files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum IoMode {
    /// Parity is XORed in anonymous mappings, which are written with `O_DIRECT`.
    #[default]
    Direct,
    /// Parity is XORed straight into mappings of the shard files.
    Mmap,
}

/// Which state to take when the newest that can be read has lost records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Keep {
    /// The newest, without the records that it lost
    Newest,
    /// The newest that lost none, without the changes since
    Whole,
}

/// A reload can change the times, the rates, `auto_defrag` and `snapshots`.
#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    /// Write nothing at all to the disks.
    pub read_only: bool,
    /// Write even with no more than half of the members present.
    pub degraded: bool,
    /// Open although the disks present cannot decode. Needs `read_only`.
    pub salvage: bool,
    /// What `salvage` shows.
    pub keep: Option<Keep>,
    /// With one, a volume that is not encrypted is refused.
    pub key: Option<Key>,
    /// Give up the changes that only absent SSDs may have.
    pub discard_ssd: bool,
    /// Take no lock, in order to report on the disks. Needs `read_only`.
    pub inspect: bool,
    pub io: IoMode,
    /// Memory for unwritten data, read-ahead and catalog pages together.
    pub cache_bytes: u64,
    /// How long one request may take before its disk is set aside.
    pub disk_timeout: Duration,
    /// The time from the end of one scrub to the start of the next.
    pub scrub_every: Option<Duration>,
    /// Bytes a second that a scrub may read, over all disks.
    pub scrub_rate: Option<u64>,
    /// Bytes a second that a rebuild, rebalance, remove, recode or defrag may move.
    pub rebuild_rate: Option<u64>,
    /// How long a disk must be gone before a spare takes over.
    pub spare_after: Duration,
    /// Lay files out as they should lie once they have gone quiet.
    pub auto_defrag: bool,
    /// What packing whole files may waste. Only the simulator, whose files are tiny, changes it.
    pub padding_percent: u64,
    /// A directory for a disposable copy of the catalog.
    pub catalog_cache: Option<PathBuf>,
    /// How long changes may stay on the SSDs alone.
    pub ssd_hold: Option<Duration>,
    pub snapshots: Schedule,
}

impl Options {
    pub const CACHE_BYTES_MIN: u64 = 16 << 20;
    /// No schedule makes more snapshots in this time than `discard_ssd` skips numbers for.
    pub const SSD_HOLD_MAX: Duration = Duration::from_secs(7 * 24 * 3600);
}

impl Default for Options {
    fn default() -> Options {
        Options {
            read_only: false,
            degraded: false,
            salvage: false,
            keep: None,
            key: None,
            discard_ssd: false,
            inspect: false,
            io: IoMode::Direct,
            cache_bytes: 256 << 20,
            disk_timeout: Duration::from_secs(30),
            scrub_every: Some(Duration::from_secs(30 * 24 * 3600)),
            scrub_rate: None,
            rebuild_rate: None,
            spare_after: Duration::from_secs(15 * 60),
            auto_defrag: true,
            padding_percent: 4,
            catalog_cache: None,
            ssd_hold: None,
            snapshots: Schedule::default(),
        }
    }
}
