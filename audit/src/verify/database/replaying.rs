//! The pass that replays each log stream by stream, and compares the result with what the database holds.

use ledger_domain::BrandId;
use ledger_projections::Tallies;
use ledger_store::{Progress, Result, StreamScan};
use sqlx::PgConnection;
use tokio::sync::mpsc;

use super::{Logs, with_deadline};
use crate::verify::report::{ProblemKind, VerificationReport};
use crate::verify::snapshots::{self, Snapshots};
use crate::verify::stored::{self, Expected};
use crate::verify::stream::StreamCheck;

/// What the streams that ended in one page must have stored.
pub(super) struct Replayed {
    brand: BrandId,
    expected: Expected,
    ends_log: bool,
}

/// Compares what the replay sends with the database. It ends only after the replay, so its connection holds the lock
/// on the read models for both.
pub(super) async fn compare_stored(
    mut db: PgConnection,
    has_read_models: bool,
    mut waiting: mpsc::Receiver<Replayed>,
) -> Result<VerificationReport> {
    let mut report = VerificationReport::default();
    let mut tallies = Tallies::default();
    while let Some(Replayed { brand, mut expected, ends_log }) = waiting.recv().await {
        tallies.add(std::mem::take(&mut expected.rows.tallies));
        with_deadline(expected.compare(&mut db, brand, has_read_models, &mut report)).await?;
        if ends_log && has_read_models {
            let differs = |message| report.add_problem(ProblemKind::ReadModel.of(brand, message));
            with_deadline(std::mem::take(&mut tallies).compare(&mut db, brand, differs)).await?;
        }
    }
    Ok(report)
}

pub(super) async fn replay_logs(
    db: PgConnection,
    logs: Logs,
    has_read_models: bool,
    finished: mpsc::Sender<Replayed>,
    progress: Progress,
) -> Result<VerificationReport> {
    let report = VerificationReport::default();
    let mut replay = Replay { db, has_read_models, open: None, finished: Expected::default(), report };
    for (brand, log) in logs {
        let (mut scan, mut replayed) = (StreamScan::new(brand, log.end, None), 0);
        loop {
            let count = with_deadline(replay.next_page(brand, &mut scan)).await?;
            let expected = std::mem::take(&mut replay.finished);
            if finished.send(Replayed { brand, expected, ends_log: count.is_none() }).await.is_err() {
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
    has_read_models: bool,
    open: Option<OpenStream>,
    finished: Expected,
    report: VerificationReport,
}

/// The stream that may go on in the next page.
struct OpenStream {
    type_and_id: (String, String),
    check: StreamCheck,
    expected: Expected,
    snapshot_sequence: Option<i64>,
}

impl Replay {
    /// Replays the next page, and returns its number of entries; `None` after the last.
    async fn next_page(&mut self, brand: BrandId, scan: &mut StreamScan) -> sqlx::Result<Option<usize>> {
        let page = scan.next_page(&mut self.db).await?;
        let snapshots = match &page {
            Some(page) if self.has_read_models => Snapshots::of_page(&mut self.db, page).await?,
            _ => Snapshots::default(),
        };
        for entry in page.iter().flatten() {
            let continues = |OpenStream { type_and_id: (kind, id), .. }: &_| {
                *id == entry.stream && *kind == entry.stream_type
            };
            if !self.open.as_ref().is_some_and(continues) {
                self.finish_stream(brand);
                self.open = StreamCheck::start(entry, &mut self.report).map(|check| OpenStream {
                    type_and_id: (entry.stream_type.clone(), entry.stream.clone()),
                    expected: Expected::of(check.stream.id),
                    snapshot_sequence: snapshots.sequence_of(&check.stream),
                    check,
                });
            }
            let Some(OpenStream { check, expected, .. }) = &mut self.open else { continue };
            if let Some(replayed) = check.push(entry, &mut expected.rows, &mut self.report) {
                expected.add(entry, &replayed);
            }
            if snapshots.differs_from(brand, &check.stream) {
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
        let Some(OpenStream { check, expected, snapshot_sequence, .. }) = self.open.take() else { return };
        if let Some(problem) =
            snapshots::misplacement(&check.stream, snapshot_sequence).filter(|_| self.has_read_models)
        {
            let message = format!("the snapshot of stream {} {problem}", check.stream.id);
            self.report.add_problem(ProblemKind::ReadModel.of(brand, message));
        }
        self.finished.merge(expected);
    }
}
