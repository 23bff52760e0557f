//! An organization's subscription, for the routes that show and change it.

use ledger_domain::purchase::{Item, SubscriptionStatus, licensed_item};
use ledger_domain::{OrganizationId, Refusal};
use ledger_projections::queries::purchases;

use crate::{Customer, Ledger, LicenseView, Result};

const PURCHASES_SEARCHED_MAX: u32 = 200;

pub struct SubscriptionView {
    pub stripe_id: String,
    /// `None` once the buyer is erased.
    pub customer_id: Option<String>,
    /// `active` while only a paid invoice is known.
    pub status: SubscriptionStatus,
    /// The item that the license is for; `None` while only a paid invoice is known.
    pub item: Option<Item>,
    pub license: LicenseView,
}

impl SubscriptionView {
    pub fn is_live(&self) -> bool {
        !self.status.is_final()
    }
}

impl Ledger {
    /// The newest live one, else the newest. `picked` is as in [`Customer::acting_in`].
    pub async fn subscription(
        &self,
        customer: &Customer,
        picked: Option<OrganizationId>,
    ) -> Result<Option<SubscriptionView>> {
        let organization = customer.acting_in(picked)?.organization.id;
        let read =
            async |db: &mut _| purchases::of_organization(db, organization, PURCHASES_SEARCHED_MAX).await;
        let rows = self.0.database.run("purchases", read).await?;
        let mut subscriptions = rows.iter().filter(|row| !row.is_sale);
        let live = subscriptions.clone().find(|row| !row.is_ended);
        let Some(row) = live.or_else(|| subscriptions.next()) else { return Ok(None) };

        let purchase = self.purchase(row.id).await?;
        let owned = self.license_of_brand(row.brand, row.license_id.ok_or(Refusal::LicenseNotFound)?).await?;
        let brand = self.brand_with(row.brand, [owned.license.product_id]).await?;
        let (latest, shows_key) = (purchase.latest(), owned.organization_id == Some(organization));
        Ok(Some(SubscriptionView {
            customer_id: self.vault_values(purchase.customer).await?.into_values().next(),
            status: latest.map_or(SubscriptionStatus::Active, |latest| latest.status),
            item: latest.and_then(|latest| licensed_item(&brand, &latest.items)).cloned(),
            license: LicenseView::of(owned, &brand, shows_key, self.now())?,
            stripe_id: row.stripe_id.clone(),
        }))
    }
}
