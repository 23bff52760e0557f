//! What the vault holds: values that must stay secret or erasable, and so never enter an event.
//!
//! The kinds, the JSON of the values and the hashes by which they are found are stored formats.

mod indexes;

use std::net::IpAddr;

use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

pub use indexes::{
    Indexes, Lookup, activation_lookup, email_lookup, key_lookup, order_lookup, public_activation_id,
    site_lookup, staff_lookup, stripe_customer_lookup,
};

use crate::organization::Label;
use crate::{BrandId, Digest, Email, Instance, Metadata, OrganizationId, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Kind {
    /// A [`KeyValue`].
    LicenseKey,
    /// An [`ActivationValue`].
    Activation,
    Email,
    Name,
    Reason,
    /// A [`LabelValue`].
    Organization,
    /// A [`MemberValue`].
    Member,
    /// A [`DownloadValue`].
    Download,
    /// A [`BuyerValue`].
    Buyer,
    /// Stripe's id of a customer.
    StripeCustomer,
    /// What a device calls itself after it has changed.
    Identifier,
    /// An [`EndpointValue`].
    Webhook,
    /// A release's changelog and description.
    ReleaseNotes,
    /// A [`Mark`](crate::trial::Mark).
    TrialMark,
    /// A [`StaffValue`].
    Staff,
    /// An [`OrderValue`].
    Order,
    /// A [`NoteValue`].
    Note,
}

impl Kind {
    /// Whether the value lets its reader act as someone else, so that an auditor may not see it.
    pub fn holds_credential(self) -> bool {
        match self {
            Self::LicenseKey | Self::Activation | Self::Webhook => true,
            Self::Email
            | Self::Name
            | Self::ReleaseNotes
            | Self::TrialMark
            | Self::Identifier
            | Self::Reason
            | Self::Organization
            | Self::Member
            | Self::Download
            | Self::Buyer
            | Self::Staff
            | Self::Order
            | Self::Note
            | Self::StripeCustomer => false,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyValue {
    pub key: String,
    /// Keys the HMAC under which this key's instances appear in events.
    #[serde(with = "hex")]
    pub instance_secret: [u8; 32],
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_imported: bool,
}

impl KeyValue {
    /// A generated key is found in any letter case, and an imported one only as written.
    pub fn is_opened_by(&self, text: &str) -> bool {
        if self.is_imported { self.key == text } else { self.key.eq_ignore_ascii_case(text) }
    }

    pub fn instance_digest(&self, instance: &Instance) -> Digest {
        self.digest(instance.normalized())
    }

    pub fn digest(&self, text: &str) -> Digest {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.instance_secret);
        Digest::of_output(hmac::sign(&key, text.as_bytes()).as_ref())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ActivationValue {
    /// Whoever knows it can free the seat. It must stay the first field, since queries look for it there.
    pub public_id: Uuid,
    pub instance_identifier: String,
    pub metadata: Box<RawValue>,
}

#[derive(Serialize, Deserialize)]
pub struct LabelValue {
    pub brand: BrandId,
    #[serde(flatten)]
    pub label: Label,
}

#[derive(Serialize, Deserialize)]
pub struct MemberValue {
    pub organization: OrganizationId,
    pub email: String,
}

#[derive(Serialize, Deserialize)]
pub struct StaffValue {
    pub brand: BrandId,
    pub email: Email,
}

/// What the brand itself says of an order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OrderValue {
    pub order_ref: Option<String>,
    pub metadata: Option<Metadata>,
}

/// What staff wrote about a key's customer.
#[derive(Serialize, Deserialize)]
pub struct NoteValue {
    pub text: String,
    /// An [actor](crate::Actor), in its stored form.
    pub author: String,
    pub written_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct DownloadValue {
    pub email: String,
    pub address: IpAddr,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct BuyerValue {
    pub email: Email,
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct EndpointValue {
    pub url: String,
    pub secret: String,
}
