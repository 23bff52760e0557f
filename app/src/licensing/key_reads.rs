//! Batches lookups of keys. Starting a statement costs Postgres more than finding a key, so lookups that wait at
//! the same moment share one. There is no timer: a lone lookup runs at once.

use std::num::NonZeroUsize;
use std::sync::Arc;

use ledger_projections::queries::keys;
use ledger_projections::queries::keys::{KeyLookup, KeyWithLicenses};
use ledger_store::{Database, Error, Result, database};
use tokio::sync::{Semaphore, mpsc, oneshot};

const QUEUE_LENGTH_MAX: usize = 8_192;
const GROUP_LOOKUPS_MAX: usize = 256;

type Lookup = (KeyLookup, oneshot::Sender<Result<Vec<KeyWithLicenses>>>);

#[derive(Clone)]
pub(super) struct KeyReads(mpsc::Sender<Lookup>);

impl KeyReads {
    pub fn start(database: Database) -> Self {
        let (queue, mut waiting) = mpsc::channel::<Lookup>(QUEUE_LENGTH_MAX);
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let slots = Arc::new(Semaphore::new(cores.clamp(2, 8)));
        tokio::spawn(async move {
            while let Ok(slot) = slots.clone().acquire_owned().await {
                let (database, mut group) = (database.clone(), Vec::new());
                if waiting.recv_many(&mut group, GROUP_LOOKUPS_MAX).await == 0 {
                    break;
                }
                tokio::spawn(async move {
                    run_group(&database, group).await;
                    drop(slot);
                });
            }
        });
        Self(queue)
    }

    /// The statement begins after this call, so it sees every write that was answered before.
    pub async fn read(&self, wanted: KeyLookup) -> Result<Vec<KeyWithLicenses>> {
        let (reply, found) = oneshot::channel();
        self.0
            .try_send((wanted, reply))
            .map_err(|_| Error::Unavailable("Too many reads are waiting".to_owned()))?;
        let found =
            tokio::time::timeout(database::DEADLINE, found).await.map_err(|_| database::too_slow())?;
        found.map_err(|_| Error::Internal("a group read stopped".to_owned()))?
    }
}

/// Runs a group's lookups in one statement. Sending a reply fails only if its caller has stopped waiting.
async fn run_group(database: &Database, mut group: Vec<Lookup>) {
    // Skip lookups whose callers have left, or they would hold up the lookups behind them.
    group.retain(|(_, reply)| !reply.is_closed());
    if group.is_empty() {
        return;
    }
    let (wanted, replies): (Vec<_>, Vec<_>) = group.into_iter().unzip();
    match database.run("key", async |connection| keys::with_lookups(connection, &wanted).await).await {
        Ok(found) => replies.into_iter().zip(found).for_each(|(reply, keys)| drop(reply.send(Ok(keys)))),
        Err(error) => replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone())))),
    }
}
