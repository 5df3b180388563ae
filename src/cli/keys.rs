//! `blrcfs encrypt` and `blrcfs key`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::follow::{follow, goes_on, interrupted, sentence};
use super::output::{print, print_json, table};
use super::target::{self, ask};
use crate::crypto::Secret;
use crate::daemon::control::{Reply, Request};
use crate::daemon::keys::{from_file, from_terminal};
use crate::status::{DiskState, Status, format_commit_time};
use crate::text::{escape, escape_path};

const FREE_BLOCKS: &str = "The disks' free blocks may still hold what was there before. Once the job has ended, `fstrim` clears them on an SSD. On a hard disk, filling its filesystem with zeros clears most, and only erasing the drive clears all: see \"Clear the old data\" in the manual.";

/// Encrypt a volume that has data, while it is in use
#[derive(Debug, clap::Args)]
#[command(after_help = "It prints a recovery key once. From the moment that it starts, every mount needs a key.

Examples:
  blrcfs encrypt /srv/pool
  blrcfs encrypt --background --key-file /root/pool.key /srv/pool")]
pub struct Encrypt {
    /// Take the key from this file, instead of asking for a passphrase
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Return once the job has started
    #[arg(long)]
    background: bool,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

/// Add, list and remove the keys of an encrypted volume
#[derive(Debug, clap::Subcommand)]
#[command(after_help = "Examples:\n  blrcfs key list /srv/pool\n  blrcfs key add /srv/pool")]
pub enum Command {
    /// Add a way in. To change a passphrase, add the new one and remove the old
    #[command(after_help = "Examples:
  blrcfs key add /srv/pool
  blrcfs key add --key-file old.key --new-key-file new.key /srv/pool")]
    Add {
        /// A key that opens the volume now
        #[arg(long, value_name = "OLD")]
        key_file: Option<PathBuf>,
        /// The key to add
        #[arg(long, value_name = "NEW")]
        new_key_file: Option<PathBuf>,
        /// Make a new recovery key, and print it
        #[arg(long, conflicts_with = "new_key_file")]
        recovery: bool,
        /// Where the volume is mounted
        mountpoint: PathBuf,
    },
    /// Show the slots, one for each key
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Where the volume is mounted
        mountpoint: PathBuf,
    },
    /// Remove a slot, unless it is the last
    Remove {
        /// Where the volume is mounted
        mountpoint: PathBuf,
        /// Its number in `blrcfs key list`
        slot: u32,
    },
}

/// `flag` is the option that names the file.
pub fn new_secret(file: Option<&Path>, flag: &str) -> Result<Secret> {
    if let Some(file) = file {
        return from_file(file);
    }
    let instead = format!("give {flag} FILE");
    let secret = from_terminal("New passphrase", &instead)?;
    ensure!(secret == from_terminal("The same again", &instead)?, "the two differ, so nothing was changed; try again");
    Ok(secret)
}

pub fn recovery_lines(key: &Secret) -> Vec<String> {
    vec![
        format!("Recovery key: {}", escape(key.expose())),
        "It opens the volume in place of a passphrase, and is not shown again. Keep it away from this machine.".into(),
    ]
}

/// A key inside the volume would be locked in with everything else.
fn keep_outside(file: Option<&Path>, point: &Path) -> Result<()> {
    let is_inside = file.and_then(|file| file.canonicalize().ok()).is_some_and(|file| file.starts_with(point));
    ensure!(!is_inside, "the key file lies inside the volume, where no mount could read it; keep it elsewhere");
    Ok(())
}

pub fn encrypt(args: Encrypt) -> Result<()> {
    let point = target::mount_in_use_at(&args.mountpoint)?.point;
    let (daemon, name) = (target::daemon_at(&point)?, escape_path(&point));
    let before = daemon.report()?.status;
    ensure!(!before.encrypted, "{name} is encrypted already; `blrcfs key add` gives it another key");

    keep_outside(args.key_file.as_deref(), &point)?;
    let secret = match &args.key_file {
        None if before.cipher.is_some() => from_terminal("Passphrase", "give --key-file FILE")?,
        file => new_secret(file.as_deref(), "--key-file")?,
    };
    let (id, recovery_key) = ask!(daemon, Request::Encrypt(secret), Reply::Encrypting);
    let mut lines = recovery_key.as_ref().map(recovery_lines).unwrap_or_default();
    lines.push("Every mount now needs the key, and asks for it unless `key_file` or `key_command` is set.".into());
    print(&lines)?;
    if args.background {
        return print(&[goes_on(&name), FREE_BLOCKS.into()]);
    }
    let job = follow(&daemon, id)?.ok_or_else(|| interrupted(&goes_on(&name)))?;
    print(&[sentence(&job), FREE_BLOCKS.into()])
}

fn still_with_slot(status: &Status) -> impl Iterator<Item = String> {
    let away =
        status.disks.iter().filter(|disk| disk.slow || matches!(disk.state, DiskState::Missing | DiskState::Failed));
    away.map(|disk| {
        format!("Until {} is back, that key and that disk together still give the volume's master key.", disk.name())
    })
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Add { key_file, new_key_file, recovery, mountpoint } => {
            let daemon = target::daemon_at(&mountpoint)?;
            keep_outside(new_key_file.as_deref(), &target::mount_in_use_at(&mountpoint)?.point)?;
            let ask_for_old = || from_terminal("A passphrase that opens it now", "give --key-file OLD");
            let old = key_file.as_deref().map_or_else(ask_for_old, from_file)?;
            let new = (!recovery).then(|| new_secret(new_key_file.as_deref(), "--new-key-file")).transpose()?;
            let (slot, recovery_key) = ask!(daemon, Request::AddKey { old, new }, Reply::KeyAdded);
            print(
                &[vec![format!("Added slot {slot}.")], recovery_key.as_ref().map(recovery_lines).unwrap_or_default()]
                    .concat(),
            )
        }
        Command::List { json, mountpoint } => {
            let slots = ask!(target::daemon_at(&mountpoint)?, Request::Slots, Reply::Slots);
            if json {
                return print_json(&serde_json::json!({ "slots": slots }));
            }
            let rows = slots.iter().map(|it| {
                let kind = if it.recovery { "recovery key" } else { "passphrase or file" };
                [it.slot.to_string(), kind.into(), format!("added {}", format_commit_time(it.created))]
            });
            print(&table(rows))
        }
        Command::Remove { mountpoint, slot } => {
            let daemon = target::daemon_at(&mountpoint)?;
            daemon.ask(&Request::RemoveKey(slot))?;
            let status = daemon.report()?.status;
            print(&Vec::from_iter([format!("Removed slot {slot}. If `key_file` or `key_command` gave that key, change it before the next mount.")].into_iter().chain(still_with_slot(&status))))
        }
    }
}
