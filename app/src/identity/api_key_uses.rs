//! When each API key was last used. A node notes that in memory and saves it in the background, so that no request
//! waits for it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use chrono::{DateTime, Utc};
use ledger_domain::{ApiKeyId, Timestamp};
use ledger_store::{Database, Result};
use sqlx::PgConnection;
use uuid::Uuid;

#[derive(Clone)]
pub(super) struct ApiKeyUses {
    database: Database,
    unsaved: Arc<Mutex<HashMap<ApiKeyId, Timestamp>>>,
}

impl ApiKeyUses {
    pub fn new(database: Database) -> Self {
        Self { database, unsaved: Arc::default() }
    }

    pub fn note(&self, id: ApiKeyId, at: Timestamp) {
        self.unsaved().insert(id, at.whole_seconds());
    }

    pub async fn save(&self) -> Result<()> {
        let uses = self.unsaved().clone();
        if uses.is_empty() {
            return Ok(());
        }
        // In the order of their ids, so that two nodes cannot deadlock.
        let sql = "INSERT INTO live.api_key_uses AS old SELECT * FROM unnest($1::uuid[], $2::timestamptz[]) ORDER BY 1 \
            ON CONFLICT (api_key) DO UPDATE SET used_at = greatest(old.used_at, excluded.used_at)";
        let (ids, times): (Vec<_>, Vec<_>) =
            uses.iter().map(|(id, at)| (id.0, DateTime::<Utc>::from(*at))).collect();
        let save = sqlx::query(sql).bind(ids).bind(times);
        self.database.run("api_key_uses", async |db: &mut PgConnection| save.execute(db).await).await?;
        self.unsaved().retain(|id, at| uses.get(id) != Some(at));
        Ok(())
    }

    pub async fn last(&self, ids: &[ApiKeyId]) -> Result<HashMap<ApiKeyId, Timestamp>> {
        let mut uses = self.unsaved().clone();
        let read = sqlx::query_as::<_, (Uuid, DateTime<Utc>)>(
            "SELECT * FROM live.api_key_uses WHERE api_key = ANY($1)",
        )
        .bind(Vec::from_iter(ids.iter().map(|id| id.0)));
        for (id, at) in
            self.database.run("api_key_uses", async |db: &mut PgConnection| read.fetch_all(db).await).await?
        {
            let last = uses.entry(ApiKeyId(id)).or_default();
            *last = Timestamp::from(at).max(*last);
        }
        Ok(uses)
    }

    fn unsaved(&self) -> MutexGuard<'_, HashMap<ApiKeyId, Timestamp>> {
        self.unsaved.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
