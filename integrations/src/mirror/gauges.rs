//! How far each brand's stream is behind its log, for `/metrics` and for the copying itself.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ledger_domain::BrandId;
use ledger_store::{FailureLogger, Log};
use metrics::{describe_gauge, gauge};
use tokio::time::sleep;

use super::POLL_INTERVAL;

const LAG: &str = "ledger_mirror_lag_entries";
const STOPPED: &str = "ledger_mirror_stopped";

#[derive(Default)]
pub struct Gauges(Mutex<HashMap<BrandId, Progress>>);

#[derive(Default)]
pub struct Progress {
    log_size: u64,
    /// Entries known to be in the stream.
    pub mirrored: u64,
    pub is_stopped: bool,
}

impl Progress {
    fn publish(&self, brand: BrandId) {
        gauge!(LAG, "brand" => brand.to_string()).set(self.log_size.saturating_sub(self.mirrored) as f64);
        gauge!(STOPPED, "brand" => brand.to_string()).set(u8::from(self.is_stopped));
    }
}

impl Gauges {
    /// Keeps the logs' sizes current. Never returns.
    pub async fn follow(&self, log: &Log) {
        describe_gauge!(LAG, "Entries not known to be in EventStoreDB, by brand");
        describe_gauge!(STOPPED, "1 if a brand's mirror needs an operator");
        let mut failure_log = FailureLogger::new("measuring the mirror's lag");
        loop {
            failure_log.record(log.sizes().await.map(|sizes| {
                for (brand, size) in sizes {
                    self.update(brand, |progress| progress.log_size = size);
                }
            }));
            sleep(POLL_INTERVAL).await;
        }
    }

    pub fn log_sizes(&self) -> Vec<(BrandId, u64)> {
        self.brands().iter().map(|(brand, progress)| (*brand, progress.log_size)).collect()
    }

    pub fn update(&self, brand: BrandId, change: impl FnOnce(&mut Progress)) {
        let mut brands = self.brands();
        let progress = brands.entry(brand).or_default();
        change(progress);
        progress.publish(brand);
    }

    fn brands(&self) -> MutexGuard<'_, HashMap<BrandId, Progress>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A node that is no longer the leader must not keep reporting its last lag.
impl Drop for Gauges {
    fn drop(&mut self) {
        for brand in self.brands().keys() {
            Progress::default().publish(*brand);
        }
    }
}
