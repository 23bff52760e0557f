//! What each API key and each member of staff may do. Routes and pages both ask [`Scope::may`].

use serde::{Deserialize, Serialize};

use crate::{ProductId, Refusal};

/// What an API key is for. A member of staff has the scope of their [role](super::StaffRole).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    Brand,
    Auditor,
    /// For this product and its editions alone.
    Product(ProductId),
    Support,
}

/// What an operation requires of its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    /// Search, read and audit.
    Read,
    /// See license keys and public activation ids, with which anyone can take and free seats.
    SeeLicenseKeys,
    /// Do what an installed product does.
    UseLicenses,
    /// Provision, and change one customer's licenses, key, seats or organization.
    Support,
    /// Erase, import, act in bulk, and change the catalog, settings, billing, staff, API keys and webhooks.
    Manage,
}

impl Scope {
    pub fn may(self, permission: Permission) -> bool {
        use Permission::{Manage, Read, SeeLicenseKeys, Support, UseLicenses};
        let granted: &[Permission] = match self {
            Self::Brand => &[Read, SeeLicenseKeys, UseLicenses, Support, Manage],
            Self::Support => &[Read, SeeLicenseKeys, UseLicenses, Support],
            Self::Auditor => &[Read],
            Self::Product(_) => &[UseLicenses],
        };
        granted.contains(&permission)
    }

    pub fn require(self, permission: Permission) -> Result<(), Refusal> {
        match self.may(permission) {
            true => Ok(()),
            false => Err(Refusal::forbidden(format!("An API key of scope {} cannot do this", self.name()))),
        }
    }

    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether a caller with this scope, or with no API key, acts for the brand and not as one of its customers.
    pub fn is_of_brand(scope: Option<Self>) -> bool {
        scope.is_some_and(|scope| scope.may(Permission::Support))
    }

    pub fn implied_product(self) -> Option<ProductId> {
        match self {
            Self::Product(id) => Some(id),
            Self::Brand | Self::Support | Self::Auditor => None,
        }
    }
}
