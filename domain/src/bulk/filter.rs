//! Which licenses a bulk job is for.

use serde::{Deserialize, Serialize};

use crate::license_key::{License, Source};
use crate::{ProductId, Status, Timestamp};

/// The filter of the list of licenses, as the log holds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BulkFilter {
    pub status: Option<Status>,
    pub product_id: Option<ProductId>,
    pub product_slug: Option<String>,
    pub source: Option<Source>,
    pub expires_before: Option<Timestamp>,
    /// The reference itself may be personal, and so is left out.
    pub has_order_ref: bool,
    /// As the request gave it.
    pub updated_since: Option<String>,
}

impl BulkFilter {
    /// For a license that it found at the job's start, and that may have changed before its turn.
    pub fn still_finds(&self, license: &License) -> bool {
        self.status.is_none_or(|status| status == license.status())
            && self.product_id.is_none_or(|product| product == license.product_id)
            && self.source.is_none_or(|source| source == license.source)
            && self.expires_before.is_none_or(|limit| license.expires_at.is_some_and(|expiry| expiry < limit))
    }
}
