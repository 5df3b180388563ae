//! Translates FUSE requests into calls on [`Fs`].

use std::sync::Arc;

use crate::fs::Fs;

pub struct Adapter(Arc<Fs>);

impl Adapter {
    pub fn new(fs: Arc<Fs>) -> Adapter {
        Adapter(fs)
    }
}

impl fuser::Filesystem for Adapter {}
