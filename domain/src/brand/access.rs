//! What an API key may do.

use serde::{Deserialize, Serialize};

use super::{Brand, NamedProduct, Product};
use crate::{ApiKeyId, ProductId, Refusal, Timestamp, VaultId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ApiKey {
    pub id: ApiKeyId,
    pub scope: Scope,
    pub name: Option<VaultId>,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    /// May do everything within its brand.
    Brand,
    /// May read and audit, but sees no credentials.
    Auditor,
    /// May do what an installed product does, for this product and its editions alone.
    Product(ProductId),
}

/// What an operation requires of an API key's scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Read,
    Manage,
    UseLicenses,
}

impl Scope {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn require(self, permission: Permission) -> Result<(), Refusal> {
        match (self, permission) {
            (Self::Brand, _)
            | (Self::Auditor, Permission::Read)
            | (Self::Product(_), Permission::UseLicenses) => Ok(()),
            _ => Err(Refusal::forbidden(format!("An API key of scope {} cannot do this", self.name()))),
        }
    }

    /// License keys and public activation ids are credentials.
    pub fn sees_credentials(self) -> bool {
        self != Self::Auditor
    }

    pub fn implied_product(self) -> Option<ProductId> {
        match self {
            Self::Product(id) => Some(id),
            Self::Brand | Self::Auditor => None,
        }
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
