//! Reads `family:key=value,...+modification...`, and suggests a spec that works when one does not.
//!
//! Letter case and spaces do not matter, except in the name of a matrix file.

use std::path::Path;

use super::bits::{self, LENGTH_MAX};
use super::construct::{Built, require};
use super::error::CodeError;
use super::families::{FAMILIES, Family, VALUE_MAX};
use super::field::Field;
use super::linear::LinearCode;
use super::matrix;
use super::modify::{MODIFICATIONS, Modification};
use crate::text;

pub const SPEC_BYTES_MAX: usize = 1024;

const SEE_LIST: &str = "`blrcfs codes list` shows the choices";

/// Returns the spec in its usual spelling, and a code that holds data and survives a loss.
pub fn build(spec: &str, length_max: usize) -> Result<(String, LinearCode), CodeError> {
    let too_long = || {
        let problem = format!("the code's spec is longer than the limit of {SPEC_BYTES_MAX} bytes");
        CodeError::refused(problem, "write one like bg:n=8,r=3")
    };
    if spec.len() > SPEC_BYTES_MAX {
        return Err(too_long());
    }
    let (base, modifications) = split_modifications(spec);
    let suffix: String = modifications.iter().map(|m| format!("+{}", m.name)).collect();
    let finish = |code| modified(code, &modifications, length_max);
    let (name, arguments) = base.split_once(':').unwrap_or((base, ""));
    let name = squeeze(name);

    let (base, code) = if name == "matrix" {
        let path = Path::new(arguments.trim());
        if path.as_os_str().is_empty() {
            return Err(CodeError::refused("matrix needs a file", "write matrix:FILE"));
        }
        let base = format!("matrix:{}", text::escape_path(path));
        let remedy = "change the matrix, or let `blrcfs plan` choose a code";
        let code = finish(matrix::read(path)?)
            .map_err(|rule| CodeError::refused(format!("{base}{suffix}: {rule}"), remedy))?;
        (base, code)
    } else {
        let family = find_family(&name)?;
        let values = read_values(family, &squeeze(arguments))?;
        let base = family.spec(&values);
        let code = (family.build)(&values).and_then(finish).map_err(|rule| {
            let nearby = suggest(family, &values, &modifications, &suffix, length_max);
            CodeError::refused(format!("{base}{suffix}: {rule}"), format!("try {nearby}"))
        })?;
        (base, code)
    };
    let spec = base + &suffix;
    if spec.len() > SPEC_BYTES_MAX { Err(too_long()) } else { Ok((spec, code)) }
}

fn squeeze(text: &str) -> String {
    text.trim_start_matches('\u{feff}').split_whitespace().collect::<String>().to_ascii_lowercase()
}

/// Takes only known modifications off the end, so that a file's name may contain a plus.
fn split_modifications(mut spec: &str) -> (&str, Vec<&'static Modification>) {
    let mut found = Vec::new();
    while let Some((rest, last)) = spec.rsplit_once('+')
        && let Some(modification) = MODIFICATIONS.iter().find(|m| m.name == squeeze(last))
    {
        found.insert(0, modification);
        spec = rest;
    }
    (spec, found)
}

fn find_family(name: &str) -> Result<&'static Family, CodeError> {
    let plain = |name: &str| name.replace(['-', '_'], "");
    FAMILIES.iter().find(|family| plain(family.name) == plain(name)).ok_or_else(|| {
        let likeness = |family: &&Family| strsim::jaro_winkler(name, family.name);
        let closest = FAMILIES.iter().rev().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let example = closest.expect("there are families").example();
        let problem = format!("there is no code family {name:?}");
        CodeError::refused(problem, format!("try {example}, or {SEE_LIST}"))
    })
}

