//! The seats that are held on a key, across its licenses.

use ledger_domain::{KeyId, LicenseId};
use sqlx::PgConnection;

use super::KeysetPage;
use crate::ActivationRow;

/// Oldest first, whether or not the vault still has their records.
pub async fn page(
    connection: &mut PgConnection,
    key: KeyId,
    licenses: &[LicenseId],
    window: KeysetPage,
) -> sqlx::Result<Vec<ActivationRow>> {
    // `IS TRUE` keeps the planner on the primary key, which gives the order.
    let sql = "SELECT * FROM read.activations \
        WHERE license_key_id = $1 AND id > $3 AND (license_id = ANY($2) AND deactivated_at IS NULL) IS TRUE \
        ORDER BY id LIMIT $4";
    let query = sqlx::query_as(sql).bind(key.0).bind(Vec::from_iter(licenses.iter().map(|id| id.0)));
    query.bind(window.lower_bound()).bind(i64::from(window.limit)).fetch_all(connection).await
}
