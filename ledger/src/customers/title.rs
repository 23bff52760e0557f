//! On what ground a customer reaches a key. It is read first, and checked again on the state that a command decides on.

use ledger_domain::license_key::LicenseKey;
use ledger_domain::organization::{Organization, Role};
use ledger_domain::{Email, KeyId, OrganizationId, Refusal, VaultId};
use ledger_projections::queries::licenses::OwnedLicense;

use super::{Customer, Membership};
use crate::Result;
use crate::licensing::brand_and_key_streams;
use crate::stream::Stream;
use crate::write::Unit;

#[derive(Clone, Copy)]
pub(super) enum Title {
    Member {
        organization: OrganizationId,
        member: VaultId,
    },
    /// No organization holds the key, and this record of it has the customer's address.
    Buyer(VaultId),
}

impl Membership {
    pub(super) fn title(&self) -> Title {
        Title::Member { organization: self.organization.id, member: self.member }
    }
}

impl Customer {
    /// With the membership, if it rests on one. Any other license does not exist.
    pub(super) fn title_to(
        &self,
        owned: Option<&OwnedLicense>,
    ) -> Result<(Title, Option<&Membership>), Refusal> {
        let organization = owned.and_then(|owned| owned.organization_id);
        if !self.reaches_own_keys {
            return self.holding(organization).map(|membership| (membership.title(), Some(membership)));
        }
        let is_own = |owned: &&OwnedLicense| {
            owned.customer_email.as_deref().map(Email::fold) == Some(self.email.folded())
        };
        let title = match organization {
            Some(id) => self.membership(id).map(|membership| (membership.title(), Some(membership))),
            None => owned.filter(is_own).and_then(|owned| Some((Title::Buyer(owned.customer_record?), None))),
        };
        title.ok_or(Refusal::LicenseNotFound)
    }
}

impl Title {
    pub fn streams(self, customer: &Customer, key: KeyId) -> Vec<Stream> {
        let mut streams = brand_and_key_streams(customer.brand.id, key);
        if let Self::Member { organization, .. } = self {
            streams.push(Stream::empty::<Organization>(organization));
        }
        streams
    }

    pub fn confirm(self, unit: &mut Unit<'_>, key: KeyId) -> Result<Role> {
        let issued = unit.state::<LicenseKey>(key)?.issued.ok_or(Refusal::LicenseNotFound)?;
        let role = match self {
            Self::Member { organization, member } => {
                let role = unit.state::<Organization>(organization)?.role_of(member).ok();
                role.filter(|_| issued.organization == Some(organization))
            }
            Self::Buyer(record) => {
                (issued.organization.is_none() && issued.customer == Some(record)).then_some(Role::Owner)
            }
        };
        Ok(role.ok_or(Refusal::LicenseNotFound)?)
    }
}
