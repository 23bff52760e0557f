//! Appends a batch in one SQL statement.
//!
//! One statement is one transaction and one round trip, so the brand's counter row is never locked while
//! Postgres waits for this node.

use std::fmt::Write;

use chrono::{DateTime, Utc};
use ledger_domain::BrandId;
use ledger_projections::SHORT_KEY_EVENTS_MAX;
use sqlx::{Executor, PgConnection};

use super::batch::Batch;
use super::erasure::Erasure;
use super::parameters::Parameters;
use super::snapshots;

/// Begins a transaction and locks the brand's counter row before the load, for a committer that keeps losing races.
/// The timeouts stop a paused node from freezing the brand.
pub(super) async fn begin_exclusive(connection: &mut PgConnection, brand: BrandId) -> sqlx::Result<()> {
    let sql = format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '2500ms'; \
         SET LOCAL idle_in_transaction_session_timeout = '1s'; \
         UPDATE logs SET size = size WHERE brand = '{brand}'"
    );
    connection.execute(sql.as_str()).await.map(drop)
}

/// Commits, or rolls back if a statement has failed.
pub(super) async fn end_exclusive(connection: &mut PgConnection) -> sqlx::Result<()> {
    connection.execute("COMMIT").await.map(drop)
}

/// Returns `false`, with nothing written, if a stream is not at its expected version, or the batch [must see every
/// commit](Batch::must_see_every_commit) and missed one.
///
/// The check of versions sees the database as it was when the statement began. A conflicting append that commits
/// later is caught by the primary key of `events`.
pub(super) async fn append(
    connection: &mut PgConnection,
    brand: BrandId,
    batch: &Batch,
) -> sqlx::Result<bool> {
    let mut parameters = Parameters::default();
    let versions_hold = versions_hold(&mut parameters, batch)?;
    let sql = if batch.writes_nothing() {
        format!("SELECT {versions_hold}")
    } else {
        write_everything(&mut parameters, brand, batch, &versions_hold)?
    };
    sqlx::query_scalar_with(&sql, parameters.0).fetch_one(connection).await
}

/// An SQL condition: every stream of the batch is still at its expected version.
fn versions_hold(parameters: &mut Parameters, batch: &Batch) -> sqlx::Result<String> {
    let streams = || batch.streams.values();
    let types = parameters.array(streams().map(|staged| staged.stream.aggregate_type()))?;
    let ids = parameters.array(streams().map(|staged| staged.stream.id))?;
    let versions = parameters.array(streams().map(|staged| staged.expected_version))?;
    let instants =
        parameters.array(streams().map(|staged| staged.expected_last_at.map(DateTime::<Utc>::from)))?;
    // A short key's snapshot commits with its last event, so it can tell that event's instant. The event itself may lie
    // on any page of a large table.
    let of_stream = "FROM events WHERE aggregate_type = seen.type AND aggregate_id = seen.id::text";
    Ok(format!(
        "NOT EXISTS (SELECT FROM unnest({types}, {ids}, {versions}, {instants}) AS seen (type, id, version, at) \
         WHERE CASE WHEN coalesce((SELECT sequence {of_stream} ORDER BY sequence DESC LIMIT 1), 0) <> seen.version THEN true \
             WHEN seen.version = 0 OR seen.version <= {SHORT_KEY_EVENTS_MAX} AND (SELECT sequence = seen.version \
                 AND last_at = seen.at FROM read.snapshots WHERE stream = seen.id) THEN false \
             ELSE (SELECT (payload->>'at')::timestamptz {of_stream} AND sequence = seen.version) IS DISTINCT FROM seen.at END)"
    ))
}

