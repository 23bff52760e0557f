//! Every license of a brand at one instant, replayed key by key in constant memory.

use std::sync::Arc;

use cqrs_es::Aggregate;
use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{KeyId, Timestamp};
use ledger_store::{Result, StreamScan, WalPosition};
use sqlx::PgConnection;

use super::History;
use super::past_key::status_at;
use super::replay::{KeyReader, had_happened};
use super::vault_values::owner_records;
use crate::identity::Reader;
use crate::licensing::LicenseStatus;

pub struct Report {
    pub at: Timestamp,
    /// The report covers this many entries of the log, whatever is written while it is read.
    pub log_size: u64,
    history: History,
    brand: Arc<Brand>,
    until: Option<Timestamp>,
    shows_keys: bool,
    scan: StreamScan,
    wal_position: WalPosition,
    /// The key whose entries may go on in the next page.
    unfinished: Option<(KeyId, Replay)>,
}

#[derive(Default)]
struct Replay {
    events: KeyReader,
    state: LicenseKey,
}

pub struct ReportedLicense {
    pub status: LicenseStatus,
    /// Masked where the reader may not see it, and once it is erased.
    pub key: String,
    pub customer_email: Option<String>,
    pub is_anonymous: bool,
}

impl History {
    /// Starts a report on the instant `at` or, with `None`, on the present.
    pub async fn report(&self, reader: &Reader, at: Option<Timestamp>) -> Result<Report> {
        let log_size = self.log.size(reader.brand.id).await?;
        Ok(Report {
            at: at.unwrap_or_else(|| self.clock.now()),
            log_size,
            history: self.clone(),
            brand: self.brands.current(reader.brand.id).await?,
            until: at,
            shows_keys: reader.sees_license_keys(),
            scan: StreamScan::new(reader.brand.id, log_size, Some(LicenseKey::TYPE)),
            unfinished: None,
            wal_position: self.replica.primary_position().await?,
        })
    }
}

impl Report {
    /// The licenses of the next keys, oldest key first; `None` at the end. A page may be empty.
    pub async fn next_page(&mut self) -> Result<Option<Vec<ReportedLicense>>> {
        let Some(keys) = self.next_keys().await? else { return Ok(None) };
        let records = Vec::from_iter(keys.iter().flat_map(|(_, key)| owner_records(&key.state)));
        let values = self.history.vault_values(records).await?;
        let mut licenses = Vec::with_capacity(keys.len());
        for (id, Replay { state, .. }) in &keys {
            for license in &state.licenses {
                licenses.push(ReportedLicense {
                    status: status_at(&self.brand, *id, license, self.at, self.until)?,
                    key: values.key_or_mask(state, &self.brand, self.shows_keys)?,
                    customer_email: values.customer_email(state),
                    is_anonymous: state.is_anonymous(),
                });
            }
        }
        Ok(Some(licenses))
    }

    async fn next_keys(&mut self) -> Result<Option<Vec<(KeyId, Replay)>>> {
        let Self { history, scan, wal_position, .. } = self;
        let page = match history
            .replica
            .try_run("report", wal_position, async |db: &mut PgConnection| scan.next_page(db).await)
            .await
        {
            Some(page) => page,
            None => {
                history.database.run("report", async |db: &mut PgConnection| scan.next_page(db).await).await?
            }
        };
        let Some(entries) = page else {
            return Ok(self.unfinished.take().map(|last| vec![last]));
        };
        let mut finished = Vec::new();
        for entry in entries {
            let id = KeyId(entry.stream_id()?);
            finished.extend(self.unfinished.take_if(|(unfinished, _)| *unfinished != id));
            let (_, replay) = self.unfinished.get_or_insert_with(|| (id, Replay::default()));
            let event = replay.events.read(&entry)?;
            if had_happened(&event, self.until) {
                replay.state.apply(event);
            }
        }
        Ok(Some(finished))
    }
}
