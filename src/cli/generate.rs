//! Shell completions and man pages, made from the same definitions as `--help`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::Command;
use super::output::print;
use crate::text::escape_path;

/// Print a completion script for a shell
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  source <(blrcfs completions bash)")]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

/// Write the man pages
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  blrcfs manpages /usr/local/share/man/man1")]
pub struct Manpages {
    /// Where to put them; made if it is absent
    dir: PathBuf,
}

pub fn completions(args: Completions) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "blrcfs", &mut script);
    print(&[String::from_utf8(script)?])
}

pub fn manpages(args: Manpages) -> Result<()> {
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| write_pages(&command, &args.dir))
        .with_context(|| format!("cannot write to {}", escape_path(&args.dir)))
}

fn write_pages(command: &clap::Command, dir: &Path) -> std::io::Result<()> {
    let man = clap_mangen::Man::new(command.clone().after_help(None::<&str>))
        .source(concat!("blrcfs ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    // clap_mangen would run the tables and examples together into paragraphs.
    if let Some(notes) = command.get_after_help() {
        page.extend(b".SH NOTES\n.nf\n");
        for line in notes.to_string().lines() {
            let line = line.replace('\\', r"\e").replace('-', r"\-").replace('\'', r"\(aq");
            page.extend(format!("\\&{line}\n").bytes());
        }
        page.extend(b".fi\n");
    }
    std::fs::write(dir.join(man.get_filename()), page)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, dir))
}
