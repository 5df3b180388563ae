//! Standard output: lines, JSON, tables and numbers in words.

use std::io::{self, Write};

use anyhow::Context;

/// Writes to standard output. A reader that stops early, such as `head`, is no error.
pub fn print(lines: &[String]) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    match writeln!(out, "{}", lines.join("\n")).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the output"),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(&[serde_json::to_string_pretty(value)?])
}

/// Indented lines whose columns line up.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let widths: [usize; N] = std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("  {cell:width$}"));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// Never rounds a risk up to certainty, or a chance down to none.
pub fn percent(share: f64) -> String {
    match share {
        1.0 => "100%".to_owned(),
        0.0 => "0%".to_owned(),
        0.999.. => ">99.9%".to_owned(),
        ..0.001 => "<0.1%".to_owned(),
        _ => format!("{:.1}%", share * 100.0),
    }
}

/// `1 disk`, `2 disks`, `2 losses`, `2 entries`.
pub fn count(number: usize, noun: &str) -> String {
    match noun.strip_suffix("ry") {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{number} {stem}ries"),
        None if noun.ends_with('s') => format!("{number} {noun}es"),
        None => format!("{number} {noun}s"),
    }
}
