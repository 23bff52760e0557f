//! The bulk of a rebuild: replays the log as it was at the start into the shadow schema, one stream at a time.

use ledger_domain::BrandId;
use ledger_projections::Rows;
use ledger_store::snapshots::{self, Snapshot};
use ledger_store::{Database, Error, Progress, Result, Stream, StreamScan};
use sqlx::PgConnection;
use tokio::sync::mpsc;

use super::shadow::Shadow;
use super::with_deadline;
use crate::replay::{replay_entry, stream_of};

/// The rows that one page of entries leads to, and the snapshots of the streams that end in it.
#[derive(Default)]
struct ReplayedPage {
    entries: usize,
    rows: Rows,
    snapshots: Vec<Snapshot>,
}

impl ReplayedPage {
    fn finish_stream(&mut self, brand: BrandId, stream: Option<Stream>) -> Result<()> {
        if let Some(stream) =
            stream.filter(|stream| snapshots::goes_with_events(stream, 0) || snapshots::is_due(stream))
        {
            self.snapshots.push(Snapshot::of(brand, &stream)?);
        }
        Ok(())
    }
}

/// One connection reads the next page while another writes the last.
pub(super) async fn fill(
    database: &Database,
    shadow: &Shadow,
    sizes: &[(BrandId, u64)],
    progress: &Progress,
) -> Result<()> {
    let (mut reading, mut writing) = (database.dedicated().await?, database.dedicated().await?);
    let (pages, mut waiting) = mpsc::channel(1);
    let read = async move {
        for &(brand, size) in sizes {
            replay(&mut reading, brand, size, &pages).await?;
        }
        Ok(())
    };
    let write = async {
        while let Some(ReplayedPage { entries, rows, snapshots }) = waiting.recv().await {
            shadow.write(&mut writing, &rows, &snapshots).await?;
            progress.advance(entries);
        }
        shadow.analyze(&mut writing).await
    };
    tokio::try_join!(read, write).map(drop)
}

async fn replay(
    connection: &mut PgConnection,
    brand: BrandId,
    size: u64,
    pages: &mpsc::Sender<ReplayedPage>,
) -> Result<()> {
    let send =
        async |page| pages.send(page).await.map_err(|_| Error::Internal("the rebuild stopped".to_owned()));
    let (mut scan, mut current, mut count) = (StreamScan::new(brand, size, None), None::<Stream>, 0);
    while let Some(entries) = with_deadline(scan.next_page(connection)).await? {
        let mut page = ReplayedPage { entries: entries.len(), ..ReplayedPage::default() };
        for entry in &entries {
            if entry.sequence == 1 {
                page.finish_stream(brand, current.take())?;
            }
            let stream = match &mut current {
                Some(stream) => stream,
                None => current.insert(stream_of(entry)?),
            };
            replay_entry(stream, entry, &mut page.rows).map_err(|error| entry.damaged(error))?;
        }
        count += entries.len() as u64;
        send(page).await?;
    }
    // A scan by stream cannot notice the loss of a stream's first or last event, so compare the count.
    if count != size {
        return Err(Error::Internal(format!(
            "only {count} of the {size} entries of brand {brand} can be replayed; run `audit verify`"
        )));
    }
    let mut last = ReplayedPage::default();
    last.finish_stream(brand, current)?;
    send(last).await
}
