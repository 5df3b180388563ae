//! What tests need to know of the catalog's inside.

use super::admission::Admission;
use super::mover::Mover;

impl Admission {
    pub fn is_searching(&self) -> bool {
        self.in_vain.try_take().is_none()
    }
}

impl Mover {
    pub fn is_busy(&self) -> bool {
        self.stream.try_take().is_none()
    }
}
