//! API keys, and the products that they reach.

use serde::{Deserialize, Serialize};

use super::{Brand, NamedProduct, Permission, Product, Scope};
use crate::{ApiKeyId, ProductId, Refusal, Timestamp, VaultId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ApiKey {
    pub id: ApiKeyId,
    pub scope: Scope,
    pub name: Option<VaultId>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

impl ApiKey {
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|expiry| now > expiry)
    }

    pub fn require_usable(&self, now: Timestamp) -> Result<(), Refusal> {
        match self.revoked_at {
            Some(_) => Err(Self::unknown()),
            None if self.is_expired(now) => Err(Refusal::unauthorized("The API key has expired")),
            None => Ok(()),
        }
    }

    pub fn unknown() -> Refusal {
        Refusal::unauthorized("The API key is wrong or revoked")
    }
}

impl Product {
    /// Checks that the holder of a license key may use this product. `scope` is that of their API key of this brand,
    /// or `None` if they sent none.
    pub fn require_access(&self, scope: Option<Scope>) -> Result<(), Refusal> {
        match scope {
            None if self.requires.api_key => {
                Err(Refusal::unauthorized("This product requires an API key in the X-API-Key header"))
            }
            None => Ok(()),
            Some(Scope::Product(id)) if id != self.id && id != self.software_id() => {
                Err(Refusal::forbidden("This API key is for another product"))
            }
            Some(scope) => scope.require(Permission::UseLicenses),
        }
    }

    /// As [`Product::require_access`], and also refuses a product that only a signed-in member may activate.
    pub fn require_activation_access(&self, scope: Option<Scope>) -> Result<(), Refusal> {
        self.require_access(scope)?;
        if self.requires.member { Err(Refusal::MemberRequired) } else { Ok(()) }
    }
}

impl Brand {
    /// The product that an installed copy names, or that its API key implies; `None` if neither says.
    pub fn select_product(
        &self,
        slug: Option<&str>,
        scope: Option<Scope>,
    ) -> Result<Option<NamedProduct>, Refusal> {
        // Forms and templates send an empty value for none.
        let Some(slug) = slug.filter(|slug| !slug.is_empty()) else {
            let implied = scope.and_then(Scope::implied_product);
            return implied.map(|id| Ok(self.named_product(self.product_by_id(id)?))).transpose();
        };
        // To an installed copy, a product that does not exist is one that the key has no license for.
        let product = self.product(slug).map_err(|_| Refusal::LicenseNotFound)?;
        product.require_access(scope)?;
        Ok(Some(self.named_product(product)))
    }

    /// Refuses a license for `product` if the caller names software that does not accept it.
    pub fn require_accepted(
        &self,
        slug: Option<&str>,
        scope: Option<Scope>,
        product: ProductId,
        former_products: &[ProductId],
    ) -> Result<(), Refusal> {
        match self.select_product(slug, scope)? {
            Some(named) if !named.accepts(product, former_products) => Err(Refusal::LicenseNotFound),
            _ => Ok(()),
        }
    }

    /// What the key may do now. Editions share their API keys, so an edition's counts as its base's.
    pub fn scope_of(&self, api_key: &ApiKey) -> Scope {
        let product = api_key.scope.implied_product().and_then(|id| self.products.get(&id));
        product.map_or(api_key.scope, |product| Scope::Product(product.software_id()))
    }
}
