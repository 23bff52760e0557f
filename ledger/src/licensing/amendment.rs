use ledger_domain::license_key::{Amendment, KeyCommand, LicenseKey};
use ledger_domain::{KeyId, LicenseId, Refusal, Status, TermsChange, Timestamp, VaultRef, text};

use super::views::key_or_mask;
use super::{LicenseView, brand_and_key_streams};
use crate::vault::Kind;
use crate::write::Unit;
use crate::{Ledger, Manager, Result};

/// New values for parts of a license; `None` leaves one as it is.
#[derive(Clone, Default)]
pub struct LicenseChange {
    pub status: Option<Status>,
    pub expires_at: Option<Option<Timestamp>>,
    pub product_slug: Option<String>,
    pub terms: TermsChange,
}

impl Ledger {
    pub async fn amend(
        &self,
        manager: &Manager,
        license_id: LicenseId,
        change: LicenseChange,
        reason: Option<String>,
    ) -> Result<LicenseView> {
        let command = move |unit: &mut Unit<'_>, reason| {
            let LicenseChange { status, expires_at, product_slug, terms } = change.clone();
            let brand = unit.brand()?;
            let product = product_slug.map(|slug| brand.product(&slug).cloned()).transpose()?;
            let amendment = Box::new(Amendment { status, expires_at, product, terms });
            Ok(KeyCommand::Amend { license_id, amendment, reason })
        };
        self.change_license(manager, license_id, reason, command).await
    }

    pub async fn renew(
        &self,
        manager: &Manager,
        license_id: LicenseId,
        days: u32,
        reason: Option<String>,
    ) -> Result<LicenseView> {
        let command = move |_: &mut Unit<'_>, reason| Ok(KeyCommand::Renew { license_id, days, reason });
        self.change_license(manager, license_id, reason, command).await
    }

    async fn change_license(
        &self,
        manager: &Manager,
        license_id: LicenseId,
        reason: Option<String>,
        command: impl Fn(&mut Unit<'_>, Option<VaultRef>) -> Result<KeyCommand> + Send + 'static,
    ) -> Result<LicenseView> {
        let author = manager.author();
        let change = async {
            let owned = self.license_of_brand(author.brand, license_id).await?;
            let (key_id, key) =
                (owned.license.license_key_id, key_or_mask(owned.key_value.as_deref(), &manager.brand)?);
            let decide = move |unit: &mut Unit<'_>| {
                let reason = seal_reason(unit, key_id, reason.as_deref())?;
                let command = command(unit, reason)?;
                unit.execute::<LicenseKey>(key_id, command)?;
                LicenseView::decided(unit, (key_id, license_id), &key, owned.customer_email.as_deref())
            };
            self.write(author, brand_and_key_streams(author.brand, key_id), decide).await
        };
        self.once(&author, change).await
    }
}

/// A reason is free text, which may name the customer. A blank one is none.
pub(super) fn seal_reason(unit: &mut Unit<'_>, key: KeyId, reason: Option<&str>) -> Result<Option<VaultRef>> {
    let Some(reason) = reason.map(str::trim).filter(|reason| !reason.is_empty()) else { return Ok(None) };
    text::check_bounded(reason, text::REASON_CHARS_MAX).map_err(Refusal::invalid("reason"))?;
    unit.seal(key, Kind::Reason, reason.to_owned()).map(Some)
}
