//! The source of the current time.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use ledger_domain::Timestamp;

/// The system's clock, which the demo can set back to write history through the real write path.
#[derive(Clone, Default)]
pub struct Clock {
    offset_micros: Arc<AtomicI64>,
}

impl Clock {
    pub fn now(&self) -> Timestamp {
        Timestamp::from(chrono::Utc::now()).saturating_add_micros(self.offset_micros.load(Ordering::Relaxed))
    }

    /// Sets this clock and all its clones back from the system's time.
    pub fn set_days_ago(&self, days: u16) {
        self.offset_micros.store(-i64::from(days) * 86_400_000_000, Ordering::Relaxed);
    }
}
