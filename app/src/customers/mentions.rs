//! Searches the vault for the records that mention a customer's address, for an erasure.

use ledger_domain::erasure::{Bearing, Mention};
use ledger_domain::vault::Lookup;
use ledger_domain::{BrandId, VaultId};
use sqlx::PgConnection;
use uuid::Uuid;

/// The next page of an address's mentions in streams of one type, each with its stream's id. It reads no read
/// model, so a damaged one cannot hide a mention.
pub(super) async fn next_mentions(
    connection: &mut PgConnection,
    brand: BrandId,
    stream_type: &str,
    address: Lookup,
    after: Uuid,
    limit: u32,
) -> sqlx::Result<Vec<(Uuid, Mention)>> {
    // Materialized, or the planner may walk the whole vault in id order in the hope of an early end.
    let sql = "WITH found AS MATERIALIZED (SELECT id, brand, subject, kind FROM license_vault.records WHERE lookup = $1) \
        SELECT id, subject, \
            ARRAY(SELECT id FROM license_vault.records WHERE record.kind = 'email' AND subject = record.subject AND kind = ANY($6)), \
            ARRAY(SELECT id FROM license_vault.records WHERE record.kind = 'email' AND subject = record.subject \
                AND kind = ANY($7) AND EXISTS (SELECT FROM license_vault.records \
                    WHERE subject = record.subject AND kind = 'email' AND id > record.id)) \
        FROM (SELECT * FROM found WHERE brand = $2 AND id > $3 ORDER BY id) record \
        JOIN LATERAL (SELECT FROM events \
            WHERE aggregate_type = $4 AND aggregate_id = record.subject::text LIMIT 1) stream ON true \
        ORDER BY id LIMIT $5";
    let query = sqlx::query_as(sql).bind(address).bind(brand.0).bind(after).bind(stream_type);
    let [notes, sites] =
        [Bearing::Note, Bearing::Site].map(|bearing| Vec::from_iter(bearing.kinds().map(<&str>::from)));
    let rows: Vec<(_, _, Vec<_>, Vec<_>)> =
        query.bind(i64::from(limit)).bind(notes).bind(sites).fetch_all(connection).await?;
    let ids = |ids: Vec<Uuid>| ids.into_iter().map(VaultId).collect();
    let mention = |(record, stream, notes, sites)| {
        (stream, Mention { record: VaultId(record), notes: ids(notes), sites: ids(sites) })
    };
    Ok(rows.into_iter().map(mention).collect())
}
