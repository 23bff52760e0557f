//! What erasing a person removes from the keys that know their address.

use std::collections::HashSet;

use crate::VaultId;
use crate::license_key::{ErasureGround, KeyCommand, LicenseKey};
use crate::organization::Organization;
use crate::vault::Kind;

const RECORDS_IN_AN_EVENT_MAX: usize = 2_000;

/// How a record of a key bears on the key's customers, where the key outlives one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bearing {
    /// Free text or the mark of a trial, which may name any of them.
    Note,
    /// A site or device of whoever owned the key at the time.
    Site,
    /// It holds nobody's data, or is found by the address that it holds.
    None,
}

impl Bearing {
    pub fn of(kind: Kind) -> Self {
        match kind {
            Kind::Reason | Kind::Name | Kind::Note | Kind::Order | Kind::TrialMark => Self::Note,
            Kind::Activation | Kind::Identifier => Self::Site,
            Kind::LicenseKey
            | Kind::Email
            | Kind::Download
            | Kind::Organization
            | Kind::Member
            | Kind::Buyer
            | Kind::Staff
            | Kind::StripeCustomer
            | Kind::Webhook
            | Kind::ReleaseNotes => Self::None,
        }
    }

    pub fn kinds(self) -> impl Iterator<Item = Kind> {
        <Kind as strum::VariantArray>::VARIANTS.iter().copied().filter(move |kind| Self::of(*kind) == self)
    }
}

/// A vault record that holds the person's address.
#[derive(Clone, Debug, Default)]
pub struct Mention {
    pub record: VaultId,
    /// All the [notes](Bearing::Note) of its stream.
    pub notes: Vec<VaultId>,
    /// All the [sites](Bearing::Site) of its stream, if that has had a later address.
    pub sites: Vec<VaultId>,
}

/// The person who is erased.
#[derive(Clone, Debug, Default)]
pub struct DataSubject {
    /// Their member ids, in all their organizations.
    pub member_ids: HashSet<VaultId>,
    pub ground: Option<ErasureGround>,
}

impl DataSubject {
    /// The person's own key is erased whole, unless other members of its `organization` use it. A key that lives on
    /// loses only what may name them.
    pub fn erase_from(
        &self,
        key: &LicenseKey,
        organization: Option<&Organization>,
        mention: &Mention,
    ) -> Vec<KeyCommand> {
        if key.is_erased() {
            return Vec::new();
        }
        let tenure = key.tenure_of(mention.record);
        let mut records = tenure.as_ref().map_or(vec![mention.record], |tenure| tenure.addresses.clone());
        match tenure {
            Some(tenure) if tenure.is_current() => {
                if let Some(erase) = self.erase_unless_shared(organization) {
                    return vec![erase];
                }
                records.extend(&mention.notes);
            }
            Some(tenure) if key.was_transferred => {
                // A site that still holds a seat is the new owner's now.
                let active = key.licenses.iter().flat_map(|license| license.activations.values());
                let active = HashSet::<_>::from_iter(active.map(|activation| activation.id));
                let left = mention.notes.iter().chain(&mention.sites);
                records.extend(left.filter(|record| tenure.contains(**record) && !active.contains(record)));
            }
            _ => {}
        }
        records
            .chunks(RECORDS_IN_AN_EVENT_MAX)
            .map(|records| KeyCommand::Forget { records: records.to_vec() })
            .collect()
    }

    /// The command that erases a key whole; `None` while the organization that holds it has other members.
    pub fn erase_unless_shared(&self, organization: Option<&Organization>) -> Option<KeyCommand> {
        let is_shared =
            organization.is_some_and(|holder| holder.has_other_members(|id| self.member_ids.contains(&id)));
        (!is_shared).then_some(KeyCommand::Erase(self.ground))
    }
}
