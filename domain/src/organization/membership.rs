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
    /// See [`Member::accepted_role`](super::Member::accepted_role).
    pub accepted_role: Option<Role>,
}

impl Membership {
    /// `false` while they are only invited: they may then use the organization, but buy nothing for it.
    pub fn has_joined(&self) -> bool {
        self.accepted_role.is_some()
    }

    /// Whether they have accepted their present role. One who has joined may since have been made an owner.
    pub fn is_accepted(&self) -> bool {
        self.role.is_accepted(self.accepted_role)
    }
}

/// All that one address has at a brand: oldest first, but invitations last.
#[derive(Clone, Debug, Default)]
pub struct Memberships(Vec<Membership>);

impl Memberships {
    pub fn new(memberships: impl IntoIterator<Item = Membership>) -> Self {
        let mut memberships = Vec::from_iter(memberships);
        memberships.sort_by_key(|membership| (!membership.has_joined(), membership.organization.id));
        Self(memberships)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Membership> {
        self.0.iter()
    }

    pub fn of(&self, organization: OrganizationId) -> Option<&Membership> {
        self.0.iter().find(|membership| membership.organization.id == organization)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn owned(&self) -> impl Iterator<Item = &Membership> {
        self.0.iter().filter(|membership| membership.role == Role::Owner)
    }

    /// The organizations that the customer may choose to buy for.
    pub fn buyers(&self) -> impl Iterator<Item = &Membership> {
        self.owned().filter(|membership| membership.has_joined())
    }

    /// Where a purchase goes if nobody chooses: the oldest organization that the customer has agreed to own.
    pub fn default_buyer(&self) -> Option<&Membership> {
        self.owned().find(|membership| membership.is_accepted())
    }

    /// The organization that a request is about: the one it picks, or the first.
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

    /// As [`Memberships::paying_for`], for a new purchase. Anyone can make an address the owner of their own
    /// organization, and must not get what that person buys.
    pub fn buying_for(&self, picked: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        let membership = self.paying_for(picked)?;
        if !membership.has_joined() {
            return Err(Refusal::forbidden(
                "You are only invited to this organization; accept the invitation, or register your own",
            ));
        }
        if picked.is_none() && !membership.is_accepted() && self.buyers().count() > 1 {
            let problem = "must name the organization that buys, since you own several and were made an owner of the oldest";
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
