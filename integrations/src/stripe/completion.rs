//! What an event leaves out and Stripe's API can tell.

use ledger::Notice;
use serde_json::Value;

use super::Account;

/// `object` is the event's own. On a later try it is only its [outline](super::read::outline).
pub async fn complete(_: &Account, _object: &Value, notices: Vec<Notice>) -> Result<Vec<Notice>, String> {
    Ok(notices)
}
