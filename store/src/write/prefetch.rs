//! Loads the streams that the cache lacks while the brand's committer appends, so that neither waits for the other.

use std::collections::HashMap;
use std::sync::Arc;

use ledger_domain::BrandId;
use tokio::sync::mpsc;

use super::group_commit::BATCH_WRITES_MAX;
use super::load;
use super::pending::{PendingWrite, PendingWrites};
use super::resources::WriteResources;
use crate::Result;

pub(super) async fn run(
    brand: BrandId,
    resources: Arc<WriteResources>,
    mut queue: mpsc::Receiver<Box<dyn PendingWrite>>,
    loaded: mpsc::Sender<PendingWrites>,
) {
    // Reserve room in the channel before loading, so that at most two loads are held in memory.
    while let Ok(room) = loaded.reserve().await {
        let mut writes = Vec::new();
        if queue.recv_many(&mut writes, BATCH_WRITES_MAX).await == 0 {
            break;
        }
        writes.retain(|write| !write.is_abandoned());
        if let Err(error) = load_missing(brand, &resources, &mut writes).await {
            tracing::debug!(%error, "cannot load ahead; the writer tries again, and answers for it");
        }
        room.send(writes);
    }
}

/// Attaches the loaded states to the writes. They stay out of the cache, where they could replace newer ones. A
/// stream that is too long for one statement is left to the committer.
async fn load_missing(brand: BrandId, resources: &WriteResources, writes: &mut PendingWrites) -> Result<()> {
    let missing =
        writes.iter().flat_map(|write| write.reads()).filter(|read| !resources.is_cached(brand, read.id));
    let mut streams = HashMap::from_iter(missing.map(|read| (read.id, read.clone())));
    if streams.is_empty() {
        return Ok(());
    }
    for behind in load::refresh(&mut resources.database.acquire().await?, brand, &mut streams).await? {
        streams.remove(&behind.id);
    }
    for write in writes {
        let wanted = Vec::from_iter(write.reads().iter().filter_map(|read| streams.get(&read.id)).cloned());
        wanted.into_iter().for_each(|stream| write.attach(stream));
    }
    Ok(())
}
