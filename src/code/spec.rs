//! Reads `family:key=value,...`.

use super::linear::Linear;
use super::{CodeError, families};

pub const SPEC_BYTES_MAX: usize = 4096;

pub fn build(spec: &str, length_max: usize) -> Result<(String, Linear), CodeError> {
    let spec = spec.split_whitespace().collect::<String>().to_lowercase();
    let build = || {
        let (name, rest) = spec.split_once(':')?;
        let pairs = rest.split(',').map(|pair| {
            let (key, value) = pair.split_once('=')?;
            Some((key, value.parse().ok()?))
        });
        let mut values = pairs.collect::<Option<Vec<_>>>()?;
        values.sort_unstable();
        families::build(name, &values)
    };
    match build().filter(|code| code.n() <= length_max && code.k() > 0 && code.unprotected() == 0) {
        Some(code) => Ok((spec, code)),
        None => Err(CodeError::refused(
            format!("{spec:?} names no usable code"),
            "try bg:n=8,r=3",
        )),
    }
}
