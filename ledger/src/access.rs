//! Who is asking. An operation's signature says whom it serves, so a scope check cannot be forgotten.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use ledger_domain::brand::{Brand, Permission, Scope};
use ledger_domain::{ApiKeyId, BrandId, Country, KeyId, Refusal, VaultId};
use uuid::Uuid;

use crate::Idempotency;

/// The request that an operation belongs to.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub request_id: Uuid,
    pub idempotency: Option<Idempotency>,
    /// As a trusted proxy reports it.
    pub country: Option<Country>,
}

impl Origin {
    /// For work that no HTTP request started.
    pub fn internal() -> Self {
        Self { request_id: Uuid::new_v4(), idempotency: None, country: None }
    }
}

/// Whom the log names as having done something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Actor {
    /// Someone with the command line.
    Operator,
    ApiKey(ApiKeyId),
    /// Someone who knew the license key, or one of its activation ids.
    KeyHolder(KeyId),
    /// A member of an organization, who has signed in.
    Member(VaultId),
    /// Someone who has signed in, and acts for no organization. The id stays out of the log.
    Customer(Uuid),
    /// Stored with the id of what Stripe said.
    Stripe,
    /// The server, when a lease runs out.
    Ledger,
}

impl Actor {
    /// Reads the stored form, from an event of this key.
    pub fn parse(stored: &str, key: KeyId) -> Option<Self> {
        match stored.split_once(':') {
            Some(("api_key", id)) => Uuid::try_parse(id).ok().map(|id| Self::ApiKey(ApiKeyId(id))),
            Some(("stripe", _)) => Some(Self::Stripe),
            Some(("member", id)) => Uuid::try_parse(id).ok().map(|id| Self::Member(VaultId(id))),
            _ => [Self::Operator, Self::Ledger, Self::KeyHolder(key), Self::Customer(Uuid::nil())]
                .into_iter()
                .find(|actor| actor.to_string() == stored),
        }
    }

    pub fn caller_id(self) -> Uuid {
        match self {
            Self::Operator | Self::Stripe | Self::Ledger => Uuid::nil(),
            Self::ApiKey(id) => id.0,
            Self::KeyHolder(id) => id.0,
            Self::Member(id) => id.0,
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
            Self::KeyHolder(_) => formatter.write_str("key_holder"),
            Self::Member(id) => write!(formatter, "member:{id}"),
            Self::Customer(_) => formatter.write_str("customer"),
            Self::Ledger => formatter.write_str("ledger"),
            Self::Stripe => formatter.write_str("stripe"),
        }
    }
}

/// What the write path needs to know of a caller.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Author {
    pub brand: BrandId,
    pub actor: Actor,
    pub origin: Origin,
}

impl Author {
    /// For the steps of an operation whose last write stores the outcome.
    pub fn without_receipt(self) -> Self {
        Self { origin: Origin { idempotency: None, ..self.origin }, ..self }
    }
}

/// A brand, opened by one of its API keys or by the operator.
#[derive(Clone)]
pub struct Access {
    pub(crate) brand: Arc<Brand>,
    pub(crate) scope: Scope,
    pub(crate) actor: Actor,
}

impl Access {
    pub fn brand(&self) -> &Brand {
        &self.brand
    }

    pub fn scope(&self) -> Scope {
        self.scope
    }

    pub fn caller_id(&self) -> Uuid {
        self.actor.caller_id()
    }

    pub fn into_reader(self, origin: Origin) -> Result<Reader, Refusal> {
        self.scope.require(Permission::Read)?;
        Ok(Reader { access: self, origin })
    }

    pub fn into_manager(self, origin: Origin) -> Result<Manager, Refusal> {
        self.scope.require(Permission::Manage)?;
        self.into_reader(origin).map(Manager)
    }
}

/// May read a brand's data.
#[derive(Clone)]
pub struct Reader {
    access: Access,
    origin: Origin,
}

impl Reader {
    /// Only for finding a key of this brand by its text: an auditor may not use the key.
    pub(crate) fn looking_up(&self) -> Holder {
        Holder { access: Some(self.access.clone()), only_brand: None, origin: self.origin }
    }

    pub(crate) fn author(&self) -> Author {
        Author { brand: self.brand.id, actor: self.actor, origin: self.origin }
    }
}

impl Deref for Reader {
    type Target = Access;

    fn deref(&self) -> &Access {
        &self.access
    }
}

/// May also change it.
#[derive(Clone)]
pub struct Manager(Reader);

impl Deref for Manager {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.0
    }
}

/// An installed product: it has a license key or an activation id, and perhaps an API key.
pub struct Holder {
    access: Option<Access>,
    /// Other brands' keys do not exist for it.
    only_brand: Option<BrandId>,
    origin: Origin,
}

impl Holder {
    /// With no API key.
    pub fn anonymous(origin: Origin) -> Self {
        Self { access: None, only_brand: None, origin }
    }

    /// For an endpoint that belongs to one brand.
    pub fn at_brand(self, brand: BrandId) -> Self {
        Self { only_brand: Some(brand), ..self }
    }

    pub fn new(access: Option<Access>, origin: Origin) -> Result<Self, Refusal> {
        access.iter().try_for_each(|access| access.scope.require(Permission::UseLicenses))?;
        Ok(Self { access, only_brand: None, origin })
    }

    pub(crate) fn scope(&self) -> Option<Scope> {
        self.access.as_ref().map(Access::scope)
    }

    pub(crate) fn country(&self) -> Option<Country> {
        self.origin.country
    }

    /// To an API key, other brands' objects do not exist.
    pub(crate) fn sees(&self, brand: BrandId) -> bool {
        self.access.as_ref().is_none_or(|access| access.brand.id == brand)
            && self.only_brand.is_none_or(|only| only == brand)
    }

    pub(crate) fn author(&self, brand: BrandId, key: KeyId) -> Author {
        let actor = self.access.as_ref().map_or(Actor::KeyHolder(key), |access| access.actor);
        let mut origin = self.origin;
        // A product's API key ships in every copy of the product.
        if matches!(self.scope(), None | Some(Scope::Product { .. })) {
            origin.idempotency = origin.idempotency.map(|idempotency| idempotency.of_customer(key));
        }
        Author { brand, actor, origin }
    }
}

impl From<&Manager> for Holder {
    fn from(manager: &Manager) -> Self {
        Self { access: Some(manager.access.clone()), only_brand: None, origin: manager.origin }
    }
}
