//! The reason that a caller may give for a change.

use ledger_domain::vault::Kind;
use ledger_domain::{Refusal, VaultRef, text};
use ledger_store::{Result, UnitOfWork};
use uuid::Uuid;

/// Stores a reason, which is free text and may name the customer. A blank reason counts as none.
pub(super) fn put_reason_in_vault(
    work: &mut UnitOfWork,
    stream: impl Into<Uuid>,
    reason: Option<&str>,
) -> Result<Option<VaultRef>> {
    let given = reason.filter(|reason| !reason.trim().is_empty());
    given.map(|reason| put_required_reason_in_vault(work, stream, reason)).transpose()
}

pub(crate) fn put_required_reason_in_vault(
    work: &mut UnitOfWork,
    stream: impl Into<Uuid>,
    reason: &str,
) -> Result<VaultRef> {
    work.put_in_vault(stream, Kind::Reason, required_reason(reason)?.to_owned())
}

pub(crate) fn required_reason(reason: &str) -> Result<&str, Refusal> {
    let reason = reason.trim();
    let checked = match reason {
        "" => Err("must not be empty".to_owned()),
        _ => text::check_bounded(reason, text::REASON_CHARS_MAX),
    };
    checked.map(|()| reason).map_err(Refusal::invalid("reason"))
}
