//! Reads what a queued mail should say, at the moment when it is sent.

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::notification::NotificationKind;
use ledger_domain::purchase::{PaidBy, Purchase};
use ledger_domain::{Email, LicenseId};
use ledger_store::Result;

use super::Notifications;
use super::queue::QueuedNotification;
use crate::billing::{buyer_address, main_license};
use crate::customers::oldest_owner;
use crate::licensing::{LicenseView, license_of_brand};

pub struct Notification {
    pub brand: Arc<Brand>,
    pub to: Email,
    /// `None` for a checkout that failed.
    pub license: Option<LicenseView>,
    /// Whether the failed payment was for a billing period, so that the license expires unless it is made.
    pub expires_without_payment: bool,
}

impl Notifications {
    /// Reads what a queued mail should say. `None` if it no longer applies, or has no recipient.
    pub async fn compose(&self, queued: &QueuedNotification) -> Result<Option<Notification>> {
        let purchase = match queued.kind {
            NotificationKind::Key | NotificationKind::RotatedKey | NotificationKind::Expiry => None,
            NotificationKind::FailedCheckout => return self.failed_checkout(queued).await,
            NotificationKind::FailedPayment => Some(self.database.replay::<Purchase>(queued.subject).await?),
        };
        let owned = match &purchase {
            None => Some(license_of_brand(&self.database, queued.brand, LicenseId(queued.subject)).await?),
            Some(purchase) if purchase.awaits_payment_of(&queued.detail) => {
                main_license(&self.database, purchase).await?
            }
            Some(_) => None,
        };
        let Some(owned) = owned else { return Ok(None) };
        let (license, now) = (&owned.license, self.clock.now());
        let renews = license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
        let is_due = queued.kind.is_still_due(&queued.detail, license.standing(), renews, now);
        let to = match &purchase {
            Some(purchase) => self.payer_of(purchase).await?,
            None => owned.customer_email.as_deref().and_then(|address| Email::parse(address).ok()),
        };
        let Some(to) = to.filter(|_| is_due) else { return Ok(None) };
        let brand = self.brands.with_products(queued.brand, [license.product_id]).await?;
        Ok(Some(Notification {
            license: Some(LicenseView::of(owned, &brand, true, now)?),
            brand,
            to,
            expires_without_payment: purchase
                .is_some_and(|purchase| purchase.bills_period_with(&queued.detail)),
        }))
    }

    async fn failed_checkout(&self, queued: &QueuedNotification) -> Result<Option<Notification>> {
        let (purchase, brand) =
            (self.database.replay::<Purchase>(queued.subject).await?, self.brands.get(queued.brand).await?);
        let to = self
            .payer_of(&purchase)
            .await?
            .filter(|_| purchase.has_failed_checkout() && purchase.may_be_for(&brand));
        Ok(to.map(|to| Notification { brand, to, license: None, expires_without_payment: false }))
    }

    /// The address of whoever pays, who may have given the key away.
    async fn payer_of(&self, purchase: &Purchase) -> Result<Option<Email>> {
        match purchase.paid_by() {
            Some(PaidBy::Buyer(_)) => buyer_address(&self.vault, purchase).await,
            Some(PaidBy::Organization(id)) => {
                oldest_owner(&self.vault, &self.database.replay(id.0).await?).await
            }
            None => Ok(None),
        }
    }
}