fn read_values(family: &Family, arguments: &str) -> Result<Vec<usize>, CodeError> {
    let refuse = |problem: String| {
        let remedy = format!("write it like {}", family.example());
        CodeError::refused(format!("{}: {problem}", family.name), remedy)
    };
    if let Some((_, unknown)) = arguments.rsplit_once('+') {
        let names: Vec<&str> = MODIFICATIONS.iter().map(|m| m.name).collect();
        let problem = format!("there is no modification {unknown:?}");
        return Err(CodeError::refused(problem, format!("choose from {}", names.join(", "))));
    }
    let mut values = vec![None; family.keys.len()];
    for pair in arguments.split(',').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=').ok_or_else(|| refuse(format!("{pair:?} is not key=value")))?;
        let index = family.keys.iter().position(|&(known, _)| known == key);
        let index = index.ok_or_else(|| refuse(format!("there is no parameter {key:?}")))?;
        let number = value
            .parse()
            .ok()
            .filter(|&number| number <= VALUE_MAX)
            .ok_or_else(|| refuse(format!("{key} must be a whole number up to {VALUE_MAX}, not {value:?}")))?;
        if values[index].replace(number).is_some() {
            return Err(refuse(format!("{key} is given twice")));
        }
    }
    if let Some(last) = values.last_mut() {
        *last = last.or(family.last_default);
    }
    let given = values.into_iter().zip(family.keys);
    given.map(|(value, (key, _))| value.ok_or_else(|| refuse(format!("{key} is missing")))).collect()
}

fn modified(mut code: LinearCode, changes: &[&Modification], length_max: usize) -> Built {
    require(changes.is_empty() || code.field() == Field::BINARY, "only binary codes can be modified")?;
    for change in changes {
        code = (change.apply)(&code).map_err(|rule| format!("cannot {}: {rule}", change.name))?;
    }
    require(code.k() > 0, "the parity checks leave no space for data")?;
    if let Some(column) = bits::ones(code.unprotected()).next() {
        let place = format!("column {} of {}", column + 1, code.n());
        return Err(format!("{place} is in no parity check, so one lost disk could lose data"));
    }
    let rule = format!("it has {} columns, and a volume's limit is {length_max}", code.n());
    require(code.n() <= length_max, &rule)?;
    Ok(code)
}

/// A spec that works, close to one that does not.
fn suggest(family: &Family, values: &[usize], changes: &[&Modification], suffix: &str, length_max: usize) -> String {
    let works =
        |values: &[usize], changes| (family.build)(values).and_then(|code| modified(code, changes, length_max)).is_ok();
    if !changes.is_empty() && works(values, &[]) {
        return family.spec(values);
    }
    match neighbours(family, values).find(|nearby| works(nearby, &[])) {
        Some(nearby) if works(&nearby, changes) => family.spec(&nearby) + suffix,
        Some(nearby) => family.spec(&nearby),
        None => family.example(),
    }
}

/// Values that differ in one place by any amount, or in two by a little, nearest first.
fn neighbours(family: &Family, values: &[usize]) -> impl Iterator<Item = Vec<usize>> {
    const LITTLE: usize = 4;
    let mut start = values.to_vec();
    // Another seed is no reliable cure, and each attempt is a search.
    let places: Vec<usize> = (0..values.len()).filter(|&i| family.keys[i].0 != "seed").collect();
    for &place in &places {
        start[place] = start[place].min(LENGTH_MAX);
    }
    let mut found = Vec::new();
    for &first in &places {
        for value in 1..=LENGTH_MAX {
            let mut nearby = start.clone();
            nearby[first] = value;
            for &second in places.iter().filter(|&&second| second > first) {
                let close = start[second].saturating_sub(LITTLE)..=start[second] + LITTLE;
                for other in close.filter(|_| value.abs_diff(start[first]) <= LITTLE) {
                    let mut both = nearby.clone();
                    both[second] = other;
                    found.push(both);
                }
            }
            found.push(nearby);
        }
    }
    // The first key usually sets the length, and people have the disks that they have.
    let gap = |nearby: &[usize]| nearby.iter().zip(&start).map(|(a, b)| a.abs_diff(*b)).sum::<usize>();
    found.sort_by_cached_key(|nearby| (gap(nearby), nearby[0] != start[0], nearby.clone()));
    found.dedup();
    found.into_iter().filter(move |nearby| nearby != values)
}

#[cfg(test)]
mod tests;
