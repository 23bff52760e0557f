//! Writes the planned keys through the write path, in batches small enough that other writes hardly wait.

use ledger_domain::brand::{Brand, BrandCommand, PoliciesChange, ProductChange};
use ledger_domain::license_key::{
    Import, ImportedSite, KeyCommand, LicenseKey, Order, OrderTerms, Provenance,
};
use ledger_domain::vault::{ActivationValue, KeyValue, Kind, public_activation_id};
use ledger_domain::{KeyId, LicenseId, ProductId, TermsChange};
use ledger_store::{Command, Constraint, Error, Progress, Result, StreamId, UnitOfWork, Vault, WriteContext};
use serde_json::value::to_raw_value;
use uuid::Uuid;

use crate::Importer;
use crate::disk::{Batches, Spool};
use crate::plan::PlannedKey;
use crate::row::Row;

/// The events in one batch, roughly. A key with more than this is written alone.
const EVENTS_AT_ONCE: usize = 500;
/// EDD has no limit on local sites, and this is the most that a product allows.
pub(super) const FREE_STAGING_SITES: u32 = 100;

impl Importer {
    pub(super) async fn commit_import(
        &self,
        context: WriteContext,
        keys: Spool<PlannedKey>,
        progress: &Progress,
    ) -> Result<()> {
        let events_of = |key: &PlannedKey| 1 + key.rows.iter().map(Row::events).sum::<usize>();
        let mut batches = Batches::new(keys, EVENTS_AT_ONCE);
        let mut next = batches.next(events_of).await?;
        while let Some(batch) = next {
            let licenses = batch.iter().map(|key| key.rows.len()).sum();
            let (written, read) =
                tokio::join!(self.writer.write(context, ImportKeys(batch)), batches.next(events_of));
            written.map_err(|error| match error {
                Error::Taken(Constraint::Vault) => Error::Unavailable(
                    "Something else has just added some of these keys; run the import again".to_owned(),
                ),
                other => other,
            })?;
            next = read?;
            progress.advance(licenses);
        }
        Ok(())
    }
}

/// Gives free staging sites to those of the products that have none.
pub(super) struct AllowStagingSites(pub Vec<ProductId>);

impl Command for AllowStagingSites {
    type Outcome = ();

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<()> {
        for id in &self.0 {
            let product = work.brand()?.product_by_id(*id)?;
            if product.policies.free_staging_sites == 0 {
                let policies =
                    PoliciesChange { free_staging_sites: Some(FREE_STAGING_SITES), ..Default::default() };
                let change = ProductChange { policies, ..Default::default() };
                let command = BrandCommand::ChangeProduct { slug: product.slug.clone(), change };
                work.execute::<Brand>(work.brand_id(), command)?;
            }
        }
        Ok(())
    }
}

struct ImportKeys(Vec<PlannedKey>);

impl Command for ImportKeys {
    type Outcome = ();

    fn streams(&self) -> Vec<StreamId> {
        let existing =
            self.0.iter().filter_map(|key| Some(StreamId::of::<LicenseKey>(key.existing.as_ref()?.0)));
        existing.chain([StreamId::BRAND]).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<()> {
        self.0.iter().try_for_each(|key| import_key(work, key))
    }
}

fn import_key(work: &mut UnitOfWork, planned: &PlannedKey) -> Result<()> {
    let (id, value) = match planned.existing.as_deref() {
        Some((id, record, value)) => {
            work.state::<LicenseKey>(*id)?.require_current_text(*record)?;
            (*id, value.clone())
        }
        None => {
            let (id, Row { key, email, .. }) = (KeyId(Uuid::new_v4()), &planned.rows[0]);
            let value =
                KeyValue { key: key.as_str().to_owned(), instance_secret: rand::random(), is_imported: true };
            let command = KeyCommand::Issue {
                key: work.put_in_vault(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
                customer: Some(work.put_in_vault(id, Kind::Email, email.as_str().to_owned())?),
            };
            work.execute::<LicenseKey>(id, command)?;
            (id, value)
        }
    };
    planned.rows.iter().try_for_each(|row| import_license(work, id, &value, row))
}

fn import_license(work: &mut UnitOfWork, id: KeyId, key: &KeyValue, row: &Row) -> Result<()> {
    let brand = work.brand()?;
    let product = brand.entry(brand.product_by_id(row.product)?);
    let customer_name =
        row.customer_name.clone().map(|name| work.put_in_vault(id, Kind::Name, name)).transpose()?;
    let mut sites = Vec::with_capacity(row.sites.len());
    for site in &row.sites {
        let record = Vault::new_id();
        let value = ActivationValue {
            public_id: site.public_id.unwrap_or_else(|| public_activation_id(record, rand::random())),
            instance_identifier: site.identifier.clone(),
            metadata: to_raw_value(&site.metadata)?,
        };
        sites.push(ImportedSite {
            instance: site.digest(key),
            record: work.put_in_vault_as(record, id, Kind::Activation, serde_json::to_string(&value)?)?,
            is_staging_site: site.is_staging_site,
            was_free: site.was_free,
        });
    }
    let changes = TermsChange { seat_limit: row.seat_limit, ..TermsChange::default() };
    let import = Import {
        order: Order {
            license_id: LicenseId(Uuid::now_v7()),
            product,
            terms: OrderTerms { expires_at: row.expires_at, updates_until: row.updates_until, changes },
        },
        status: row.status,
        provenance: Provenance { customer_name, ..row.provenance.clone() },
        sites,
    };
    work.execute::<LicenseKey>(id, KeyCommand::Import(Box::new(import))).map(drop)
}
