use std::fmt;

use uuid::Uuid;

use crate::{ApiKeyId, KeyId, VaultId};

/// Whom the log names as having done something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Actor {
    /// Someone with the command line.
    Operator,
    ApiKey(ApiKeyId),
    /// A person on the brand's staff, by the record with their address.
    Staff(VaultId),
    /// Someone who knew the license key, or one of its activation ids.
    KeyHolder(KeyId),
    /// A member of an organization, who has signed in.
    Member(VaultId),
    /// Someone who has signed in, and acts for no organization. The id stays out of the log.
    Customer(Uuid),
    /// Stored with the id of what Stripe said.
    Stripe,
    /// The server, when a lease runs out.
    Server,
}

impl Actor {
    /// Reads the stored form, from an event of this key.
    pub fn parse(stored: &str, key: KeyId) -> Option<Self> {
        match stored.split_once(':') {
            Some(("api_key", id)) => Uuid::try_parse(id).ok().map(|id| Self::ApiKey(ApiKeyId(id))),
            Some(("staff", id)) => Uuid::try_parse(id).ok().map(|id| Self::Staff(VaultId(id))),
            Some(("stripe", _)) => Some(Self::Stripe),
            Some(("member", id)) => Uuid::try_parse(id).ok().map(|id| Self::Member(VaultId(id))),
            _ => [Self::Operator, Self::Server, Self::KeyHolder(key), Self::Customer(Uuid::nil())]
                .into_iter()
                .find(|actor| actor.to_string() == stored),
        }
    }

    /// Tells callers apart, as for their idempotency keys and rate limits.
    pub fn caller_id(self) -> Uuid {
        match self {
            Self::Operator | Self::Stripe | Self::Server => Uuid::nil(),
            Self::ApiKey(id) => id.0,
            Self::KeyHolder(id) => id.0,
            Self::Member(id) | Self::Staff(id) => id.0,
            Self::Customer(id) => id,
        }
    }
}

/// The stored form.
impl fmt::Display for Actor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator => formatter.write_str("operator"),
            Self::ApiKey(id) => write!(formatter, "api_key:{id}"),
            Self::Staff(id) => write!(formatter, "staff:{id}"),
            Self::KeyHolder(_) => formatter.write_str("key_holder"),
            Self::Member(id) => write!(formatter, "member:{id}"),
            Self::Customer(_) => formatter.write_str("customer"),
            Self::Server => formatter.write_str("ledger"),
            Self::Stripe => formatter.write_str("stripe"),
        }
    }
}
