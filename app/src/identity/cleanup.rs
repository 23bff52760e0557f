//! Deleting codes, sessions and refresh tokens: when they expire, and when their person is erased or removed.

use ledger_domain::vault::Lookup;
use ledger_domain::{BrandId, VaultId};
use ledger_store::{Database, Result};
use sqlx::PgConnection;

pub(crate) async fn sweep_sign_ins(database: &Database) -> Result<()> {
    database.sweep("live.mailed_codes", "refilled_at < now() AND expires_at < now()").await?;
    database.sweep("live.browser_sessions", "expires_at < now()").await?;
    database.sweep("live.browser_stash", "expires_at < now()").await?;
    database.sweep("live.refresh_tokens", "expires_at < now()").await
}

/// Deletes an address's codes, sessions and refresh tokens at a brand.
pub(crate) async fn erase_sign_ins(database: &Database, brand: BrandId, address: Lookup) -> Result<()> {
    let sql = "WITH codes AS (DELETE FROM live.mailed_codes WHERE address = $1 AND brand = $2), \
        sessions AS (DELETE FROM live.browser_sessions WHERE address = $1 AND brand = $2) \
        DELETE FROM live.refresh_tokens WHERE address = $1 AND brand = $2";
    let delete = sqlx::query(sql).bind(address).bind(brand.0);
    database.run("erase_sign_ins", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
}

pub(super) async fn end_staff_sessions(database: &Database, staff_id: VaultId) -> Result<()> {
    let delete = sqlx::query("DELETE FROM live.browser_sessions WHERE staff = $1").bind(staff_id.0);
    database.run("browser_session", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
}
