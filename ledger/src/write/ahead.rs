//! Loads the streams that the cache lacks while the brand's writer appends, so that neither waits for the other.

use std::collections::HashMap;
use std::sync::Arc;

use ledger_domain::BrandId;
use tokio::sync::mpsc;

use super::writer::{BATCH_JOBS_MAX, Shared};
use super::{Job, Jobs, load};
use crate::Result;

pub(super) async fn run(
    brand: BrandId,
    shared: Arc<Shared>,
    mut queue: mpsc::Receiver<Box<dyn Job>>,
    loaded: mpsc::Sender<Jobs>,
) {
    // Waiting for room first keeps the states in flight to two loads' worth.
    while let Ok(room) = loaded.reserve().await {
        let mut jobs = Vec::new();
        if queue.recv_many(&mut jobs, BATCH_JOBS_MAX).await == 0 {
            break;
        }
        jobs.retain(|job| !job.is_abandoned());
        if let Err(error) = supply(brand, &shared, &mut jobs).await {
            tracing::debug!(%error, "cannot load ahead; the writer tries again, and answers for it");
        }
        room.send(jobs);
    }
}

/// The states stay out of the cache, where they could replace newer ones. A long stream is left to the writer.
async fn supply(brand: BrandId, shared: &Shared, jobs: &mut Jobs) -> Result<()> {
    let missing = jobs.iter().flat_map(|job| job.reads()).filter(|read| !shared.has(brand, read.id));
    let mut streams = HashMap::from_iter(missing.map(|read| (read.id, read.clone())));
    if streams.is_empty() {
        return Ok(());
    }
    for behind in load::refresh(&mut shared.database.lease().await?, brand, &mut streams).await? {
        streams.remove(&behind.id);
    }
    for job in jobs {
        let wanted = Vec::from_iter(job.reads().iter().filter_map(|read| streams.get(&read.id)).cloned());
        wanted.into_iter().for_each(|stream| job.carry(stream));
    }
    Ok(())
}
