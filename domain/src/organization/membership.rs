//! A customer's memberships, and for which of those organizations they act.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::{Label, Role};
use crate::{Email, OrganizationId, Refusal, Timestamp, VaultId};

const FIRST_MEMBERS_MAX: usize = 1_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OrganizationSummary {
    pub id: OrganizationId,
    pub label: Label,
    pub created_at: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Membership {
    pub organization: OrganizationSummary,
    /// The member's id, which is that of the vault record with their address.
    pub member: VaultId,
    pub role: Role,
    pub added_at: Timestamp,
}

impl Membership {
    /// A founder came with the organization. Anyone else may have been added without being asked.
    fn is_founder(&self) -> bool {
        self.added_at == self.organization.created_at
    }
}

/// All that one address has at a brand, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Memberships(pub Vec<Membership>);

impl Memberships {
    pub fn of(&self, organization: OrganizationId) -> Option<&Membership> {
        self.0.iter().find(|membership| membership.organization.id == organization)
    }

    pub fn owned(&self) -> impl Iterator<Item = &Membership> {
        self.0.iter().filter(|membership| membership.role == Role::Owner)
    }

    /// The organization that a request is about: the one it picks, or the oldest.
    pub fn acting_in(&self, picked: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        match picked {
            Some(id) => {
                self.of(id).ok_or_else(|| Refusal::forbidden("You are not a member of that organization"))
            }
            None => {
                self.0.first().ok_or_else(|| Refusal::forbidden("You are not a member of any organization"))
            }
        }
    }

    /// The membership of the organization that holds a key. To a customer, any other key does not exist.
    pub fn holding(&self, organization: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        self.acting_in(None)?;
        organization.and_then(|id| self.of(id)).ok_or(Refusal::LicenseNotFound)
    }

    /// As [`Memberships::acting_in`], for managing a subscription.
    pub fn paying_for(&self, picked: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        let membership = self.acting_in(picked)?;
        if membership.role != Role::Owner {
            return Err(Refusal::forbidden("Only an owner may manage the organization's subscription"));
        }
        Ok(membership)
    }

    /// As [`Memberships::paying_for`], for a new purchase. Anyone can make an address the owner of an older
    /// organization, and must not get what that person meant to buy for their own.
    pub fn buying_for(&self, picked: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        let membership = self.paying_for(picked)?;
        if picked.is_none() && self.owned().count() > 1 && !membership.is_founder() {
            let problem =
                "must name the organization that buys, since you own several and were added to the oldest";
            return Err(Refusal::invalid("X-Organization")(problem.to_owned()));
        }
        Ok(membership)
    }
}

/// The members that an organization is founded with.
pub fn check_first_members(members: &[(Email, Role)]) -> Result<(), String> {
    let mut seen = HashSet::new();
    if members.len() > FIRST_MEMBERS_MAX {
        Err(format!("must have at most {FIRST_MEMBERS_MAX} items; add the rest one by one"))
    } else if let Some(index) = members.iter().position(|(email, _)| !seen.insert(email.folded())) {
        Err(format!("item {index} repeats an earlier address"))
    } else {
        Ok(())
    }
}
