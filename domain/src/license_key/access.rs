//! Which keys a signed-in customer may reach.

use super::LicenseKey;
use crate::brand::Product;
use crate::organization::{Membership, Memberships, Organization, Role};
use crate::{Email, OrganizationId, Refusal, VaultId};

/// Why a customer may reach a key. It is found in the read models, and checked again on the state that a command
/// decides on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyAccess {
    Member {
        organization: OrganizationId,
        member: VaultId,
    },
    /// No organization holds the key, and this record of the key has the customer's address.
    Buyer(VaultId),
}

/// Whose a key is.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyOwner<'key> {
    pub organization: Option<OrganizationId>,
    /// The record with the key's address, and that address.
    pub customer: Option<(VaultId, &'key str)>,
}

impl KeyAccess {
    pub fn of_member(membership: &Membership) -> Self {
        Self::Member { organization: membership.organization.id, member: membership.member }
    }

    /// An organization's key is reached by its members alone, and any other by the address that it was issued to.
    /// To a customer, a key that they cannot reach does not exist.
    pub fn find(owner: KeyOwner<'_>, email: &Email, memberships: &Memberships) -> Result<Self, Refusal> {
        let access = match owner.organization {
            Some(id) => memberships.of(id).map(Self::of_member),
            None => owner
                .customer
                .filter(|(_, address)| Email::fold(address) == email.folded())
                .map(|(record, _)| Self::Buyer(record)),
        };
        access.ok_or(Refusal::LicenseNotFound)
    }

    /// Refuses a buyer, if only members may activate the product.
    pub fn require_activation_of(self, product: &Product) -> Result<(), Refusal> {
        match self {
            Self::Buyer(_) if product.requires.member => Err(Refusal::MemberRequired),
            Self::Buyer(_) | Self::Member { .. } => Ok(()),
        }
    }

    pub fn organization(self) -> Option<OrganizationId> {
        match self {
            Self::Member { organization, .. } => Some(organization),
            Self::Buyer(_) => None,
        }
    }

    /// The customer's role on the key, if this access still holds. `state` is that of [`KeyAccess::organization`].
    pub fn role(self, key: &LicenseKey, state: Option<&Organization>) -> Result<Role, Refusal> {
        let issued = key.issued.filter(|issued| issued.organization == self.organization());
        let role = issued.and_then(|issued| match self {
            Self::Member { member, .. } => state?.role_of(member).ok(),
            Self::Buyer(record) => (issued.customer == Some(record)).then_some(Role::Owner),
        });
        role.ok_or(Refusal::LicenseNotFound)
    }
}
