//! Progress reporting for long-running work.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// How far some work has come. The work advances it, and whoever waits reads it through a clone.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Stage>>);

#[derive(Clone, Copy, Default)]
pub struct Stage {
    pub name: &'static str,
    pub done: u64,
    pub total: u64,
}

impl Progress {
    pub fn start(&self, name: &'static str, total: u64) {
        *self.lock() = Stage { name, done: 0, total };
    }

    pub fn advance(&self, steps: usize) {
        self.lock().done += steps as u64;
    }

    pub fn stage(&self) -> Stage {
        *self.lock()
    }

    fn lock(&self) -> MutexGuard<'_, Stage> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
