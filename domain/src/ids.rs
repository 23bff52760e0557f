//! Typed ids, so that one kind cannot be passed for another.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub Uuid);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        impl From<$name> for Uuid {
            fn from(id: $name) -> Self {
                id.0
            }
        }
    )*};
}

ids! {
    ApiKeyId,
    /// Names a batch of codes, and its stream.
    BatchId,
    /// Names a brand, its stream and its log.
    BrandId,
    /// Names a license key's stream. It is random, and says nothing about the key's text.
    KeyId,
    LicenseId,
    BundleId,
    /// Names a change to many licenses, and its stream.
    BulkJobId,
    ReleaseId,
    /// Names one file of a release.
    FileId,
    WebhookId,
    OrganizationId,
    /// Names a row that links one of Stripe's payment ids (invoice, charge or payment intent) to a purchase.
    PaymentId,
    ProductId,
    /// Derived from the brand and Stripe's id, so that a purchase can have one stream only.
    PurchaseId,
    /// Names a record in the vault. An activation's id is the id of its record.
    VaultId,
}
