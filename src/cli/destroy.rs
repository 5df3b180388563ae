//! `blrcfs destroy`: removing an unmounted volume from its disks.

use std::io::{BufRead, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::output::{count, print};
use super::target::Target;
use super::{say, status};
use crate::daemon::control::Daemon;
use crate::daemon::paths;
use crate::disk::real_host;
use crate::store::admin::Doomed;
use crate::text::escape_path;
use crate::units::format_bytes;

const ANSWER_BYTES_MAX: u64 = 256;

/// Delete a volume and every file in it, for good
#[derive(Debug, clap::Args)]
#[command(
    after_help = "It asks for the volume's id, and removes nothing from the directories but the volume's own files.

Example:
  blrcfs destroy /mnt/disk*/blrcfs"
)]
pub struct DestroyArgs {
    /// The volume's id, as `blrcfs status --json` gives it, instead of typing it
    #[arg(long)]
    id: Option<String>,
    /// The volume's disks. It must not be mounted
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

pub fn run(args: DestroyArgs) -> Result<()> {
    let dirs = paths::all_absolute(&args.dirs)?;
    let doomed = Doomed::find(&real_host(), &dirs)?;
    let (id, paths) = (doomed.volume.to_string(), Vec::from_iter(doomed.paths().map(escape_path)));
    let check_unmounted = || {
        ensure!(Daemon::of_volume(&id, &dirs).is_none(), "the volume is mounted; unmount it first");
        Ok(())
    };
    check_unmounted()?;
    let given = args.id.map_or_else(|| ask(&id, &paths, &dirs), Ok)?;
    ensure!(
        given.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}').eq_ignore_ascii_case(&id),
        "that is not the id of the volume on these disks, which is {id}; nothing was removed"
    );
    check_unmounted()?;
    let unknown = Vec::from_iter(doomed.unknown.iter().map(|path| escape_path(path)));
    doomed.destroy(&*real_host())?;
    print(&[
        format!("Removed the volume {id} from {}.", count(paths.len(), "disk")),
        "Any disk that was not given still holds its part, and so does a catalog cache.".into(),
    ])?;
    ensure!(unknown.is_empty(), "no label says whose data is in {}; delete it by hand", unknown.join(", "));
    Ok(())
}

fn ask(id: &str, paths: &[String], dirs: &[PathBuf]) -> Result<String> {
    // It may be past opening.
    if let Ok((status, _)) = status::fetch(&Target::Unmounted(dirs.to_vec())) {
        say(&format!("The volume holds {} of files.", format_bytes(status.space.used_bytes)));
    }
    say(&format!("This deletes every file of the volume {id} from:\n  {}\nType its id to go on:", paths.join("\n  ")));
    let mut answer = String::new();
    std::io::stdin()
        .lock()
        .take(ANSWER_BYTES_MAX)
        .read_line(&mut answer)
        .context("cannot read the answer; give --id")?;
    ensure!(!answer.is_empty(), "no id was typed, and nothing was removed; type it, or give --id");
    Ok(answer)
}
