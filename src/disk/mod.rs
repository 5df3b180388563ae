//! The seam between the engine and the machine.

use std::sync::Arc;

pub trait Host: Send + Sync {}

/// The machine's own directories and clock.
pub fn real_host() -> Arc<dyn Host> {
    todo!()
}
