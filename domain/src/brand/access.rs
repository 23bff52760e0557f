//! What an API key may do.

use serde::{Deserialize, Serialize};

use super::Product;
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
    /// Everything of its brand.
    Brand,
    /// Reads and the audit, without credentials.
    Auditor,
    /// What an installed product does, for this product alone.
    Product(ProductId),
}

/// What an operation asks of a scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Read,
    Manage,
    UseLicenses,
}

impl Scope {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn require(self, need: Need) -> Result<(), Refusal> {
        match (self, need) {
            (Self::Brand, _) | (Self::Auditor, Need::Read) | (Self::Product(_), Need::UseLicenses) => Ok(()),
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
    /// Whether the holder of a license key, with an API key of this brand or with none, may use this product.
    pub fn admit(&self, scope: Option<Scope>) -> Result<(), Refusal> {
        match scope {
            None if self.requires.api_key => {
                Err(Refusal::unauthorized("This product requires an API key in the X-API-Key header"))
            }
            None => Ok(()),
            Some(Scope::Product(id)) if id != self.id => {
                Err(Refusal::forbidden("This API key is for another product"))
            }
            Some(scope) => scope.require(Need::UseLicenses),
        }
    }

    /// As [`Product::admit`], for taking a seat without signing in.
    pub fn admit_activation(&self, scope: Option<Scope>) -> Result<(), Refusal> {
        self.admit(scope)?;
        if self.requires.member { Err(Refusal::MemberRequired) } else { Ok(()) }
    }
}
