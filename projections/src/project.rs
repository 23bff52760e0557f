//! Maps each event to the rows that it changes. Those of license keys are in [`crate::project_key`].
//!
//! Every match names all variants, so that a new event does not compile until it is handled here.

#![deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]

use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::organization::{Member, Organization, OrganizationEvent};
use ledger_domain::purchase::{Purchase, PurchaseEvent};
use ledger_domain::search::{Search, SearchEvent};
use ledger_domain::{
    BrandId, EncodingError, OrganizationId, PaymentId, PurchaseId, Rules, Timestamped, VaultRef,
};
use uuid::Uuid;

use crate::{ApiKeyRow, BrandRow, MemberRow, OrganizationRow, PaymentRow, PurchaseRow, Rows, stripe_uuid};

/// Where an event stands, and the state that it met.
pub struct Origin<'state, A> {
    pub brand: BrandId,
    pub stream: Uuid,
    pub sequence: i64,
    pub before: &'state A,
}

/// A state as the columns of `read.snapshots` hold it.
#[derive(Debug, PartialEq, Eq)]
pub struct EncodedState {
    pub state: Vec<u8>,
    /// See [`crate::seats`].
    pub seats: Option<Vec<u8>>,
}

pub trait Project: Rules {
    /// Whether every append writes a snapshot, for as long as the state is small.
    const IS_SAVED_WITH_EVENTS: bool = false;

