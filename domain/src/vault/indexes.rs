//! The hashes by which vault records are found.

use uuid::Uuid;

use super::{ActivationValue, BuyerValue, DownloadValue, KeyValue, Kind, LabelValue, MemberValue};
use crate::{Digest, Email, Instance, KeyText};

/// Half a SHA-256: small in an index, and the same size for any text.
pub type Lookup = [u8; 16];

/// The hashes by which a record is found. They follow from its value.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Indexes {
    pub lookup: Option<Lookup>,
    pub claim: Option<Lookup>,
    pub site: Option<Lookup>,
}

impl Indexes {
    pub fn of(kind: Kind, value: &str) -> serde_json::Result<Self> {
        let found_by = |lookup| Self { lookup: Some(lookup), ..Self::default() };
        Ok(match kind {
            Kind::LicenseKey => {
                let KeyValue { key, .. } = serde_json::from_str(value)?;
                Self { claim: Some(lookup(kind, &key)), ..found_by(key_lookup(&key)) }
            }
            Kind::Activation => {
                let ActivationValue { public_id, instance_identifier, .. } = serde_json::from_str(value)?;
                let site = Instance::parse(&instance_identifier).ok().map(|instance| site_lookup(&instance));
                Self { site, ..found_by(activation_lookup(public_id)) }
            }
            Kind::Email => found_by(email_lookup(value)),
            Kind::Organization => {
                let LabelValue { brand, label } = serde_json::from_str(value)?;
                Self { claim: Some(lookup(kind, &format!("{brand} {}", label.slug))), ..Self::default() }
            }
            Kind::Member => {
                let MemberValue { organization, email } = serde_json::from_str(value)?;
                let claim = lookup(kind, &format!("{organization} {}", Email::fold(&email)));
                Self { claim: Some(claim), ..found_by(email_lookup(&email)) }
            }
            Kind::Download => found_by(email_lookup(&serde_json::from_str::<DownloadValue>(value)?.email)),
            Kind::Buyer => found_by(email_lookup(serde_json::from_str::<BuyerValue>(value)?.email.as_str())),
            Kind::StripeCustomer => found_by(stripe_customer_lookup(value)),
            Kind::Name | Kind::Reason | Kind::Identifier | Kind::Webhook | Kind::ReleaseNotes => {
                Self::default()
            }
        })
    }
}

pub fn key_lookup(key: &str) -> Lookup {
    lookup(Kind::LicenseKey, &KeyText::fold(key))
}

pub fn email_lookup(address: &str) -> Lookup {
    lookup(Kind::Email, &Email::fold(address))
}

pub fn stripe_customer_lookup(customer_id: &str) -> Lookup {
    lookup(Kind::StripeCustomer, customer_id)
}

pub fn activation_lookup(public_id: Uuid) -> Lookup {
    lookup(Kind::Activation, &public_id.to_string())
}

/// Of the host alone, so that `example.com` also finds `example.com/shop`.
pub fn site_lookup(instance: &Instance) -> Lookup {
    let normalized = instance.normalized();
    lookup(Kind::Activation, normalized.split(['/', '?']).next().unwrap_or(normalized))
}

fn lookup(kind: Kind, text: &str) -> Lookup {
    let kind: &str = kind.into();
    let Digest(hash) = Digest::sha256(&[kind.as_bytes(), b"\n", text.as_bytes()]);
    std::array::from_fn(|index| hash[index])
}
