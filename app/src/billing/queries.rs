//! Purchases as staff see them: what was paid, what it gave, and what needs attention.

use ledger_domain::brand::Brand;
use ledger_domain::purchase::{Alert, Bill, FirstPayment, PaidItem, Purchase, SubscriptionStatus};
use ledger_domain::{KeyId, LicenseId, OrganizationId, Refusal, Timestamp};
use ledger_projections::queries::purchases;
pub use ledger_projections::queries::purchases::PurchaseFilter;
use ledger_projections::stripe_uuid;
use ledger_store::{Database, Result, Store, Vault};

use crate::catalog::Brands;
use crate::identity::Reader;
use crate::{Page, Pagination};

pub struct PurchaseView {
    pub stripe_id: String,
    /// `None` for a guest, and once the buyer is erased.
    pub stripe_customer_id: Option<String>,
    pub opened_at: Timestamp,
    pub is_sale: bool,
    /// `None` for a sale, and while only a subscription's invoice or checkout is known.
    pub status: Option<SubscriptionStatus>,
    pub first_payment: Option<FirstPayment>,
    pub organization_id: Option<OrganizationId>,
    pub license_key_id: Option<KeyId>,
    pub license_ids: Vec<LicenseId>,
    pub items: Vec<PaidItem>,
    pub bills: Vec<Bill>,
    pub alerts: Vec<Alert>,
    pub has_withheld: bool,
}

#[derive(Clone)]
pub struct PurchaseQueries {
    database: Database,
    vault: Vault,
    brands: Brands,
}

impl PurchaseQueries {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self { database: store.database.clone(), vault: store.vault.clone(), brands: brands.clone() }
    }

    /// Those that gave a license or have an open alert, newest first.
    pub async fn list(
        &self,
        reader: &Reader,
        filter: PurchaseFilter,
        page: Pagination,
    ) -> Result<Page<PurchaseView>> {
        let brand = self.brands.current(reader.brand().id).await?;
        let read = async |db: &mut _| purchases::of_brand(db, brand.id, filter, page.rows_to_fetch()).await;
        let Page { items: rows, next_cursor } =
            page.cut(self.database.run("purchases", read).await?, |row| row.id.0);
        let mut items = Vec::new();
        for row in rows {
            items.push(self.view(&brand, self.database.replay(row.id.0).await?).await?);
        }
        Ok(Page { items, next_cursor })
    }

    /// `stripe_id` is that of the purchase, or of one of its checkouts, invoices, charges or payment intents.
    pub async fn get(&self, reader: &Reader, stripe_id: &str) -> Result<PurchaseView> {
        let brand = self.brands.current(reader.brand().id).await?;
        let id = stripe_uuid(brand.id, stripe_id);
        let paid = self.database.run("payment", async |db| purchases::paid_by(db, &[id]).await).await?;
        let purchase: Purchase = self.database.replay(paid.map_or(id, |row| row.id.0)).await?;
        if purchase.stripe_id.is_empty() {
            return Err(Refusal::PurchaseNotFound.into());
        }
        self.view(&brand, purchase).await
    }

    pub(crate) async fn view(&self, brand: &Brand, purchase: Purchase) -> Result<PurchaseView> {
        Ok(PurchaseView {
            stripe_customer_id: self.vault.value(purchase.customer).await?,
            opened_at: purchase.opened_at,
            is_sale: purchase.is_sale(),
            status: purchase.latest().map(|latest| latest.status),
            first_payment: purchase.first_payment(),
            organization_id: purchase.fulfilment.map(|fulfilment| fulfilment.organization_id),
            license_key_id: purchase.fulfilment.map(|fulfilment| fulfilment.license_key_id),
            license_ids: purchase.license_ids().collect(),
            items: purchase.items(brand),
            bills: purchase.bills(),
            alerts: purchase.open_alerts().cloned().collect(),
            has_withheld: purchase.has_withheld(),
            stripe_id: purchase.stripe_id,
        })
    }
}

impl PurchaseView {
    /// `subscription`, `checkout` or `invoice`.
    pub fn kind(&self) -> &'static str {
        match self.is_sale {
            false => "subscription",
            true if self.stripe_id.starts_with("in_") => "invoice",
            true => "checkout",
        }
    }

    /// A subscription's status at Stripe or a sale's payment, and for either `pending` or `failed` before it is paid.
    pub fn status(&self) -> String {
        match (self.first_payment, self.status, self.bills.last()) {
            (Some(FirstPayment::Pending), ..) => "pending".to_owned(),
            (Some(FirstPayment::Failed), ..) => "failed".to_owned(),
            (None, Some(status), _) => status.to_string(),
            (None, None, Some(bill)) if self.is_sale => <&str>::from(bill.state).to_owned(),
            (None, None, _) => SubscriptionStatus::Active.to_string(),
        }
    }

    /// Its page in Stripe's dashboard.
    pub fn stripe_url(&self) -> String {
        match self.bills.last().filter(|_| self.is_sale) {
            Some(bill) => self.stripe_url_of(bill),
            None => self.dashboard_url("subscriptions", &self.stripe_id),
        }
    }

    /// A checkout has no page of its own, so it leads to its payment.
    pub fn stripe_url_of(&self, bill: &Bill) -> String {
        let with = |prefix| [&bill.id].into_iter().chain(&bill.payment_ids).find(|id| id.starts_with(prefix));
        match (with("in_"), with("pi_")) {
            (Some(invoice), _) => self.dashboard_url("invoices", invoice),
            (None, Some(intent)) => self.dashboard_url("payments", intent),
            (None, None) => self.dashboard_url("workbench/inspector", &bill.id),
        }
    }

    fn dashboard_url(&self, section: &str, id: &str) -> String {
        let is_test =
            self.bills.iter().filter_map(|bill| bill.amounts.as_ref()).any(|amounts| amounts.is_test);
        let id = String::from_iter(id.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '_'));
        format!("https://dashboard.stripe.com/{}{section}/{id}", if is_test { "test/" } else { "" })
    }
}
