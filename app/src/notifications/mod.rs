//! What customers are told by mail. Notifications are found by following the log, and wait in a queue, so a mail server
//! that is down delays nothing else. What a mail says is read when it is sent.

mod queue;
mod scan;

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::notification::NotificationKind;
use ledger_domain::purchase::Purchase;
use ledger_domain::{Email, LicenseId};
use ledger_store::{Clock, Database, Log, Result, Store};

use crate::catalog::Brands;
use crate::licensing::{LicenseView, license_of_brand};

pub use queue::Queued;
pub(crate) use queue::sweep_notifications;

pub struct Notification {
    pub brand: Arc<Brand>,
    pub to: Email,
    pub license: LicenseView,
    /// The payment that failed was for a period, so the license runs out without it.
    pub is_at_stake: bool,
}

/// Finds and queues customers' mails. Sending them is the caller's job.
#[derive(Clone)]
pub struct Notifications {
    database: Database,
    log: Log,
    clock: Clock,
    brands: Brands,
}

impl Notifications {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            log: store.log.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
        }
    }

    /// `None` if there is nothing to tell any more, or nobody.
    pub async fn compose(&self, queued: &Queued) -> Result<Option<Notification>> {
        let (license_id, is_at_stake) = match queued.kind {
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
        Ok(Some(Notification { license: LicenseView::of(owned, &brand, true, now)?, brand, to, is_at_stake }))
    }
}
