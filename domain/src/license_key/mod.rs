//! A license key, with all its licenses and their activations.

mod access;
mod activation;
mod amendment;
mod billing;
mod bulk;
mod buying;
mod code;
mod customer;
mod device_index;
mod erasure;
mod events;
mod evolve;
mod grant;
mod import;
mod invariants;
mod license;
mod offline;
mod provisioning;
mod series;
mod source;
mod summary;
mod timeline;
mod trial;

use serde::{Deserialize, Serialize};

pub use access::{KeyAccess, KeyOwner};
pub use activation::{ActivationRequest, Confirmation, select_license};
pub use amendment::{Amendment, ExpirySource};
pub use billing::{Billing, Subscription};
pub use code::Code;
pub use customer::{Address, CustomerCommand, Tenure};
pub use erasure::ErasureGround;
pub use events::{KeyEvent, KeyEventType};
pub use evolve::evolve;
pub use grant::{Arrears, Grant, SubscriptionTerm, Term};
pub use import::{Import, ImportSource, ImportedSite, Provenance};
pub use license::{Activation, HoldCause, Holds, License, SeatKind};
pub use offline::RequestNonces;
pub use provisioning::{Order, OrderTerms};
pub use series::Series;
pub use source::{OrderCorrection, Source};
pub use summary::{Past, RECENT_EVENTS, Summary, UNSUMMARIZED_EVENTS};
pub use timeline::{LicenseAfter, LicenseTimeline, Step, Timeline};

