//! Questions about the stored log, and the invariants that hold for it after any test.

use super::database::Database;
use super::routes::License;
use super::wait::wait_until;

/// SQL for a snapshot's `state` with another seat limit. Both limits must be from 128 to 16,383, which take two bytes.
pub fn state_with_seat_limit(from: usize, to: usize) -> String {
    // The limit follows the mark of `Some`, and comes before the days of grace, of which there are none.
    let bytes = |limit: usize| format!("'\\x01{:02x}{:02x}00'::bytea", (limit % 128) + 128, limit / 128);
    format!("overlay(state PLACING {} FROM position({} IN state))", bytes(to), bytes(from))
}

/// Each query returns the rows that are wrong. It is one statement, so concurrent writes cannot mislead it.
const VIOLATIONS: [(&str, &str); 6] = [
    (
        "a brand's positions have a gap, or disagree with its log's size",
        "SELECT brand, size, count(position), min(position), max(position)
         FROM logs FULL JOIN events USING (brand) GROUP BY brand, size
         HAVING (count(position), count(DISTINCT position), min(position), max(position))
                IS DISTINCT FROM (size, size, 0, size - 1)",
    ),
    (
        "a stream's sequence does not count from 1 in the order of the log",
        "SELECT * FROM (
             SELECT aggregate_id, sequence,
                    row_number() OVER (PARTITION BY aggregate_type, aggregate_id ORDER BY position) AS expected
             FROM events) numbered
         WHERE sequence <> expected",
    ),
    (
        "a read model has other rows than the log has events",
        "SELECT * FROM (VALUES
             ('{LicenseKeyIssued,AnonymousKeyIssued,CodeIssued}'::text[], (SELECT count(*) FROM read.license_keys)),
             ('{LicenseProvisioned}', (SELECT count(*) FROM read.licenses)),
             ('{BatchCreated}', (SELECT count(*) FROM read.batches)),
             ('{LicenseActivated}', (SELECT count(*) FROM read.activations))) model (made_by, row_count)
         WHERE row_count <> (SELECT count(*) FROM events WHERE event_type = ANY(made_by))",
    ),
    (
        "a license's seats_used differs from the log",
        "SELECT id, seats_used FROM read.licenses license
         WHERE seats_used <> (
             SELECT count(*) FILTER (WHERE event_type = 'LicenseActivated')
                  - count(*) FILTER (WHERE event_type IN ('LicenseDeactivated', 'SeatLapsed'))
             FROM events WHERE payload->>'license_id' = license.id::text)
             - (SELECT count(*) FROM read.activations
                WHERE license_key_id = license.license_key_id AND license_id = license.id AND is_staging)",
    ),
    (
        "a license's seats_used differs from its active activations",
        "SELECT id, seats_used FROM read.licenses license
         WHERE seats_used <> (
             SELECT count(*) FROM read.activations
             WHERE license_key_id = license.license_key_id AND license_id = license.id
                 AND deactivated_at IS NULL AND NOT is_staging)",
    ),
    (
        "a license's status differs from the log",
        "SELECT id, status FROM read.licenses license
         WHERE status::text IS DISTINCT FROM (
             SELECT outcome FROM events JOIN (VALUES
                 ('LicenseProvisioned', 'valid'), ('LicenseResumed', 'valid'), ('LicenseReinstated', 'valid'),
                 ('LicenseSuspended', 'suspended'), ('LicenseCancelled', 'cancelled')
             ) change (event_type, outcome) USING (event_type)
             WHERE payload->>'license_id' = license.id::text ORDER BY position DESC LIMIT 1)",
    ),
];

impl Database {
    pub async fn event_count(&self) -> usize {
        self.count("events").await
    }

    pub async fn count_events_of(&self, event_type: &str) -> usize {
        self.count(&format!("events WHERE event_type = '{event_type}'")).await
    }

    /// Appends `count` events to the stream of the newest event that matches the SQL condition `like`.
    /// The read models are not updated.
    /// `payload` is SQL, and may use that event's columns and `n`, which counts from 1.
    pub async fn append_like(&self, like: &str, count: usize, version: &str, payload: &str) {
        let sql = format!(
            "WITH model AS (SELECT * FROM events WHERE {like} ORDER BY position DESC LIMIT 1),
             head AS (UPDATE logs SET size = size + {count} FROM model WHERE logs.brand = model.brand
                 RETURNING size - {count} AS start,
                     (SELECT max(sequence) FROM events WHERE aggregate_id = model.aggregate_id) AS last)
             INSERT INTO events SELECT aggregate_type, aggregate_id, last + n, event_type, '{version}',
                 ({payload})::json, metadata, brand, start + n - 1
             FROM model, head, generate_series(1, {count}) n"
        );
        self.execute(&sql).await.unwrap();
    }

    /// Waits until this many streams that are not short keys have a snapshot.
    pub async fn wait_for_long_snapshots(&self, count: usize) {
        let are_saved = async || self.count("read.snapshots WHERE sequence > 64").await == count;
        wait_until("the long streams have their snapshots", are_saved).await;
    }

    /// The types of a license's events, oldest first.
    pub async fn history(&self, license: &License) -> Vec<String> {
        let id = &license.id;
        self.texts(&format!(
            "SELECT event_type FROM events WHERE payload->>'license_id' = '{id}' ORDER BY position"
        ))
        .await
    }

    /// Asserts that the log has no gap and that the read models agree with it.
    pub async fn assert_consistent(&self) {
        for (violation, query) in VIOLATIONS {
            let rows = self.texts(&format!("SELECT to_json(wrong)::text FROM ({query}) wrong")).await;
            assert!(rows.is_empty(), "{violation}: {rows:#?}");
        }
    }
}
