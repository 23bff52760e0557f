//! The seats that stand for activations at a store of Easy Digital Downloads that tracked no URLs.

use ledger_domain::Instance;
use ledger_domain::vault::ActivationValue;
use ledger_projections::queries::{KeysetPage, activations};
use ledger_store::{Database, Result};

use crate::LicenseRow;

/// The highest number among the license's unnamed seats. `None` once those from its import are gone: a caller can
/// give itself such a name, and must not make the license valid for any site.
pub(super) async fn last_unnamed_seat(database: &Database, license: &LicenseRow) -> Result<Option<u32>> {
    if !license.is_from_edd() {
        return Ok(None);
    }
    let oldest = KeysetPage { after: None, limit: Instance::UNNAMED_AT_EDD_MAX };
    let read = async |db: &mut _| activations::active(db, license.license_key_id, license.id, oldest).await;
    let (mut last, mut has_imported) = (None, false);
    for found in database.run("activation", read).await? {
        let value: ActivationValue = serde_json::from_str(&found.value)?;
        let number = Instance::number_of_unnamed(&value.instance_identifier);
        has_imported |= number.is_some() && found.activation.activated_at == license.created_at;
        last = last.max(number);
    }
    Ok(last.filter(|_| has_imported))
}
