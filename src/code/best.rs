//! The default code for a number of disks.

use std::collections::HashSet;

use super::CodeError;
use super::bits::Word;

pub fn default_spec(disks: usize, tolerate: Option<usize>) -> Result<String, CodeError> {
    let losses = tolerate.unwrap_or(if disks <= 5 { 1 } else { 2 });
    if losses == 0 || losses >= disks {
        let problem = format!("no code over {disks} disks survives {losses} losses");
        return Err(CodeError::refused(
            problem,
            "tolerate at least one, and fewer than all",
        ));
    }
    Ok(match (disks, losses) {
        (_, 1) => format!("parity:n={disks}"),
        (8, 2 | 3) => "bg:n=8,r=3".to_owned(),
        _ => format!("best:n={disks},d={}", losses + 1),
    })
}

/// Parity-check columns, each the least that is no sum of d - 2 earlier ones.
pub fn greedy_columns(n: usize, d: usize) -> Vec<Word> {
    let mut sums = vec![HashSet::from([0]); d - 1];
    let mut columns = Vec::new();
    for column in 1.. {
        if columns.len() == n {
            break;
        }
        if !sums[d - 2].contains(&column) {
            for count in (1..d - 1).rev() {
                let more: Vec<Word> = sums[count - 1].iter().map(|sum| sum ^ column).collect();
                sums[count].extend(more);
            }
            columns.push(column);
        }
    }
    columns
}