    /// Adds the rows that `event` changes. `self` already has the event applied, so the rows copy the domain's state
    /// and repeat no rule.
    fn project(&self, origin: Origin<'_, Self>, event: &Timestamped<Self::EventValue>, rows: &mut Rows);

    fn to_snapshot(&self, _version: i64) -> Result<EncodedState, EncodingError> {
        Ok(EncodedState { state: self.encode()?, seats: None })
    }

    fn from_snapshot(state: &[u8], _seats: Option<&[u8]>) -> Result<Self, EncodingError> {
        Self::decode(state)
    }
}

impl Project for Brand {
    fn project(
        &self,
        Origin { brand, .. }: Origin<'_, Self>,
        event: &Timestamped<BrandEvent>,
        rows: &mut Rows,
    ) {
        match event.value {
            BrandEvent::BrandCreated { .. } => {
                let Self { key_format, created_at, .. } = *self;
                let (slug, name) = (self.slug.clone(), self.name.clone());
                rows.brands.insert(brand, BrandRow { id: brand, slug, name, key_format, created_at });
            }
            BrandEvent::ApiKeyIssued { api_key_id: id, hash, .. } => {
                rows.api_keys.insert(id, ApiKeyRow { id, brand, hash });
            }
            // Products, releases, bundles, staff, webhooks and revocations are read from the brand's state, not from a table.
            BrandEvent::ProductAdded { .. }
            | BrandEvent::ProductRenamed { .. }
            | BrandEvent::ProductTermsChanged { .. }
            | BrandEvent::ProductRequirementsChanged { .. }
            | BrandEvent::ProductPlanChanged { .. }
            | BrandEvent::ProductPoliciesChanged { .. }
            | BrandEvent::ProductExternalIdsChanged { .. }
            | BrandEvent::ProductEditionChanged { .. }
            | BrandEvent::ProductDurationChanged { .. }
            | BrandEvent::ProductUpdatesChanged { .. }
            | BrandEvent::ProductTrialChanged { .. }
            | BrandEvent::ProductOfflineChanged { .. }
            | BrandEvent::ProductOfflineActivationChanged { .. }
            | BrandEvent::ProductPricesChanged { .. }
            | BrandEvent::ProductArchived { .. }
            | BrandEvent::ProductUnarchived { .. }
            | BrandEvent::BundlePricesChanged { .. }
            | BrandEvent::ReleasePublished { .. }
            | BrandEvent::ReleaseFileAdded { .. }
            | BrandEvent::ReleaseAudienceChanged { .. }
            | BrandEvent::ReleaseWithdrawn { .. }
            | BrandEvent::BundleAdded { .. }
            | BrandEvent::BundleRemoved { .. }
            | BrandEvent::WebhookAdded { .. }
            | BrandEvent::WebhookRemoved { .. }
            | BrandEvent::ApiKeyRevoked { .. }
            | BrandEvent::StaffAdded { .. }
            | BrandEvent::StaffRoleChanged { .. }
            | BrandEvent::StaffRemoved { .. }
            | BrandEvent::StaffErased { .. }
            | BrandEvent::BundleChanged { .. }
            | BrandEvent::CustomerMailTurnedOn
            | BrandEvent::CustomerMailTurnedOff
            | BrandEvent::BillingSettingsChanged(_)
            | BrandEvent::LogRestored { .. }
            | BrandEvent::CheckpointKeyReplaced => {}
        }
    }
}

impl Project for Organization {
    fn project(
        &self,
        Origin { brand, stream, .. }: Origin<'_, Self>,
        event: &Timestamped<OrganizationEvent>,
        rows: &mut Rows,
    ) {
        let id = OrganizationId(stream);
        match event.value {
            OrganizationEvent::OrganizationCreated { .. }
            | OrganizationEvent::OrganizationNameErased { .. } => {
                let Some(created_at) = self.created_at else { return };
                rows.organizations
                    .insert(id, OrganizationRow { id, brand, label_record: self.label, created_at });
            }
            // The events that came with it have changed both members' rows.
            OrganizationEvent::MemberAddressCorrected { .. } => {}
            OrganizationEvent::MemberAdded { member: VaultRef { id: member_id, .. }, .. }
            | OrganizationEvent::MemberRoleChanged { member_id, .. }
            | OrganizationEvent::InvitationAccepted { member_id }
            | OrganizationEvent::MemberRemoved { member_id }
            | OrganizationEvent::MemberErased { member_id } => {
                let Some(&Member { role, accepted_role, added_at, .. }) = self.members.get(&member_id) else {
                    return;
                };
                rows.members.insert(
                    member_id,
                    MemberRow { id: member_id, organization_id: id, role, accepted_role, added_at },
                );
            }
        }
    }
}

impl Project for Purchase {
    fn project(
        &self,
        Origin { brand, stream, .. }: Origin<'_, Self>,
        event: &Timestamped<PurchaseEvent>,
        rows: &mut Rows,
    ) {
        let purchase_id = PurchaseId(stream);
        let row = PurchaseRow {
            id: purchase_id,
            brand,
            stripe_id: self.stripe_id.clone(),
            is_sale: self.is_sale(),
            is_ended: self.has_ended(),
            organization_id: self.fulfilment.map(|fulfilment| fulfilment.organization_id),
            license_key_id: self.fulfilment.map(|fulfilment| fulfilment.license_key_id),
            license_id: self.fulfilment.map(|fulfilment| fulfilment.license_id),
            opened_at: self.opened_at,
            further_license_ids: self.further_licenses.clone(),
            pending_for: self.pending_for(),
            has_open_alerts: self.open_alerts().next().is_some(),
            foreign_price_ids: self.foreign_price_ids().cloned().collect(),
            needs_review: self.needs_review(),
        };
        rows.purchases.insert(purchase_id, row);
        match &event.value {
            PurchaseEvent::StripeFactNoted { fact } => {
                for stripe_id in fact.payment_ids() {
                    let id = PaymentId(stripe_uuid(stream, stripe_id));
                    rows.payments
                        .insert(id, PaymentRow { id, payment: stripe_uuid(brand, stripe_id), purchase_id });
                }
            }
            // Whatever these change is in the purchase's row, which is written above.
            PurchaseEvent::PurchaseOpened { .. }
            | PurchaseEvent::BuyerIdentified { .. }
            | PurchaseEvent::StripeCustomerIdentified { .. }
            | PurchaseEvent::TrialKeyNamed { .. }
            | PurchaseEvent::PurchaseExtended { .. }
            | PurchaseEvent::PurchaseFulfilled(_)
            | PurchaseEvent::PurchaseReviewed(_)
            | PurchaseEvent::WithheldItemsGranted
            | PurchaseEvent::PurchaseAlertRaised { .. }
            | PurchaseEvent::PurchaseAlertCleared { .. }
            | PurchaseEvent::PurchaseAlertsDismissed { .. }
            | PurchaseEvent::BuyerForgotten { .. }
            | PurchaseEvent::BuyerErased => {}
        }
    }
}

impl Project for Search {
    fn project(&self, _: Origin<'_, Self>, event: &Timestamped<SearchEvent>, _: &mut Rows) {
        match event.value {
            // Searches are read from the log alone.
            SearchEvent::CustomerSearched { .. } => {}
        }
    }
}
