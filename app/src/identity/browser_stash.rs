//! What pages keep between one browser's requests. Any node can read a value, but only with the browser's secret, so
//! what someone typed is not in the database for anyone else.

use std::time::Duration;

use ledger_domain::Digest;
use ledger_store::{Database, Error, Result, Store};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use sqlx::PgConnection;

#[derive(Clone)]
pub struct BrowserStash {
    database: Database,
}

/// The place of one value.
pub struct Stashed {
    database: Database,
    id: Digest,
    key: Digest,
}

impl BrowserStash {
    pub(crate) fn new(store: &Store) -> Self {
        Self { database: store.database.clone() }
    }

    pub fn entry(&self, secret: &str, name: &str) -> Stashed {
        let hash = |purpose: &[u8]| Digest::sha256(&[purpose, secret.as_bytes(), b" ", name.as_bytes()]);
        Stashed { database: self.database.clone(), id: hash(b"stash id "), key: hash(b"stash key ") }
    }
}

impl Stashed {
    pub async fn put(&self, value: Vec<u8>, lifetime: Duration) -> Result<()> {
        self.write(value, lifetime, true).await.map(drop)
    }

    /// Returns `false`, and changes nothing, if there is a value.
    pub async fn put_if_absent(&self, value: Vec<u8>, lifetime: Duration) -> Result<bool> {
        self.write(value, lifetime, false).await
    }

    pub async fn get(&self) -> Result<Option<Vec<u8>>> {
        self.read("SELECT value FROM live.browser_stash WHERE id = $1 AND expires_at > now()").await
    }

    /// Of several callers, only one gets the value.
    pub async fn take(&self) -> Result<Option<Vec<u8>>> {
        self.read("DELETE FROM live.browser_stash WHERE id = $1 AND expires_at > now() RETURNING value").await
    }

    async fn write(&self, mut value: Vec<u8>, lifetime: Duration, replaces: bool) -> Result<bool> {
        let nonce = rand::random::<[u8; NONCE_LEN]>();
        self.cipher()?
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut value)
            .map_err(damaged)?;
        let sql = "INSERT INTO live.browser_stash AS old VALUES ($1, $2, now() + $3) ON CONFLICT (id) \
            DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at WHERE $4 OR old.expires_at <= now()";
        let write = sqlx::query(sql)
            .bind(self.id.0)
            .bind([&nonce[..], &value].concat())
            .bind(lifetime)
            .bind(replaces);
        let written =
            self.database.run("browser_stash", async |db: &mut PgConnection| write.execute(db).await).await?;
        Ok(written.rows_affected() == 1)
    }

    async fn read(&self, sql: &str) -> Result<Option<Vec<u8>>> {
        let read = sqlx::query_scalar::<_, Vec<u8>>(sql).bind(self.id.0);
        let found =
            self.database.run("browser_stash", async |db: &mut PgConnection| read.fetch_optional(db).await);
        let Some(mut stored) = found.await? else { return Ok(None) };
        let (nonce, text) = stored.split_first_chunk_mut().ok_or_else(|| damaged(()))?;
        let value = self.cipher()?.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), text);
        Ok(Some(value.map_err(damaged)?.to_vec()))
    }

    fn cipher(&self) -> Result<LessSafeKey> {
        UnboundKey::new(&AES_256_GCM, &self.key.0).map(LessSafeKey::new).map_err(damaged)
    }
}

fn damaged<Cause>(_: Cause) -> Error {
    Error::Internal("a value in live.browser_stash does not fit its key".to_owned())
}
