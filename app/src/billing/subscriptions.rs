//! An organization's subscription, for the routes that show and change it.

use ledger_domain::purchase::{Item, Purchase, SubscriptionStatus, licensed_item};
use ledger_domain::{BrandId, OrganizationId, Refusal};
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_projections::queries::{licenses, purchases};
use ledger_store::{Budget, Clock, Database, Error, Result, Store, Vault, Writer};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::payer::Payer;
use crate::catalog::Brands;
use crate::customers::Customer;
use crate::licensing::LicenseView;

const PURCHASES_SEARCHED_MAX: u32 = 200;
/// How many purchases are searched for a Stripe customer. The newest may have none, since a guest's checkout
/// creates none.
const CUSTOMER_SEARCH_PURCHASES_MAX: u32 = 10;

pub struct SubscriptionView {
    pub stripe_id: String,
    /// `None` once the buyer is erased.
    pub customer_id: Option<String>,
    /// `active` while only a paid invoice is known.
    pub status: SubscriptionStatus,
    /// The item that the license is for; `None` while only a paid invoice is known.
    pub item: Option<Item>,
    /// The slug of the product, or of the bundle that the item is for.
    pub plan: String,
    /// The seats that are paid for; `None` for unlimited.
    pub seats: Option<u32>,
    pub license: LicenseView,
}

impl SubscriptionView {
    pub fn is_live(&self) -> bool {
        !self.status.is_final()
    }
}

/// Reads organizations' subscriptions, and applies rate limits and idempotency to their owners' requests to Stripe.
#[derive(Clone)]
pub struct Subscriptions {
    database: Database,
    vault: Vault,
    writer: Writer,
    clock: Clock,
    brands: Brands,
    checkout_budget: Budget<(BrandId, String)>,
}

impl Subscriptions {
    pub(crate) fn new(store: &Store, brands: &Brands, checkout_budget: &Budget<(BrandId, String)>) -> Self {
        Self {
            database: store.database.clone(),
            vault: store.vault.clone(),
            writer: store.writer.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            checkout_budget: checkout_budget.clone(),
        }
    }

    /// The organization's newest live subscription, or else its newest. `picked` is as in [`Customer::acting_in`].
    pub async fn current(
        &self,
        customer: &Customer,
        picked: Option<OrganizationId>,
    ) -> Result<Option<SubscriptionView>> {
        let organization = customer.acting_in(picked)?.organization.id;
        let read =
            async |db: &mut _| purchases::of_organization(db, organization, PURCHASES_SEARCHED_MAX).await;
        let rows = self.database.run("purchases", read).await?;
        let mut subscriptions = rows.iter().filter(|row| !row.is_sale);
        let live = subscriptions.clone().find(|row| !row.is_ended);
        let Some(row) = live.or_else(|| subscriptions.next()) else { return Ok(None) };

        let purchase = self.database.replay::<Purchase>(row.id.0).await?;
        let owned = main_license(&self.database, &purchase).await?.ok_or(Refusal::LicenseNotFound)?;
        let brand = self.brands.with_products(row.brand, [owned.license.product_id]).await?;
        let (latest, shows_key) = (purchase.latest(), owned.organization_id == Some(organization));
        let item = latest.and_then(|latest| licensed_item(&brand, &latest.items));
        let bundle =
            item.and_then(|item| brand.listing(&item.price_id)).filter(|listing| listing.bundle_id.is_some());
        let license = LicenseView::of(owned, &brand, shows_key, self.clock.now())?;
        Ok(Some(SubscriptionView {
            customer_id: self.vault.value(purchase.customer).await?,
            status: latest.map_or(SubscriptionStatus::Active, |latest| latest.status),
            item: item.cloned(),
            plan: bundle.map_or(&license.product.slug, |bundle| &bundle.slug).clone(),
            seats: item.map_or(license.license.terms.seat_limit, |item| brand.seats_of(item)),
            license,
            stripe_id: row.stripe_id.clone(),
        }))
    }

    /// Runs an action at Stripe within the payer's budget, unless the payer's `Idempotency-Key` already has an
    /// outcome.
    pub async fn run_stripe_action<T>(
        &self,
        payer: &Payer,
        action: impl Future<Output = Result<T>>,
    ) -> Result<T>
    where
        T: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        let context = payer.context;
        let recorded = async {
            self.checkout_budget.spend(&(context.brand, payer.customer.email().folded()))?;
            match action.await {
                outcome @ (Ok(_) | Err(Error::Refused(_))) if context.request.idempotency.is_some() => {
                    self.writer.store_outcome(context, outcome).await
                }
                outcome => outcome,
            }
        };
        self.writer.idempotent(&context, Box::pin(recorded)).await
    }

    pub async fn live(&self, payer: &Payer) -> Result<Option<SubscriptionView>> {
        let newest = self.current(&payer.customer, Some(payer.organization)).await?;
        Ok(newest.filter(SubscriptionView::is_live))
    }

    /// Stripe's customer for the organization: that of its subscription, else of its newest purchase.
    pub async fn stripe_customer(&self, payer: &Payer) -> Result<Option<String>> {
        let subscription = self.current(&payer.customer, Some(payer.organization)).await?;
        if let Some(customer_id) = subscription.and_then(|subscription| subscription.customer_id) {
            return Ok(Some(customer_id));
        }
        let read = async |db: &mut _| {
            purchases::of_organization(db, payer.organization, CUSTOMER_SEARCH_PURCHASES_MAX).await
        };
        for row in self.database.run("purchases", read).await? {
            if let Some(record) = self.database.replay::<Purchase>(row.id.0).await?.customer {
                return self.vault.value(Some(record)).await;
            }
        }
        Ok(None)
    }
}

/// The license that stands for a purchase: its oldest in the best standing, since a bundle's first may have ended.
pub(crate) async fn main_license(database: &Database, purchase: &Purchase) -> Result<Option<OwnedLicense>> {
    let ids = Vec::from_iter(purchase.license_ids());
    let found = database.run("license", async |db| licenses::with_ids(db, &ids).await).await?;
    Ok(found.into_iter().min_by_key(|owned| (owned.license.status, owned.license.id)))
}
