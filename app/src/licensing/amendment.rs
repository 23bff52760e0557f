//! Changing a license's status, expiry, plan or terms.

use ledger_domain::license_key::{Amendment, KeyCommand, LicenseKey};
use ledger_domain::{KeyId, LicenseId, Status, TermsChange, Timestamp};
use ledger_store::{Command, Result, StreamId, UnitOfWork};

use super::Licenses;
use super::key_access::key_streams;
use super::queries::license_of_brand;
use super::reason::put_reason_in_vault;
use super::views::{LicenseView, key_or_mask};
use crate::identity::Manager;

/// New values for parts of a license; `None` leaves one as it is.
#[derive(Clone, Default)]
pub struct LicenseChange {
    pub status: Option<Status>,
    pub expires_at: Option<Option<Timestamp>>,
    pub product_slug: Option<String>,
    pub terms: TermsChange,
}

impl Licenses {
    pub async fn amend(
        &self,
        manager: &Manager,
        license_id: LicenseId,
        change: LicenseChange,
        reason: Option<String>,
    ) -> Result<LicenseView> {
        self.change(manager, license_id, Edit::Amend(change), reason).await
    }

    pub async fn renew(
        &self,
        manager: &Manager,
        license_id: LicenseId,
        days: u32,
        reason: Option<String>,
    ) -> Result<LicenseView> {
        self.change(manager, license_id, Edit::Renew { days }, reason).await
    }

    async fn change(
        &self,
        manager: &Manager,
        license_id: LicenseId,
        edit: Edit,
        reason: Option<String>,
    ) -> Result<LicenseView> {
        let context = manager.write_context();
        let change = async {
            let owned = license_of_brand(&self.database, context.brand, license_id).await?;
            let command = ChangeLicense {
                key_id: owned.license.license_key_id,
                license_id,
                edit,
                reason,
                key: key_or_mask(owned.key_value.as_deref(), &manager.brand)?,
                customer_email: owned.customer_email,
            };
            self.writer.write(context, command).await
        };
        self.writer.idempotent(&context, change).await
    }
}

enum Edit {
    Amend(LicenseChange),
    Renew { days: u32 },
}

struct ChangeLicense {
    key_id: KeyId,
    license_id: LicenseId,
    edit: Edit,
    reason: Option<String>,
    /// `key` and `customer_email` are only copied into the outcome.
    key: String,
    customer_email: Option<String>,
}

impl Command for ChangeLicense {
    type Outcome = LicenseView;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.key_id, None)
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<LicenseView> {
        let Self { key_id, license_id, .. } = *self;
        let reason = put_reason_in_vault(work, key_id, self.reason.as_deref())?;
        let command = match &self.edit {
            Edit::Amend(change) => {
                let LicenseChange { status, expires_at, product_slug, terms } = change.clone();
                let brand = work.brand()?;
                let product = product_slug.map(|slug| brand.product(&slug).cloned()).transpose()?;
                let amendment = Box::new(Amendment { status, expires_at, product, terms });
                KeyCommand::Amend { license_id, amendment, reason }
            }
            Edit::Renew { days } => KeyCommand::Renew { license_id, days: *days, reason },
        };
        work.execute::<LicenseKey>(key_id, command)?;
        LicenseView::after_command(work, (key_id, license_id), &self.key, self.customer_email.as_deref())
    }
}
