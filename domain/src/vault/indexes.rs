//! The hashes by which vault records are found.

use uuid::Uuid;

use super::{
    ActivationValue, BuyerValue, DownloadValue, KeyValue, Kind, LabelValue, MemberValue, OrderValue,
    StaffValue,
};
use crate::trial::{Feature, Mark};
use crate::{Digest, Email, Instance, KeyText, VaultId};

/// Half a SHA-256: small in an index, and the same size for any text.
pub type Lookup = [u8; 16];
/// Every activation has one, so it is cut to what fits an index's smallest entry. A collision would only show one more
/// activation in a search of the brand's own.
pub type SiteLookup = [u8; 7];

/// The bytes at the start of a record's id that hold the millisecond in which it was made.
const TIME_BYTES: usize = 6;

/// The hashes by which a record is found. They follow from its id and its value.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Indexes {
    pub lookup: Option<Lookup>,
    pub claim: Option<Lookup>,
    pub site: Option<SiteLookup>,
}

impl Indexes {
    pub fn of(id: VaultId, kind: Kind, value: &str) -> serde_json::Result<Self> {
        let found_by = |lookup| Self { lookup: Some(lookup), ..Self::default() };
        Ok(match kind {
            Kind::LicenseKey => {
                let KeyValue { key, .. } = serde_json::from_str(value)?;
                Self { claim: Some(lookup(kind, &key)), ..found_by(key_lookup(&key)) }
            }
            Kind::Activation => {
                let ActivationValue { public_id, instance_identifier, .. } = serde_json::from_str(value)?;
                let site = Instance::parse(&instance_identifier).ok().map(|instance| site_lookup(&instance));
                let leads_to_record = public_id.as_bytes()[..TIME_BYTES] == id.0.as_bytes()[..TIME_BYTES];
                Self { lookup: (!leads_to_record).then(|| activation_lookup(public_id)), claim: None, site }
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
            Kind::Staff => {
                let StaffValue { brand, email } = serde_json::from_str(value)?;
                let claim = lookup(kind, &format!("{brand} {}", email.folded()));
                Self { claim: Some(claim), ..found_by(staff_lookup(&email)) }
            }
            Kind::Order => {
                let OrderValue { order_ref, .. } = serde_json::from_str(value)?;
                Self { lookup: order_ref.as_deref().map(order_lookup), ..Self::default() }
            }
            Kind::Download => found_by(email_lookup(&serde_json::from_str::<DownloadValue>(value)?.email)),
            Kind::Buyer => found_by(email_lookup(serde_json::from_str::<BuyerValue>(value)?.email.as_str())),
            Kind::StripeCustomer => found_by(stripe_customer_lookup(value)),
            Kind::TrialMark => {
                let mark: Mark = serde_json::from_str(value)?;
                let found_by = match &mark.feature {
                    // So that an erasure finds it, even once the key has another address.
                    Feature::Address(address) => Some(email_lookup(address)),
                    Feature::Instance(_) => None,
                    Feature::Component { digest, .. } => {
                        Some(lookup(kind, &format!("{} {digest}", mark.software)))
                    }
                };
                Self { lookup: found_by, claim: Some(lookup(kind, &mark.claim())), site: None }
            }
            Kind::Name
            | Kind::Reason
            | Kind::Note
            | Kind::Identifier
            | Kind::Webhook
            | Kind::ReleaseNotes => Self::default(),
        })
    }
}

pub fn key_lookup(key: &str) -> Lookup {
    lookup(Kind::LicenseKey, &KeyText::fold(key))
}

pub fn email_lookup(address: &str) -> Lookup {
    lookup(Kind::Email, &Email::fold(address))
}

pub fn staff_lookup(address: &Email) -> Lookup {
    lookup(Kind::Staff, &address.folded())
}

/// A reference is found in any letter case, and with or without the `#` that shops print before a number.
pub fn order_lookup(order_ref: &str) -> Lookup {
    lookup(Kind::Order, &order_ref.trim_start_matches('#').to_lowercase())
}

pub fn stripe_customer_lookup(customer_id: &str) -> Lookup {
    lookup(Kind::StripeCustomer, customer_id)
}

/// A new activation's public id. It begins with the time in its record's id, which narrows the search for it to the
/// records of one millisecond, so it needs no entry in an index. Its other 74 bits are random, and cannot be tried
/// against the log, whose digest of the record is salted.
pub fn public_activation_id(record: VaultId, mut random: [u8; 16]) -> Uuid {
    random[..TIME_BYTES].copy_from_slice(&record.0.as_bytes()[..TIME_BYTES]);
    uuid::Builder::from_random_bytes(random).into_uuid()
}

/// For a public id that was imported, or is from before [`public_activation_id`].
pub fn activation_lookup(public_id: Uuid) -> Lookup {
    lookup(Kind::Activation, &public_id.to_string())
}

/// Of the host alone, so that `example.com` also finds `example.com/shop`.
pub fn site_lookup(instance: &Instance) -> SiteLookup {
    let normalized = instance.normalized();
    lookup(Kind::Activation, normalized.split(['/', '?']).next().unwrap_or(normalized))
}

fn lookup<const BYTES: usize>(kind: Kind, text: &str) -> [u8; BYTES] {
    let kind: &str = kind.into();
    let Digest(hash) = Digest::sha256(&[kind.as_bytes(), b"\n", text.as_bytes()]);
    std::array::from_fn(|index| hash[index])
}
