//! The reason that a caller may give for a change to a key.

use ledger_domain::vault::Kind;
use ledger_domain::{KeyId, Refusal, VaultRef, text};
use ledger_store::{Result, UnitOfWork};

/// Stores a reason, which is free text and may name the customer. A blank reason counts as none.
pub(super) fn put_reason_in_vault(
    work: &mut UnitOfWork,
    key: KeyId,
    reason: Option<&str>,
) -> Result<Option<VaultRef>> {
    let Some(reason) = reason.map(str::trim).filter(|reason| !reason.is_empty()) else { return Ok(None) };
    text::check_bounded(reason, text::REASON_CHARS_MAX).map_err(Refusal::invalid("reason"))?;
    work.put_in_vault(key, Kind::Reason, reason.to_owned()).map(Some)
}
