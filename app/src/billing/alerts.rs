//! What staff do about a purchase's alerts, and the occasions besides Stripe's events on which those can change.

use ledger_domain::purchase::{Alert, Purchase, PurchaseCommand};
use ledger_domain::{BrandId, PurchaseId, Refusal};
use ledger_projections::queries::KeysetPage;
use ledger_projections::queries::purchases::{self, PurchaseFilter};
use ledger_projections::{PurchaseRow, stripe_uuid};
use ledger_store::{Command, Result, StreamId, UnitOfWork};

use super::Purchases;
use super::locks::Subject;
use crate::identity::Manager;
use crate::licensing::put_required_reason_in_vault;

const PURCHASES_AT_ONCE: u32 = 100;

impl Purchases {
    /// Licenses the items that were withheld, and mails them.
    pub async fn grant_withheld(&self, manager: &Manager, stripe_id: &str) -> Result<()> {
        let context = manager.write_context();
        let id = PurchaseId(stripe_uuid(context.brand, stripe_id));
        self.writer.write_idempotent(context, Act { id, action: Action::GrantWithheld }).await?;
        self.refresh(context.brand, id).await
    }

    /// An alert that is dismissed comes back only if its cause goes and returns.
    pub async fn dismiss_alerts(&self, manager: &Manager, stripe_id: &str, reason: String) -> Result<()> {
        let context = manager.write_context();
        let id = PurchaseId(stripe_uuid(context.brand, stripe_id));
        self.writer.write_idempotent(context, Act { id, action: Action::Dismiss { reason } }).await
    }

    /// Raises the alerts of some purchases that were licensed for their first item only. Returns whether more are left.
    pub async fn review_some(&self) -> Result<bool> {
        let due = self
            .database
            .run("purchases", async |db| purchases::unreviewed(db, PURCHASES_AT_ONCE).await)
            .await?;
        for &PurchaseRow { id, brand, .. } in &due {
            self.refresh(brand, id).await?;
        }
        Ok(due.len() == PURCHASES_AT_ONCE as usize)
    }

    /// Licenses the items that were not the brand's, and have one of these prices.
    pub async fn refresh_for_prices(&self, brand: BrandId, price_ids: &[String]) -> Result<()> {
        let mut after = None;
        loop {
            let page = KeysetPage { after, limit: PURCHASES_AT_ONCE };
            let find = async |db: &mut _| purchases::with_foreign_price(db, brand, price_ids, page).await;
            let rows = self.database.run("purchases", find).await?;
            for row in &rows {
                self.refresh(brand, row.id).await?;
            }
            let Some(last) = rows.get(PURCHASES_AT_ONCE as usize - 1) else { return Ok(()) };
            after = Some(last.id.0);
        }
    }

    /// Clears what other purchases on its key say of a subscription that no longer renews.
    pub(super) async fn refresh_alerts_on_key(&self, brand: BrandId, purchase: &Purchase) -> Result<()> {
        let Some(fulfilment) = purchase.fulfilment else { return Ok(()) };
        let (filter, mut after) =
            (PurchaseFilter { key: Some(fulfilment.license_key_id), has_open_alerts: true }, None);
        let is_due = |alert: &Alert| matches!(alert, Alert::BilledTwice { .. });
        loop {
            let page = KeysetPage { after, limit: PURCHASES_AT_ONCE };
            let rows = self
                .database
                .run("purchases", async |db| purchases::of_brand(db, brand, filter, page).await)
                .await?;
            for row in &rows {
                if self.database.replay::<Purchase>(row.id.0).await?.open_alerts().any(is_due) {
                    self.refresh(brand, row.id).await?;
                }
            }
            let Some(last) = rows.get(PURCHASES_AT_ONCE as usize - 1) else { return Ok(()) };
            after = Some(last.id.0);
        }
    }

    async fn refresh(&self, brand: BrandId, id: PurchaseId) -> Result<()> {
        let _guard = self.locks.lock(Subject::Purchase(id)).await?;
        self.fulfil(brand, id, &self.database.replay(id.0).await?, None).await.map(drop)
    }
}

struct Act {
    id: PurchaseId,
    action: Action,
}

enum Action {
    GrantWithheld,
    Dismiss { reason: String },
}

impl Command for Act {
    type Outcome = ();

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<Purchase>(self.id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<()> {
        if work.state::<Purchase>(self.id)?.stripe_id.is_empty() {
            return Err(Refusal::PurchaseNotFound.into());
        }
        let command = match &self.action {
            Action::GrantWithheld => PurchaseCommand::GrantWithheld,
            Action::Dismiss { reason } => PurchaseCommand::DismissAlerts {
                reason: put_required_reason_in_vault(work, self.id, reason)?,
            },
        };
        work.execute::<Purchase>(self.id, command).map(drop)
    }
}
