//! Where a brand wants its events sent.

use serde::{Deserialize, Serialize};

use crate::{Timestamp, VaultId, WebhookId};

pub const WEBHOOKS_MAX: usize = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Webhook {
    pub id: WebhookId,
    /// The record with its URL and its secret.
    pub endpoint: VaultId,
    /// Empty for all.
    pub types: Vec<String>,
    pub created_at: Timestamp,
}
