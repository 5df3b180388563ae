//! Making a daemon's reply safe to print. Any user can run a daemon, and root asks it for its status.
//!
//! Every string of every reply passes through here, so a new field needs no care. An honest daemon has escaped
//! its names already, and those come out as they went in.

use std::io;
use std::time::Duration;

use serde_json::Value;

use super::wire::{Channel, Reply};
use crate::text::escape_hidden;

const REPLY_BYTES_MAX: u64 = 256 << 20;

/// Running out of time is `WouldBlock`.
pub fn receive_reply(channel: &mut Channel, limit: Option<Duration>) -> io::Result<Reply> {
    // A complaint about the JSON may quote it.
    let escaped = |error: io::Error| io::Error::new(error.kind(), escape_hidden(&error.to_string()));
    let reply: Reply = channel.receive(REPLY_BYTES_MAX, limit).map_err(escaped)?;
    let mut json = serde_json::to_value(reply)?;
    escape_strings(&mut json);
    Ok(serde_json::from_value(json)?)
}

/// Keys need none, since those of a `Reply` are our own names and numbers.
fn escape_strings(json: &mut Value) {
    match json {
        Value::String(text) => *text = escape_hidden(text),
        Value::Array(items) => items.iter_mut().for_each(escape_strings),
        Value::Object(fields) => fields.values_mut().for_each(escape_strings),
        _ => {}
    }
}
