//! Loads the streams that the cache lacks while the brand's writer appends, so that neither waits for the other.

use std::collections::HashMap;
use std::sync::Arc;

use ledger_domain::BrandId;
use tokio::sync::mpsc;

use super::group_commit::{BATCH_WRITES_MAX, Shared};
use super::load;
use super::pending::{PendingWrite, PendingWrites};
use crate::Result;

pub(super) async fn run(
    brand: BrandId,
    shared: Arc<Shared>,
    mut queue: mpsc::Receiver<Box<dyn PendingWrite>>,
    loaded: mpsc::Sender<PendingWrites>,
) {
    // Waiting for room first keeps the states in flight to two loads' worth.
    while let Ok(room) = loaded.reserve().await {
        let mut writes = Vec::new();
        if queue.recv_many(&mut writes, BATCH_WRITES_MAX).await == 0 {
            break;
        }
        writes.retain(|write| !write.is_abandoned());
        if let Err(error) = load_missing(brand, &shared, &mut writes).await {
            tracing::debug!(%error, "cannot load ahead; the writer tries again, and answers for it");
        }
        room.send(writes);
    }
}

/// The states stay out of the cache, where they could replace newer ones. A long stream is left to the writer.
async fn load_missing(brand: BrandId, shared: &Shared, writes: &mut PendingWrites) -> Result<()> {
    let missing =
        writes.iter().flat_map(|write| write.reads()).filter(|read| !shared.is_cached(brand, read.id));
    let mut streams = HashMap::from_iter(missing.map(|read| (read.id, read.clone())));
    if streams.is_empty() {
        return Ok(());
    }
    for behind in load::refresh(&mut shared.database.acquire().await?, brand, &mut streams).await? {
        streams.remove(&behind.id);
    }
    for write in writes {
        let wanted = Vec::from_iter(write.reads().iter().filter_map(|read| streams.get(&read.id)).cloned());
        wanted.into_iter().for_each(|stream| write.carry(stream));
    }
    Ok(())
}
