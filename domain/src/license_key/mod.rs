//! A license key, with all its licenses and their activations.

mod activation;
mod amendment;
mod billing;
mod erasure;
mod events;
mod evolve;
mod invariants;
mod license;
mod provisioning;

use serde::{Deserialize, Serialize};

pub use activation::meant;
pub use amendment::Amendment;
pub use billing::{Billing, Subscription};
pub use erasure::ErasureGround;
pub use events::{Cause, KeyEvent, Seat};
pub use evolve::evolve;
pub use license::{Activation, License};
pub use provisioning::Order;

use crate::event::aggregate;
use crate::purchase::Entitlement;
use crate::{Digest, LicenseId, OrganizationId, Refusal, Sealed, Timestamp, VaultId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LicenseKey {
    /// `None` until the key is issued.
    pub issued: Option<Issued>,
    /// Oldest first; one for each product at most.
    pub licenses: Vec<License>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Issued {
    /// The record with the key's text, until it is erased.
    pub key: Option<VaultId>,
    /// The record with the customer's email, until it is erased.
    pub customer: Option<VaultId>,
    pub organization: Option<OrganizationId>,
    pub at: Timestamp,
}

#[derive(Clone, Debug)]
pub enum KeyCommand {
    Issue {
        key: Sealed,
        customer: Sealed,
    },
    Provision(Box<Order>),
    Activate {
        license_id: LicenseId,
        instance: Digest,
        record: Sealed,
    },
    /// Frees the instance's seat if this activation still holds it, and not a later one.
    Deactivate {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        reason: Option<Sealed>,
    },
    Amend {
        license_id: LicenseId,
        amendment: Box<Amendment>,
        reason: Option<Sealed>,
    },
    Renew {
        license_id: LicenseId,
        days: u32,
        reason: Option<Sealed>,
    },
    Assign {
        organization_id: OrganizationId,
    },
    /// Brings a license in line with its purchase.
    Follow {
        license_id: LicenseId,
        entitlement: Box<Entitlement>,
    },
    /// Corrects whose the key is, when Stripe names the buyer late.
    Readdress {
        organization_id: OrganizationId,
        customer: Option<Sealed>,
    },
    RecordDownload {
        license_id: LicenseId,
        download: Sealed,
    },
    /// Erases records that name one person, and keeps the key working.
    Forget {
        records: Vec<VaultId>,
    },
    /// Cancels the licenses for good, and forgets whose they were.
    Erase(Option<ErasureGround>),
}

aggregate!(LicenseKey, "license_key", KeyCommand, KeyEvent, LicenseKey::breach_by);

pub fn decide(key: &LicenseKey, command: KeyCommand, at: Timestamp) -> Result<Vec<KeyEvent>, Refusal> {
    if !matches!(command, KeyCommand::Erase(_)) {
        key.require_not_erased()?;
    }
    match command {
        KeyCommand::Issue { .. } if key.issued.is_some() => Ok(Vec::new()),
        KeyCommand::Issue { key, customer } => Ok(vec![KeyEvent::LicenseKeyIssued { key, customer }]),
        KeyCommand::Provision(order) => provisioning::provision(key, *order, at),
        KeyCommand::Activate { license_id, instance, record } => {
            activation::activate(key.license(license_id)?, instance, record, at)
        }
        KeyCommand::Deactivate { license_id, instance, activation_id, reason } => {
            Ok(activation::deactivate(key.license(license_id)?, instance, activation_id, reason))
        }
        KeyCommand::Amend { license_id, amendment, reason } => {
            amendment::amend(key, key.license(license_id)?, *amendment, reason)
        }
        KeyCommand::Renew { license_id, days, reason } => {
            amendment::renew(key.license(license_id)?, days, reason, at)
        }
        KeyCommand::Assign { organization_id } => provisioning::assign(key, organization_id),
        KeyCommand::Follow { license_id, entitlement } => {
            billing::follow(key, key.license(license_id)?, *entitlement)
        }
        KeyCommand::Readdress { organization_id, customer } => {
            let assigned = (key.organization() != Some(organization_id))
                .then_some(KeyEvent::LicenseKeyAssigned { organization_id });
            Ok(assigned
                .into_iter()
                .chain(customer.map(|customer| KeyEvent::CustomerIdentified { customer }))
                .collect())
        }
        KeyCommand::RecordDownload { license_id, download } => {
            key.license(license_id).map(|_| vec![KeyEvent::LicenseDownloaded { license_id, download }])
        }
        KeyCommand::Forget { records } => {
            Ok(Vec::from_iter((!records.is_empty()).then_some(KeyEvent::CustomerForgotten { records })))
        }
        KeyCommand::Erase(ground) => Ok(erasure::erase(key, ground)),
    }
}

impl LicenseKey {
    pub fn license(&self, id: LicenseId) -> Result<&License, Refusal> {
        self.licenses.iter().find(|license| license.id == id).ok_or(Refusal::LicenseNotFound)
    }

    pub fn organization(&self) -> Option<OrganizationId> {
        self.issued?.organization
    }

    /// Refuses a caller who found this stream by a key text that no longer opens it.
    pub fn require_opened_by(&self, key_record: VaultId) -> Result<(), Refusal> {
        self.issued.filter(|issued| issued.key == Some(key_record)).map(drop).ok_or(Refusal::LicenseNotFound)
    }

    fn heap_bytes(&self) -> usize {
        self.licenses.iter().map(License::size_bytes).sum()
    }
}
