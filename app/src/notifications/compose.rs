//! Reads what a queued mail should say, at the moment when it is sent.

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::notification::NotificationKind;
use ledger_domain::purchase::Purchase;
use ledger_domain::{Email, LicenseId};
use ledger_store::Result;

use super::Notifications;
use super::queue::QueuedNotification;
use crate::licensing::{LicenseView, license_of_brand};

pub struct Notification {
    pub brand: Arc<Brand>,
    pub to: Email,
    pub license: LicenseView,
    /// Whether the failed payment was for a billing period, so that the license expires unless it is made.
    pub expires_without_payment: bool,
}

impl Notifications {
    /// Reads what a queued mail should say. `None` if it no longer applies, or has no recipient.
    pub async fn compose(&self, queued: &QueuedNotification) -> Result<Option<Notification>> {
        let (license_id, expires_without_payment) = match queued.kind {
            NotificationKind::Key | NotificationKind::RotatedKey | NotificationKind::Expiry => {
                (Some(LicenseId(queued.subject)), false)
            }
            NotificationKind::FailedPayment => {
                let purchase = self.database.replay::<Purchase>(queued.subject).await?;
                let fulfilment = purchase.fulfilment.filter(|_| purchase.awaits_payment_of(&queued.detail));
                (
                    fulfilment.map(|fulfilment| fulfilment.license_id),
                    purchase.bills_period_with(&queued.detail),
                )
            }
        };
        let Some(license_id) = license_id else { return Ok(None) };
        let owned = license_of_brand(&self.database, queued.brand, license_id).await?;
        let (license, now) = (&owned.license, self.clock.now());
        let renews = license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
        let is_due = queued.kind.is_still_due(&queued.detail, license.standing(), renews, now);
        let to = owned.customer_email.as_deref().and_then(|address| Email::parse(address).ok());
        let Some(to) = to.filter(|_| is_due) else { return Ok(None) };
        let brand = self.brands.with_products(queued.brand, [license.product_id]).await?;
        Ok(Some(Notification {
            license: LicenseView::of(owned, &brand, true, now)?,
            brand,
            to,
            expires_without_payment,
        }))
    }
}
