//! Redeeming a code, which gives its key a customer and a license.

use ledger_domain::brand::Scope;
use ledger_domain::key_batch::{BatchCommand, KeyBatch};
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::{BatchId, Email, LicenseId};
use ledger_projections::queries::batches;
use ledger_store::{Command, Result, StreamId, UnitOfWork};
use uuid::Uuid;

use super::Batches;
use super::issuing::put_address_in_vault;
use super::key_access::key_streams;
use super::keys::FoundKey;
use super::views::LicenseView;
use crate::customers::Customer;
use crate::identity::Holder;

impl Batches {
    /// With a `product_slug`, the code must be for software of that name.
    pub async fn redeem(
        &self,
        holder: &Holder,
        key: FoundKey,
        customer: Email,
        product_slug: Option<String>,
    ) -> Result<LicenseView> {
        self.write(holder, Redeem { key, batch: None, customer, product_slug, scope: holder.scope() }).await
    }

    /// A customer who has signed in needs no API key, whatever the product requires.
    pub async fn redeem_as_customer(&self, customer: &Customer, key: FoundKey) -> Result<LicenseView> {
        let (holder, customer, scope) = (customer.holder(), customer.email().clone(), Some(Scope::Brand));
        self.write(&holder, Redeem { key, batch: None, customer, product_slug: None, scope }).await
    }

    async fn write(&self, holder: &Holder, command: Redeem) -> Result<LicenseView> {
        let (id, brand) = (command.key.0.id, command.key.0.brand);
        let batch = self.database.run("batches", async |db| batches::of_key(db, id).await).await?;
        self.writer.write_idempotent(holder.write_context(brand, id), Redeem { batch, ..command }).await
    }
}

struct Redeem {
    key: FoundKey,
    /// Only so that its stream is loaded beforehand.
    batch: Option<BatchId>,
    customer: Email,
    product_slug: Option<String>,
    scope: Option<Scope>,
}

impl Command for Redeem {
    type Outcome = LicenseView;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.key.0.id, None).into_iter().chain(self.batch.map(StreamId::of::<KeyBatch>)).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<LicenseView> {
        let (FoundKey(key), license_id) = (&self.key, LicenseId(Uuid::now_v7()));
        let state = work.state::<LicenseKey>(key.id)?;
        state.require_current_text(key.key_record)?;
        let batch_id = state.require_redeemable()?;
        let batch = work.state::<KeyBatch>(batch_id)?.clone();
        let brand = work.brand()?;
        let product = brand.product_by_id(batch.product_id)?;
        product.require_access(self.scope)?;
        brand.require_accepted(self.product_slug.as_deref(), self.scope, product.id, &[])?;
        let order = Box::new(batch.order(license_id, brand.entry(product)));

        work.execute::<KeyBatch>(batch_id, BatchCommand::Redeem { license_key_id: key.id })?;
        let customer = put_address_in_vault(work, key.id, &self.customer)?;
        work.execute::<LicenseKey>(key.id, KeyCommand::Redeem { customer, order })?;
        LicenseView::after_command(work, (key.id, license_id), &key.value.key, Some(self.customer.as_str()))
    }
}
