//! A user's own parity checks: one row of zeros and ones to a line.
//!
//! Separators and brackets carry no meaning, so rows pasted from a spreadsheet or an algebra
//! system read alike. `#` starts a comment. Rows that follow from others are allowed.

use std::path::Path;

use super::bits::{self, LENGTH_MAX};
use super::error::CodeError;
use super::linear::LinearCode;
use crate::text;

const FILE_BYTES_MAX: usize = 1 << 20;
const FORMAT: &str = "write one parity check to a line, such as `1 1 0 1`, `1,1,0,1` or `1101`";

pub fn read(path: &Path) -> Result<LinearCode, CodeError> {
    let text = text::read(path, FILE_BYTES_MAX)
        .map_err(|error| CodeError::refused(error.to_string(), format!("in a text file, {FORMAT}")))?;
    parse(&text).map_err(|problem| CodeError::refused(format!("{}: {problem}", text::escape_path(path)), FORMAT))
}

/// These would otherwise pass for comments.
const SPREADSHEET_ERRORS: [&str; 7] = ["#REF!", "#N/A", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"];

pub(super) fn parse(text: &str) -> Result<LinearCode, String> {
    let mut rows = Vec::new();
    let mut first = None;
    for (line, content) in (1..).zip(text.lines()) {
        let (mut row, mut width) = (0, 0);
        // Spreadsheets announce their separator like this, and Markdown fences a block.
        if line == 1 && content.starts_with("sep=") || content.starts_with("```") {
            continue;
        }
        if let Some(error) = SPREADSHEET_ERRORS.iter().find(|error| content.contains(**error)) {
            return Err(format!("line {line} has the spreadsheet error {error}, where only 0 and 1 are allowed"));
        }
        let content = without_decimals(content.split('#').next().unwrap_or_default());
        let mut row_ended = false;
        // Semicolons part cells in a spreadsheet, but whole rows in `1 1 0; 0 1 1`.
        let mut cell_width = 0;
        for c in content.chars() {
            cell_width += usize::from(matches!(c, '0' | '1'));
            match c {
                '0' | '1' if row_ended => return Err(format!("line {line} holds several rows")),
                '0' | '1' if width == LENGTH_MAX => {
                    return Err(format!("line {line} is longer than the limit of 128 columns"));
                }
                '0' => width += 1,
                '1' => (row, width) = (row | bits::bit(width), width + 1),
                ']' | ')' => row_ended = width > 0,
                ';' => row_ended |= std::mem::take(&mut cell_width) > 1,
                ',' | '|' | '"' | '\'' | '[' | '(' => {}
                _ if c.is_whitespace() => {}
                _ => {
                    return Err(format!("line {line} has {c:?}, where only 0 and 1 are allowed"));
                }
            }
        }
        if width > 0 {
            let gaps = empty_cells(&content);
            let (first_line, n, first_gaps) = first.get_or_insert((line, width, gaps.clone()));
            // Closing the gaps would move ones into other columns.
            if gaps != *first_gaps {
                return Err(format!("lines {first_line} and {line} differ in their empty cells, which need a 0"));
            }
            if width != *n {
                return Err(format!("line {line} has {width} columns but line {first_line} has {n}"));
            }
            rows.push(row);
        }
    }
    let (_, n, _) = first.ok_or("there are no rows")?;
    Ok(LinearCode::from_checks(n, rows))
}

/// The places of the blank cells that come before a spreadsheet row's last digit.
fn empty_cells(line: &str) -> Vec<usize> {
    let row = line.trim_end_matches(|c| !matches!(c, '0' | '1'));
    let is_used = |&separator: &char| row.trim_start().contains(separator);
    let Some(separator) = [',', ';', '\t'].into_iter().find(is_used) else {
        return Vec::new();
    };
    let cells = row.split(separator).enumerate();
    let blank = cells.filter(|(_, cell)| !cell.contains(['0', '1']));
    blank.map(|(place, _)| place).collect()
}

/// Turns `1.0` and `0.000e+00`, as numerical programs write them, into single digits.
fn without_decimals(line: &str) -> String {
    let ends_number = |c: char| !c.is_ascii_digit() && !".eE+".contains(c);
    let plain = |piece: &str| {
        let number = piece.trim_end_matches(ends_number);
        match number.parse::<f64>() {
            Ok(value) if number.contains(['.', 'e', 'E']) && (value == 0.0 || value == 1.0) => {
                format!("{value}{}", &piece[number.len()..])
            }
            _ => piece.to_owned(),
        }
    };
    line.split_inclusive(ends_number).map(plain).collect()
}
