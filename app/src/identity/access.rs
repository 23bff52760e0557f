//! Who is asking. An operation's signature says whom it serves, so a scope check cannot be forgotten.

use std::ops::Deref;
use std::sync::Arc;

use ledger_domain::brand::{Brand, Permission, Scope};
use ledger_domain::{Actor, BrandId, Country, Email, KeyId, Refusal};
use ledger_store::{RequestContext, Result, WriteContext};
use uuid::Uuid;

/// Authenticated access to a brand, by one of its API keys, one of its staff or the operator.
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

    pub fn may(&self, permission: Permission) -> bool {
        self.scope.may(permission)
    }

    pub(crate) fn sees_license_keys(&self) -> bool {
        self.may(Permission::SeeLicenseKeys)
    }

    pub fn into_reader(self, request: RequestContext) -> Result<Reader, Refusal> {
        self.require(Permission::Read)?;
        Ok(Reader { access: self, request })
    }

    pub fn into_agent(self, request: RequestContext) -> Result<Agent, Refusal> {
        self.require(Permission::Support)?;
        self.into_reader(request).map(Agent)
    }

    pub fn into_manager(self, request: RequestContext) -> Result<Manager, Refusal> {
        self.require(Permission::Manage)?;
        self.into_agent(request).map(Manager)
    }

    fn require(&self, permission: Permission) -> Result<(), Refusal> {
        self.scope.require(permission).map_err(|refusal| match self.actor {
            Actor::Staff(_) => Refusal::forbidden("Your role cannot do this; ask an admin"),
            _ => refusal,
        })
    }
}

/// A caller who may read a brand's data.
#[derive(Clone)]
pub struct Reader {
    access: Access,
    request: RequestContext,
}

impl Reader {
    /// Only for finding a key of this brand by its text: an auditor may not use the key.
    pub(crate) fn as_lookup_holder(&self) -> Holder {
        Holder { access: Some(self.access.clone()), only_brand: None, request: self.request }
    }

    pub fn write_context(&self) -> WriteContext {
        WriteContext { brand: self.brand.id, actor: self.actor, request: self.request }
    }
}

impl Deref for Reader {
    type Target = Access;

    fn deref(&self) -> &Access {
        &self.access
    }
}

/// A caller who may also help one customer at a time, as a support agent does.
#[derive(Clone)]
pub struct Agent(Reader);

impl Agent {
    pub fn as_holder(&self) -> Holder {
        self.as_lookup_holder()
    }
}

impl Deref for Agent {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.0
    }
}

/// A caller who may do everything within a brand.
#[derive(Clone)]
pub struct Manager(Agent);

impl Deref for Manager {
    type Target = Agent;

    fn deref(&self) -> &Agent {
        &self.0
    }
}

/// An installed product: it has a license key or an activation id, and perhaps an API key.
pub struct Holder {
    access: Option<Access>,
    /// If set, keys of other brands are treated as not found.
    only_brand: Option<BrandId>,
    request: RequestContext,
}

impl Holder {
    /// A holder that sent no API key.
    pub fn anonymous(request: RequestContext) -> Self {
        Self { access: None, only_brand: None, request }
    }

    /// Limits the holder to one brand's keys, for an endpoint that belongs to that brand.
    pub fn at_brand(self, brand: BrandId) -> Self {
        Self { only_brand: Some(brand), ..self }
    }

    pub fn new(access: Option<Access>, request: RequestContext) -> Result<Self, Refusal> {
        access.iter().try_for_each(|access| access.scope.require(Permission::UseLicenses))?;
        Ok(Self { access, only_brand: None, request })
    }

    /// The brand of its API key, if it sent one.
    pub fn brand(&self) -> Option<Arc<Brand>> {
        self.access.as_ref().map(|access| access.brand.clone())
    }

    pub(crate) fn scope(&self) -> Option<Scope> {
        self.access.as_ref().map(Access::scope)
    }

    pub(crate) fn country(&self) -> Option<Country> {
        self.request.country
    }

    /// Whether the holder may find this brand's objects. An API key finds only its own brand's.
    pub(crate) fn sees(&self, brand: BrandId) -> bool {
        self.access.as_ref().is_none_or(|access| access.brand.id == brand)
            && self.only_brand.is_none_or(|only| only == brand)
    }

    pub(crate) fn write_context(&self, brand: BrandId, key: KeyId) -> WriteContext {
        let actor = self.access.as_ref().map_or(Actor::KeyHolder(key), |access| access.actor);
        let mut request = self.request;
        // A product's API key ships in every copy of the product, so it does not identify a caller. Scope
        // idempotency keys to the license key as well.
        if matches!(self.scope(), None | Some(Scope::Product { .. })) {
            request.idempotency =
                request.idempotency.map(|idempotency| idempotency.of_credential(key.0).charged_to(key.0));
        }
        WriteContext { brand, actor, request }
    }
}

/// An address that someone has proven to a brand.
#[derive(Clone)]
pub struct Identity {
    pub brand: Arc<Brand>,
    pub email: Email,
}
