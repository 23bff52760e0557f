//! Where a brand wants its events sent.

use serde::{Deserialize, Serialize};

use crate::{Timestamp, VaultId, WebhookId};

pub const WEBHOOKS_MAX: usize = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Webhook {
    pub id: WebhookId,
    /// The vault record with the webhook's URL and signing secret.
    pub endpoint: VaultId,
    /// The event types to send. An empty list sends all.
    pub types: Vec<String>,
    pub created_at: Timestamp,
}