use self::billing::Regrant;
pub(crate) use self::buying::Addition;
use crate::brand::{Brand, CatalogEntry, Policies};
use crate::bulk::{BulkAction, BulkFilter};
use crate::event::aggregate;
use crate::purchase::Entitlement;
use crate::{
    BatchId, BundleId, Digest, LicenseId, OrganizationId, Period, ProductId, Refusal, Timestamp, VaultId,
    VaultRef,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LicenseKey {
    /// `None` until the key is issued.
    pub issued: Option<Issued>,
    /// Oldest first, and at most one for each product.
    pub licenses: Vec<License>,
    /// `None` unless it was issued in a batch.
    pub code: Option<Code>,
    /// When it was last rotated or transferred.
    pub reissued_at: Option<Timestamp>,
    pub was_transferred: bool,
    /// Oldest first, and erased ones too.
    pub addresses: Vec<Address>,
    /// Those about any of its customers, oldest first.
    pub notes: Vec<VaultId>,
    pub past: Past,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Issued {
    /// The record with the key's text, until it is erased.
    pub key: Option<VaultId>,
    /// The record with the customer's email, from when one is known until it is erased.
    pub customer: Option<VaultId>,
    /// The record with the customer's name.
    pub name: Option<VaultId>,
    pub organization: Option<OrganizationId>,
    pub at: Timestamp,
}

#[derive(Clone, Debug)]
pub enum KeyCommand {
    Issue {
        key: VaultRef,
        customer: Option<VaultRef>,
    },
    IssueCode {
        key: VaultRef,
        batch_id: BatchId,
        product_id: ProductId,
    },
    Redeem {
        customer: VaultRef,
        order: Box<Order>,
    },
    StartTrial {
        license_id: LicenseId,
        product: Box<CatalogEntry>,
        marks: Vec<VaultRef>,
    },
    /// Gives a key that has no customer the address of whoever buys a license on it.
    IdentifyCustomer {
        customer: VaultRef,
    },
    Provision(Box<Order>),
    /// Says what the brand knows of the order that a license was provisioned for.
    RecordOrder {
        license_id: LicenseId,
        source: Option<Source>,
        order: Option<VaultRef>,
        reason: Option<VaultRef>,
    },
    Customer(CustomerCommand),
    /// Does nothing to a license that the filter no longer finds, or that the action does not
    /// [apply to](BulkAction::applies_to) at `started_at`.
    ApplyInBulk {
        license_id: LicenseId,
        filter: Box<BulkFilter>,
        action: Box<BulkAction>,
        started_at: Timestamp,
        reason: Option<VaultRef>,
    },
    Import(Box<Import>),
    Activate {
        license_id: LicenseId,
        request: Box<ActivationRequest>,
        policies: Policies,
    },
    /// Provisions all of the orders, or none.
    ProvisionBundle {
        bundle_id: BundleId,
        bundle_slug: String,
        orders: Vec<Order>,
    },
    /// Frees a floating seat whose lease has run out, if this activation still holds it.
    Lapse {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        leased_until: Timestamp,
    },
    /// Rotates the key's text. With a `customer`, also transfers the key to them.
    Reissue {
        key: VaultRef,
        customer: Option<VaultRef>,
        reason: Option<VaultRef>,
    },
    /// Frees the instance's seat if this activation still holds it, and not a later one.
    Deactivate {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        confirmation: Confirmation,
        reason: Option<VaultRef>,
    },
    /// Records that an instance which holds a seat gets an answer that is valid until then.
    TakeOffline {
        license_id: LicenseId,
        instance: Digest,
        nonces: RequestNonces,
        valid_until: Timestamp,
    },
    /// Frees the instance's seat, for the secret whose SHA-256 is `nonce`.
    Return {
        license_id: LicenseId,
        instance: Digest,
        nonce: Digest,
        confirmation: Confirmation,
    },
    /// As `Deactivate`, for staff: it frees an offline seat too.
    Reclaim {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        reason: Option<VaultRef>,
    },
    Amend {
        license_id: LicenseId,
        amendment: Box<Amendment>,
        reason: Option<VaultRef>,
    },
    Renew {
        license_id: LicenseId,
        period: Period,
        reason: Option<VaultRef>,
    },
    Assign {
        organization_id: OrganizationId,
    },
    /// Updates a license to what its purchase now entitles it to.
    SyncWithPurchase {
        license_id: LicenseId,
        entitlement: Box<Entitlement>,
        brand: Box<Brand>,
    },
    /// Gives what Stripe has taken a payment for, even if its product is archived: it adds to the key's license for that
    /// software, converts its trial, or becomes a license with this id.
    Give {
        license_id: LicenseId,
        entitlement: Box<Entitlement>,
        brand: Box<Brand>,
    },
    /// Takes back what a subscription gave to a license that it no longer includes, or has not paid for.
    HoldSubscribed {
        license_id: LicenseId,
        cause: HoldCause,
        subscription_id: String,
        brand: Box<Brand>,
    },
    OverrideHold {
        license_id: LicenseId,
        cause: HoldCause,
        /// It is required.
        reason: Option<VaultRef>,
        brand: Box<Brand>,
    },
    /// Corrects the key's organization and customer, when Stripe names the buyer after the key was issued.
    CorrectOwner {
        organization_id: OrganizationId,
        customer: Option<VaultRef>,
    },
    RecordDownload {
        license_id: LicenseId,
        download: VaultRef,
    },
    /// Erases records that name one person, and keeps the key working.
    Forget {
        records: Vec<VaultId>,
    },
    /// Cancels the licenses for good, and erases all of the key's vault records.
    Erase(Option<ErasureGround>),
}

aggregate!(LicenseKey, "license_key", KeyCommand, KeyEvent);

pub fn decide(key: &LicenseKey, command: KeyCommand, at: Timestamp) -> Result<Vec<KeyEvent>, Refusal> {
    if !matches!(command, KeyCommand::Erase(_)) {
        key.require_not_erased()?;
    }
    match command {
        KeyCommand::Issue { .. } | KeyCommand::IssueCode { .. } if key.issued.is_some() => Ok(Vec::new()),
        KeyCommand::Issue { key, customer: Some(customer) } => {
            Ok(vec![KeyEvent::LicenseKeyIssued { key, customer }])
        }
        KeyCommand::Issue { key, customer: None } => Ok(vec![KeyEvent::AnonymousKeyIssued { key }]),
        KeyCommand::IssueCode { key, batch_id, product_id } => {
            Ok(vec![KeyEvent::CodeIssued { key, batch_id, product_id }])
        }
        KeyCommand::Redeem { customer, order } => code::redeem(key, customer, *order, at),
        KeyCommand::StartTrial { license_id, product, marks } => {
            trial::start(key, license_id, *product, marks, at)
        }
        KeyCommand::IdentifyCustomer { customer } => {
            key.require_no_unredeemed_code()?;
            if !key.is_anonymous() {
                return Err(Refusal::invalid("license_key")("belongs to another customer".to_owned()));
            }
            Ok(vec![KeyEvent::CustomerIdentified { customer }])
        }
        KeyCommand::Provision(order) => provisioning::sell(key, *order, at),
        KeyCommand::RecordOrder { license_id, source, order, reason } => {
            Ok(Vec::from_iter(source::record_order(key.license(license_id)?, source, order, reason)))
        }
        KeyCommand::Customer(command) => Ok(vec![customer::decide(key, command)?]),
        KeyCommand::ApplyInBulk { license_id, filter, action, started_at, reason } => {
            bulk::apply(key.license(license_id)?, &filter, &action, started_at, reason)
        }
        KeyCommand::Import(license) => import::import(key, *license, at),
        KeyCommand::ProvisionBundle { bundle_id, bundle_slug, orders } => {
            let sold = orders.into_iter().map(|order| provisioning::sell(key, order, at));
            let noted = Ok(vec![KeyEvent::BundleProvisioned { bundle_id, bundle_slug }]);
            Ok(sold.chain([noted]).collect::<Result<Vec<_>, _>>()?.concat())
        }
        KeyCommand::Activate { license_id, request, policies } => {
            activation::activate(key.license(license_id)?, *request, &policies, at)
        }
        KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason } => {
            activation::deactivate(
                key.license(license_id)?,
                (instance, activation_id),
                confirmation,
                reason,
                at,
            )
        }
        KeyCommand::TakeOffline { license_id, instance, nonces, valid_until } => {
            offline::take_offline(key.license(license_id)?, instance, nonces, valid_until, at)
        }
        KeyCommand::Return { license_id, instance, nonce, confirmation } => {
            offline::return_seat(key.license(license_id)?, instance, nonce, confirmation, at)
        }
        KeyCommand::Reclaim { license_id, instance, activation_id, reason } => {
            offline::reclaim(key.license(license_id)?, (instance, activation_id), reason, at)
        }
        KeyCommand::Lapse { license_id, instance, activation_id, leased_until } => Ok(Vec::from_iter(
            activation::lapse(key.license(license_id)?, (instance, activation_id), leased_until, at),
        )),
        KeyCommand::Reissue { .. } if key.issued.is_none() => Err(Refusal::LicenseNotFound),
        KeyCommand::Reissue { key, customer: None, reason } => {
            Ok(vec![KeyEvent::LicenseKeyRotated { key, reason }])
        }
        KeyCommand::Reissue { key: text, customer: Some(customer), reason } => {
            key.require_no_unredeemed_code()?;
            Ok(vec![KeyEvent::LicenseKeyTransferred { key: text, customer, reason }])
        }
        KeyCommand::Amend { license_id, amendment, reason } => {
            let license = key.license(license_id)?;
            amendment.new_terms_from(license).map_or(Ok(()), |product| product.require_not_archived())?;
            amendment::require_effect(license, &amendment)?;
            amendment::amend(key, license, *amendment, reason, at)
        }
        KeyCommand::Renew { license_id, period, reason } => {
            amendment::renew(key.license(license_id)?, period, reason, at)
        }
        KeyCommand::Assign { organization_id } => provisioning::assign(key, organization_id),
        KeyCommand::SyncWithPurchase { license_id, entitlement, brand } => {
            Ok(Regrant::of(key, key.license(license_id)?, &brand).follow(*entitlement, at))
        }
        KeyCommand::Give { license_id, entitlement, brand } => {
            buying::give(key, license_id, *entitlement, &brand, at)
        }
        KeyCommand::HoldSubscribed { license_id, subscription_id, cause, brand } => {
            Ok(Regrant::of(key, key.license(license_id)?, &brand).hold(&subscription_id, cause))
        }
        KeyCommand::OverrideHold { license_id, cause, reason, brand } => {
            let license = key.license(license_id)?;
            let lifted = amendment::override_hold(license, cause, reason)?;
            Ok(Regrant::of(key, license, &brand).lift(cause).into_iter().chain([lifted]).collect())
        }
        KeyCommand::CorrectOwner { organization_id, customer } => {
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

    pub fn license_of_product(&self, id: ProductId) -> Result<&License, Refusal> {
        self.licenses.iter().find(|license| license.product_id == id).ok_or(Refusal::LicenseNotFound)
    }

    pub fn organization(&self) -> Option<OrganizationId> {
        self.issued?.organization
    }

    /// Whether it has no customer yet, as opposed to one who was erased.
    pub fn is_anonymous(&self) -> bool {
        !self.has_had_customer() && !self.is_erased()
    }

    /// Refuses a caller whose key text has since been rotated, transferred or erased.
    pub fn require_current_text(&self, key_record: VaultId) -> Result<(), Refusal> {
        self.issued.filter(|issued| issued.key == Some(key_record)).map(drop).ok_or(Refusal::LicenseNotFound)
    }

    fn heap_bytes(&self) -> usize {
        self.licenses.iter().map(License::size_bytes).sum::<usize>()
            + self.past.heap_bytes()
            + size_of_val(&self.addresses[..])
            + size_of_val(&self.notes[..])
    }
}