/// Builds the statement. Its first CTE, `head`, checks the versions and advances the counter. Every other CTE selects
/// from `head`, so it writes only if the versions hold, and only once the counter is locked.
fn write_everything(
    parameters: &mut Parameters,
    brand: BrandId,
    batch: &Batch,
    versions_hold: &str,
) -> sqlx::Result<String> {
    let (events, records, outcomes) =
        (&batch.writes.events, &batch.writes.vault_records, &batch.idempotency_records);
    let brand = parameters.one(brand.0)?;
    let count = parameters.one(events.len() as i64)?;
    let mut parts = Vec::new();

    let columns = [
        parameters.array(events.iter().map(|event| event.aggregate_type))?,
        parameters.array(events.iter().map(|event| event.stream))?,
        parameters.array(events.iter().map(|event| event.sequence))?,
        parameters.array(events.iter().map(|event| event.name))?,
        parameters.array(events.iter().map(|event| event.version))?,
        parameters.array(events.iter().map(|event| event.payload.as_str()))?,
        parameters.array(events.iter().map(|event| event.metadata.as_str()))?,
    ]
    .join(", ");
    parts.push(format!(
        "INSERT INTO events \
             (aggregate_type, aggregate_id, sequence, event_type, event_version, payload, metadata, brand, position) \
         SELECT type, id::text, sequence, name, version, payload::json, metadata::json, {brand}, start + place - 1 \
         FROM head, unnest({columns}) WITH ORDINALITY AS e (type, id, sequence, name, version, payload, metadata, place)"
    ));

    if !records.is_empty() {
        let columns = [
            parameters.array(records.iter().map(|record| record.id.0))?,
            parameters.array(records.iter().map(|record| record.subject))?,
            parameters.array(records.iter().map(|record| <&str>::from(record.kind)))?,
            parameters.array(records.iter().map(|record| record.value.as_str()))?,
            parameters.array(records.iter().map(|record| record.salt))?,
            parameters.array(records.iter().map(|record| record.indexes.lookup))?,
            parameters.array(records.iter().map(|record| record.indexes.claim))?,
            parameters.array(records.iter().map(|record| record.indexes.site))?,
        ]
        .join(", ");
        parts.push(format!(
            "INSERT INTO license_vault.records (brand, id, subject, kind, value, salt, lookup, claim, site) \
             SELECT {brand}, record.* FROM head, unnest({columns}) AS record"
        ));
    }

    if !outcomes.is_empty() {
        // An array of arrays must be rectangular, so each list of subjects travels as text.
        let list = |ids: &[uuid::Uuid]| Vec::from_iter(ids.iter().map(ToString::to_string)).join(",");
        let columns = [
            parameters.array(outcomes.iter().map(|record| record.key.0))?,
            parameters.array(outcomes.iter().map(|record| record.request.as_slice()))?,
            parameters.array(outcomes.iter().map(|record| record.outcome.as_slice()))?,
            parameters.array(outcomes.iter().map(|record| list(&record.subjects)))?,
        ]
        .join(", ");
        parts.push(format!(
            "INSERT INTO live.idempotency_records (brand, key, request, outcome, subjects) \
             SELECT {brand}, key, request, outcome, string_to_array(subjects, ',')::uuid[] \
             FROM head, unnest({columns}) AS record (key, request, outcome, subjects)"
        ));
    }

    if !batch.writes.erased.is_empty() {
        parts.extend(erase(parameters, &brand, &batch.writes.erased)?);
    }

    if !batch.snapshots.is_empty() {
        parts.push(snapshots::upsert_sql(parameters, "read", &batch.snapshots, "EXISTS (SELECT FROM head)")?);
    }

    for write in batch.writes.rows.writes().map_err(|error| sqlx::Error::Encode(error.into()))? {
        parts.push((write.sql)("read", &format!("(SELECT {} FROM head)", parameters.one(write.json)?)));
    }

    // `log` is the row as it is once locked; the subquery sees it as it was when the statement began.
    let no_commit_missed = if batch.must_see_every_commit() {
        format!("log.xmin = (SELECT xmin FROM logs WHERE brand = {brand})")
    } else {
        "true".to_owned()
    };
    let mut sql = format!(
        "WITH head AS (INSERT INTO logs AS log (brand, size) \
             SELECT {brand}, {count} WHERE set_config('lock_timeout', '2500ms', true) <> '' AND {versions_hold} \
             ON CONFLICT (brand) DO UPDATE SET size = log.size + excluded.size WHERE {no_commit_missed} \
             RETURNING size - {count} AS start)"
    );
    for (index, part) in parts.iter().enumerate() {
        write!(sql, ", part_{index} AS ({part})").expect("a String takes any text");
    }
    Ok(sql + " SELECT EXISTS (SELECT FROM head)")
}

/// Idempotency records are blanked and kept, so that a retried request is refused instead of bringing the data back.
fn erase(parameters: &mut Parameters, brand: &str, erased: &Erasure) -> sqlx::Result<[String; 2]> {
    let subjects = parameters.one(Vec::from_iter(erased.subjects.iter().copied()))?;
    let whole_subjects = parameters.one(Vec::from_iter(erased.whole_subjects.iter().copied()))?;
    let records = parameters.one(Vec::from_iter(erased.records.iter().copied()))?;
    // `IS TRUE` keeps the planner from reading all the brand's idempotency records by the primary key.
    Ok([
        format!(
            "DELETE FROM license_vault.records USING head \
             WHERE brand = {brand} AND (subject = ANY({whole_subjects}) OR id = ANY({records}))"
        ),
        format!(
            "UPDATE live.idempotency_records SET request = '', outcome = '' FROM head \
             WHERE (brand = {brand}) IS TRUE AND subjects && {subjects}"
        ),
    ])
}
