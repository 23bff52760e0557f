//! Writes planned keys through the one write path, in batches that other writes hardly have to wait for.

use ledger_domain::brand::Brand;
use ledger_domain::license_key::{Import, ImportedSite, KeyCommand, LicenseKey, Order, Provenance};
use ledger_domain::{KeyId, LicenseId, TermsChange};
use serde_json::value::to_raw_value;
use uuid::Uuid;

use super::plan::PlannedKey;
use super::read::Row;
use crate::access::Author;
use crate::error::Claim;
use crate::stream::Stream;
use crate::vault::{ActivationValue, KeyValue, Kind};
use crate::write::Unit;
use crate::{Error, Ledger, Progress, Result};

/// Roughly. A key with more sites than that goes alone.
const EVENTS_AT_ONCE: usize = 500;

impl Ledger {
    pub(super) async fn commit_import(
        &self,
        author: Author,
        keys: Vec<PlannedKey>,
        progress: &Progress,
    ) -> Result<()> {
        let events_of = |key: &PlannedKey| 1 + key.rows.iter().map(|row| 1 + row.sites.len()).sum::<usize>();
        let mut keys = keys.into_iter().peekable();
        while let Some(first) = keys.next() {
            let (mut events, mut batch) = (events_of(&first), vec![first]);
            while let Some(next) = keys.next_if(|next| events + events_of(next) <= EVENTS_AT_ONCE) {
                events += events_of(&next);
                batch.push(next);
            }
            let existing =
                batch.iter().filter_map(|key| Some(Stream::empty::<LicenseKey>(key.existing.as_ref()?.0)));
            let reads = existing.chain([Stream::empty::<Brand>(author.brand)]).collect();
            let licenses = batch.iter().map(|key| key.rows.len()).sum();
            let decide = move |unit: &mut Unit<'_>| batch.iter().try_for_each(|key| import_key(unit, key));
            self.write(author, reads, decide).await.map_err(|error| match error {
                Error::Taken(Claim::Vault) => Error::Unavailable(
                    "Something else has just added some of these keys; run the import again".to_owned(),
                ),
                other => other,
            })?;
            progress.advance(licenses);
        }
        Ok(())
    }
}

fn import_key(unit: &mut Unit<'_>, planned: &PlannedKey) -> Result<()> {
    let (id, value) = match planned.existing.as_deref() {
        Some((id, record, value)) => {
            unit.state::<LicenseKey>(*id)?.require_current_text(*record)?;
            (*id, value.clone())
        }
        None => {
            let (id, Row { key, email, .. }) = (KeyId(Uuid::new_v4()), &planned.rows[0]);
            let value =
                KeyValue { key: key.as_str().to_owned(), instance_secret: rand::random(), is_imported: true };
            let command = KeyCommand::Issue {
                key: unit.seal(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
                customer: unit.seal(id, Kind::Email, email.as_str().to_owned())?,
            };
            unit.execute::<LicenseKey>(id, command)?;
            (id, value)
        }
    };
    planned.rows.iter().try_for_each(|row| import_license(unit, id, &value, row))
}

fn import_license(unit: &mut Unit<'_>, id: KeyId, key: &KeyValue, row: &Row) -> Result<()> {
    let product = unit.brand()?.product_by_id(row.product)?.clone();
    let customer_name = row.customer_name.clone().map(|name| unit.seal(id, Kind::Name, name)).transpose()?;
    let mut sites = Vec::with_capacity(row.sites.len());
    for site in &row.sites {
        let value = ActivationValue {
            public_id: site.public_id.unwrap_or_else(Uuid::new_v4),
            instance_identifier: site.instance.as_sent().to_owned(),
            metadata: to_raw_value(&site.metadata)?,
        };
        sites.push(ImportedSite {
            instance: key.instance_digest(&site.instance),
            record: unit.seal(id, Kind::Activation, serde_json::to_string(&value)?)?,
            is_staging_site: product.policies.free_staging_sites > 0 && site.instance.is_staging_site(),
        });
    }
    let terms = TermsChange { seat_limit: row.seat_limit, ..TermsChange::default() };
    let import = Import {
        order: Order {
            license_id: LicenseId(Uuid::now_v7()),
            product,
            expires_at: row.expires_at.flatten(),
            terms,
        },
        is_lifetime: row.expires_at == Some(None),
        status: row.status,
        provenance: Provenance { customer_name, ..row.provenance.clone() },
        sites,
    };
    unit.execute::<LicenseKey>(id, KeyCommand::Import(Box::new(import))).map(drop)
}
