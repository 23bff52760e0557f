//! An organization's subscription, for the routes that show and change it.

use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::purchase::{Item, Offer, Purchase, SubscriptionStatus};
use ledger_domain::{BrandId, Email, KeyId, OrganizationId, Refusal};
use ledger_projections::LicenseRow;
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
const PENDING_SEARCHED_MAX: u32 = 10;
/// How many purchases are searched for a Stripe customer. The newest may have none, since a guest's checkout
/// creates none.
const CUSTOMER_SEARCH_PURCHASES_MAX: u32 = 10;

pub struct SubscriptionView {
    pub stripe_id: String,
    /// `None` once the buyer is erased.
    pub customer_id: Option<String>,
    /// `active` while only a paid invoice is known.
    pub status: SubscriptionStatus,
    /// Those that have a price of the brand. It is empty while only an invoice or a checkout is known.
    pub items: Vec<ItemView>,
    /// Its first; `None` while its first payment is under way.
    pub license: Option<LicenseView>,
    pub cancel_at_period_end: bool,
    /// See [`Purchase::owes_for_period`].
    pub owes_for_period: bool,
}

pub struct ItemView {
    pub item: Item,
    /// The slug of its product or bundle.
    pub plan: String,
    /// `None` for unlimited.
    pub seats: Option<u32>,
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

    /// The organization's newest live subscription, or else one whose first payment is under way, or else its newest.
    /// `picked` is as in [`Customer::acting_in`].
    pub async fn current(
        &self,
        customer: &Customer,
        picked: Option<OrganizationId>,
    ) -> Result<Option<SubscriptionView>> {
        if picked.is_none() && customer.memberships().is_empty() {
            return Ok(None);
        }
        let organization = customer.acting_in(picked)?.organization.id;
        let read =
            async |db: &mut _| purchases::of_organization(db, organization, PURCHASES_SEARCHED_MAX).await;
        let rows = self.database.run("purchases", read).await?;
        let mut subscriptions = rows.iter().filter(|row| !row.is_sale);
        let live = subscriptions.clone().find(|row| !row.is_ended);
        if live.is_none()
            && let Some(pending) = self.pending(customer.brand(), organization).await?
        {
            return Ok(Some(self.view(customer.brand(), pending, None).await?));
        }
        let Some(row) = live.or_else(|| subscriptions.next()) else { return Ok(None) };

        let purchase = self.database.replay::<Purchase>(row.id.0).await?;
        let owned = main_license(&self.database, &purchase).await?.ok_or(Refusal::LicenseNotFound)?;
        let brand = self.brands.with_products(row.brand, [owned.license.product_id]).await?;
        let shows_key = owned.organization_id == Some(organization);
        let license = LicenseView::of(owned, &brand, shows_key, self.clock.now())?;
        self.view(&brand, purchase, Some(license)).await.map(Some)
    }

    /// The newest whose first payment is under way, unless it is for nothing that the brand sells.
    async fn pending(&self, brand: &Brand, organization: OrganizationId) -> Result<Option<Purchase>> {
        let read =
            async |db: &mut _| purchases::pending_for(db, brand.id, organization, PENDING_SEARCHED_MAX).await;
        for row in self.database.run("purchases", read).await? {
            let purchase = self.database.replay::<Purchase>(row.id.0).await?;
            if purchase.may_be_for(brand) {
                return Ok(Some(purchase));
            }
        }
        Ok(None)
    }

    async fn view(
        &self,
        brand: &Brand,
        purchase: Purchase,
        license: Option<LicenseView>,
    ) -> Result<SubscriptionView> {
        let latest = purchase.latest();
        let item = |item: &Item| {
            let plan = brand.listing(&item.price_id)?.slug.clone();
            Some(ItemView { item: item.clone(), plan, seats: brand.seats_of(item) })
        };
        let mut terms =
            purchase.entitlements(brand).into_iter().filter_map(|entitlement| entitlement.subscription);
        Ok(SubscriptionView {
            customer_id: self.vault.value(purchase.customer).await?,
            status: latest.map_or(SubscriptionStatus::Active, |latest| latest.status),
            items: latest.into_iter().flat_map(|latest| &latest.items).filter_map(item).collect(),
            license,
            cancel_at_period_end: terms.next().is_some_and(|term| term.subscription.cancel_at_period_end),
            owes_for_period: purchase.owes_for_period(brand),
            stripe_id: purchase.stripe_id.clone(),
        })
    }

    /// Refuses a key that the buyer may not buy onto for their organization, or that these offers are of no use on.
    pub async fn require_key_takes(
        &self,
        key_id: KeyId,
        buyer: (&Email, Option<OrganizationId>),
        brand: &Brand,
        offers: &[Offer],
    ) -> Result<()> {
        let key = self.writer.states().current::<LicenseKey>(brand.id, key_id).await?;
        let address = self.vault.value(key.issued.and_then(|issued| issued.customer)).await?;
        Ok(key.require_buyable(address.as_deref(), buyer, brand, offers, self.clock.now())?)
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

    /// An organization has one subscription, to which it adds items.
    pub async fn require_none_live(&self, payer: &Payer) -> Result<()> {
        match self.live(payer).await? {
            None => Ok(()),
            Some(SubscriptionView { license: None, .. }) => Err(Refusal::SubscriptionAlreadyPending.into()),
            Some(_) => Err(Refusal::SubscriptionAlreadyExists.into()),
        }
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

/// The license that stands for a subscription: its first in the best standing, since an item may have been removed.
pub(crate) async fn main_license(database: &Database, purchase: &Purchase) -> Result<Option<OwnedLicense>> {
    let ids = Vec::from_iter(purchase.license_ids());
    let found = database.run("license", async |db| licenses::with_ids(db, &ids).await).await?;
    let rank = |license: &LicenseRow| {
        (license.subscription.is_none(), license.status, ids.iter().position(|id| *id == license.id))
    };
    Ok(found.into_iter().min_by_key(|owned| rank(&owned.license)))
}
