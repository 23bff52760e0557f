//! What customers are told by mail. Occasions are found by following the log, and wait in a queue, so a mail server
//! that is down delays nothing else. What a mail says is read when it is sent.

mod occasions;
mod queue;

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::{Email, LicenseId, PurchaseId, Status, reminder};

pub(crate) use queue::sweep;
pub use queue::{Occasion, Queued};

use crate::{Ledger, LicenseView, Result};

pub struct Notification {
    pub brand: Arc<Brand>,
    pub to: Email,
    pub license: LicenseView,
    /// The payment that failed was for a period, so the license runs out without it.
    pub is_at_stake: bool,
}

impl Ledger {
    /// `None` if there is nothing to tell any more, or nobody.
    pub async fn notification(&self, queued: &Queued) -> Result<Option<Notification>> {
        let (license_id, is_at_stake) = match queued.occasion {
            Occasion::Key | Occasion::RotatedKey | Occasion::Expiry => {
                (Some(LicenseId(queued.subject)), false)
            }
            Occasion::FailedPayment => {
                let purchase = self.purchase(PurchaseId(queued.subject)).await?;
                let fulfilment = purchase.fulfilment.filter(|_| purchase.awaits_payment_of(&queued.detail));
                (
                    fulfilment.map(|fulfilment| fulfilment.license_id),
                    purchase.bills_period_with(&queued.detail),
                )
            }
        };
        let Some(license_id) = license_id else { return Ok(None) };
        let owned = self.license_of_brand(queued.brand, license_id).await?;
        let (license, now) = (&owned.license, self.now());
        let still_holds = match queued.occasion {
            Occasion::Key | Occasion::RotatedKey | Occasion::FailedPayment => {
                license.status != Status::Cancelled
            }
            Occasion::Expiry => {
                let renews =
                    license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
                reminder::is_due(license.standing(), renews, now)
                    && license.expires_at.is_some_and(|expiry| expiry.micros().to_string() == queued.detail)
            }
        };
        let to = owned.customer_email.as_deref().and_then(|address| Email::parse(address).ok());
        let Some(to) = to.filter(|_| still_holds) else { return Ok(None) };
        let brand = self.brand_with(queued.brand, [license.product_id]).await?;
        Ok(Some(Notification { license: LicenseView::of(owned, &brand, true, now)?, brand, to, is_at_stake }))
    }
}
