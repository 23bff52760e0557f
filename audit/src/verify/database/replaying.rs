//! The pass that replays each log stream by stream, and compares the result with what the database holds.

use ledger_domain::BrandId;
use ledger_store::{Progress, Result, StreamScan};
use sqlx::PgConnection;
use tokio::sync::mpsc;

use super::{Logs, with_deadline};
use crate::verify::report::{ProblemKind, VerificationReport};
use crate::verify::snapshots::Snapshots;
use crate::verify::stored::{self, Expected};
use crate::verify::stream::StreamCheck;

/// Compares what the replay sends with the database. It ends only after the replay, so its connection holds the lock
/// on the read models for both.
pub(super) async fn compare_stored(
    mut db: PgConnection,
    has_read_models: bool,
    mut waiting: mpsc::Receiver<(BrandId, Expected)>,
) -> Result<VerificationReport> {
    let mut report = VerificationReport::default();
    while let Some((brand, expected)) = waiting.recv().await {
        with_deadline(expected.compare(&mut db, brand, has_read_models, &mut report)).await?;
    }
    Ok(report)
}

pub(super) async fn replay_logs(
    mut db: PgConnection,
    logs: Logs,
    has_read_models: bool,
    finished: mpsc::Sender<(BrandId, Expected)>,
    progress: Progress,
) -> Result<VerificationReport> {
    let snapshots =
        if has_read_models { with_deadline(Snapshots::list(&mut db)).await? } else { Snapshots::default() };
    let report = VerificationReport::default();
    let mut replay = Replay { db, snapshots, open: None, finished: Expected::default(), report };
    for (brand, log) in logs {
        let (mut scan, mut replayed) = (StreamScan::new(brand, log.end, None), 0);
        loop {
            let count = with_deadline(replay.next_page(brand, &mut scan)).await?;
            if finished.send((brand, std::mem::take(&mut replay.finished))).await.is_err() {
                // The comparison has failed, and its task returns the error.
                return Ok(replay.report);
            }
            let Some(count) = count else { break };
            progress.advance(count);
            replayed += count as u64;
        }
        if replayed < log.events {
            let message =
                format!("{} entries belong to streams that have no first event", log.events - replayed);
            replay.report.add_problem(ProblemKind::Malformed.of(brand, message));
        }
    }
    with_deadline(stored::find_orphans(&mut replay.db, has_read_models, &mut replay.report)).await?;
    Ok(replay.report)
}

struct Replay {
    db: PgConnection,
    snapshots: Snapshots,
    /// The stream that may go on in the next page, by its type and id.
    open: Option<((String, String), StreamCheck, Expected)>,
    finished: Expected,
    report: VerificationReport,
}

impl Replay {
    /// Replays the next page, and returns its number of entries; `None` after the last.
    async fn next_page(&mut self, brand: BrandId, scan: &mut StreamScan) -> sqlx::Result<Option<usize>> {
        let page = scan.next_page(&mut self.db).await?;
        for entry in page.iter().flatten() {
            if self
                .open
                .as_ref()
                .is_none_or(|((kind, id), ..)| *id != entry.stream || *kind != entry.stream_type)
            {
                self.finish_stream(brand);
                self.open = StreamCheck::start(entry, &mut self.report).map(|check| {
                    let expected = Expected::of(check.stream.id);
                    ((entry.stream_type.clone(), entry.stream.clone()), check, expected)
                });
            }
            let Some((_, check, expected)) = &mut self.open else { continue };
            if let Some(replayed) = check.push(entry, &mut expected.rows, &mut self.report) {
                expected.add(entry, &replayed);
            }
            if self.snapshots.is_of(&check.stream) && !Snapshots::matches(&mut self.db, &check.stream).await?
            {
                let message = "the snapshot of this entry's stream differs from the replay";
                self.report.add_problem(ProblemKind::ReadModel.of(brand, message).at(entry.position));
            }
        }
        if page.is_none() {
            self.finish_stream(brand);
        }
        Ok(page.map(|page| page.len()))
    }

    fn finish_stream(&mut self, brand: BrandId) {
        let Some((_, check, expected)) = self.open.take() else { return };
        if self.snapshots.is_ahead_of(&check.stream) {
            let message =
                format!("the snapshot of stream {} is of an event that is not in the log", check.stream.id);
            self.report.add_problem(ProblemKind::ReadModel.of(brand, message));
        }
        self.finished.merge(expected);
    }
}
