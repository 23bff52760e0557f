//! Which mail is due to a customer: what each event sets off, and whether a queued mail is still worth sending.

#![deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]

use crate::brand::{Brand, BrandEvent};
use crate::bulk::BulkEvent;
use crate::key_batch::BatchEvent;
use crate::license_key::KeyEvent;
use crate::organization::OrganizationEvent;
use crate::purchase::{Checkout, Fact, Invoice, InvoiceState, PurchaseEvent};
use crate::search::SearchEvent;
use crate::{AnyEvent, LicenseId, Standing, Status, Timestamp, Timestamped, reminder};

/// The variant's name is stored with a queued mail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum NotificationKind {
    /// A license was bought, provisioned or transferred, or staff send its key again.
    Key,
    RotatedKey,
    FailedPayment,
    /// The delayed payment of a checkout failed, so there is no license.
    FailedCheckout,
    Expiry,
}

impl NotificationKind {
    /// Whether a queued mail still fits its license. A reminder's `detail` is the expiry that it was queued for, in
    /// microseconds.
    pub fn is_still_due(self, detail: &str, standing: Standing, renews_itself: bool, now: Timestamp) -> bool {
        match self {
            Self::FailedCheckout => false,
            Self::Key | Self::RotatedKey | Self::FailedPayment => standing.status != Status::Cancelled,
            Self::Expiry => {
                reminder::is_due(standing, renews_itself, now)
                    && standing.expires_at.is_some_and(|expiry| expiry.micros().to_string() == detail)
            }
        }
    }
}

/// What an event means for mail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// The license's key is mailed, and a reminder may be due.
    NewLicense(LicenseId),
    /// As [`Trigger::NewLicense`], for a trial that was converted or a license that was bought again. Its key may have
    /// been mailed before.
    BoughtOntoKey(LicenseId),
    /// A reminder may be due.
    ExpiryChanged(LicenseId),
    /// The key's present text is mailed.
    KeyText(NotificationKind),
    FailedPayment {
        invoice_id: String,
    },
    FailedCheckout,
    /// Reminders may be due for any of the brand's licenses.
    MailTurnedOn,
}

impl Trigger {
    /// The types for which [`Trigger::of`] can give one, so that no other need be read. A test keeps the two in step.
    pub const EVENT_TYPES: [&str; 11] = [
        "LicenseKeyMailRequested",
        "LicenseKeyRotated",
        "LicenseKeyTransferred",
        "LicenseProvisioned",
        "TrialConverted",
        "LicenseRenewed",
        "LicenseShortened",
        "LicenseBilled",
        "LicenseGranted",
        "StripeFactNoted",
        "CustomerMailTurnedOn",
    ];

    /// A purchase is always mailed, and so is a key that staff send. What else the brand does is mailed once it has turned mail on, and an import never.
    pub fn of(event: &Timestamped<AnyEvent>, is_from_stripe: bool, brand: &Brand) -> Option<Self> {
        let is_mail_on = brand.mails_customers_since.is_some_and(|since| since <= event.at);
        match &event.value {
            AnyEvent::Key(event) => Self::of_key(event, is_from_stripe, is_mail_on),
            AnyEvent::Purchase(event) => Self::of_purchase(event),
            AnyEvent::Brand(event) => Self::of_brand(event),
            AnyEvent::Organization(
                OrganizationEvent::OrganizationCreated { .. }
                | OrganizationEvent::MemberAdded { .. }
                | OrganizationEvent::MemberRoleChanged { .. }
                | OrganizationEvent::InvitationAccepted { .. }
                | OrganizationEvent::MemberRemoved { .. }
                | OrganizationEvent::MemberAddressCorrected { .. }
                | OrganizationEvent::MemberErased { .. }
                | OrganizationEvent::OrganizationNameErased { .. },
            ) => None,
            AnyEvent::Batch(
                BatchEvent::BatchCreated { .. }
                | BatchEvent::BatchKeysIssued { .. }
                | BatchEvent::BatchKeyRedeemed { .. }
                | BatchEvent::BatchWithdrawn,
            ) => None,
            AnyEvent::Bulk(
                BulkEvent::BulkJobStarted { .. }
                | BulkEvent::BulkJobAdvanced { .. }
                | BulkEvent::BulkJobStopped,
            ) => None,
            AnyEvent::Search(SearchEvent::CustomerSearched { .. }) => None,
        }
    }

    fn of_key(event: &KeyEvent, is_from_stripe: bool, is_mail_on: bool) -> Option<Self> {
        match event {
            KeyEvent::LicenseProvisioned { license_id, imported, .. } => {
                (is_from_stripe || is_mail_on && imported.is_none()).then_some(Self::NewLicense(*license_id))
            }
            KeyEvent::TrialConverted { license_id, .. } => {
                (is_from_stripe || is_mail_on).then_some(Self::BoughtOntoKey(*license_id))
            }
            KeyEvent::LicenseGranted { license_id, is_new, .. } => {
                is_new.then_some(Self::BoughtOntoKey(*license_id))
            }
            KeyEvent::LicenseRenewed { license_id, .. }
            | KeyEvent::LicenseShortened { license_id, .. }
            | KeyEvent::LicenseBilled { license_id, .. } => Some(Self::ExpiryChanged(*license_id)),
            KeyEvent::LicenseKeyRotated { .. } => {
                is_mail_on.then_some(Self::KeyText(NotificationKind::RotatedKey))
            }
            KeyEvent::LicenseKeyTransferred { .. } => {
                is_mail_on.then_some(Self::KeyText(NotificationKind::Key))
            }
            KeyEvent::LicenseKeyMailRequested => Some(Self::KeyText(NotificationKind::Key)),
            KeyEvent::LicenseKeyIssued { .. }
            | KeyEvent::CustomerAddressCorrected { .. }
            | KeyEvent::CustomerNamed { .. }
            | KeyEvent::OrderRecorded { .. }
            | KeyEvent::NoteAdded { .. }
            | KeyEvent::NoteRemoved { .. }
            | KeyEvent::AnonymousKeyIssued { .. }
            | KeyEvent::CodeIssued { .. }
            | KeyEvent::CodeRedeemed { .. }
            | KeyEvent::TrialStarted { .. }
            | KeyEvent::LicenseUpdatesChanged { .. }
            | KeyEvent::LicenseActivated { .. }
            | KeyEvent::DeviceRecognized { .. }
            | KeyEvent::SeatLapsed { .. }
            | KeyEvent::SeatTakenOffline { .. }
            | KeyEvent::SeatReturned { .. }
            | KeyEvent::SeatReclaimed { .. }
            | KeyEvent::DeactivationConfirmed { .. }
            | KeyEvent::BundleProvisioned { .. }
            | KeyEvent::LicenseDeactivated { .. }
            | KeyEvent::LicenseSuspended { .. }
            | KeyEvent::LicenseResumed { .. }
            | KeyEvent::LicenseCancelled { .. }
            | KeyEvent::LicenseReinstated { .. }
            | KeyEvent::LicensePlanChanged { .. }
            | KeyEvent::SeatLimitChanged { .. }
            | KeyEvent::GraceChanged { .. }
            | KeyEvent::TierChanged { .. }
            | KeyEvent::FeaturesChanged { .. }
            | KeyEvent::AllowedVersionsChanged { .. }
            | KeyEvent::LicenseKeyAssigned { .. }
            | KeyEvent::CustomerIdentified { .. }
            | KeyEvent::LicenseDownloaded { .. }
            | KeyEvent::CustomerForgotten { .. }
            | KeyEvent::CustomerErased { .. } => None,
        }
    }

    fn of_purchase(event: &PurchaseEvent) -> Option<Self> {
        match event {
            PurchaseEvent::StripeFactNoted {
                fact: Fact::Invoice(Invoice { id, state: InvoiceState::Failed, .. }),
            } => Some(Self::FailedPayment { invoice_id: id.clone() }),
            PurchaseEvent::StripeFactNoted { fact: Fact::Checkout(Checkout { has_failed: true, .. }) } => {
                Some(Self::FailedCheckout)
            }
            PurchaseEvent::PurchaseOpened { .. }
            | PurchaseEvent::StripeFactNoted { .. }
            | PurchaseEvent::BuyerIdentified { .. }
            | PurchaseEvent::StripeCustomerIdentified { .. }
            | PurchaseEvent::TrialKeyNamed { .. }
            | PurchaseEvent::PurchaseFulfilled(_)
            | PurchaseEvent::PurchaseExtended { .. }
            | PurchaseEvent::PurchaseReviewed(_)
            | PurchaseEvent::WithheldItemsGranted
            | PurchaseEvent::PurchaseAlertRaised { .. }
            | PurchaseEvent::PurchaseAlertCleared { .. }
            | PurchaseEvent::PurchaseAlertsDismissed { .. }
            | PurchaseEvent::BuyerForgotten { .. }
            | PurchaseEvent::BuyerErased => None,
        }
    }

    fn of_brand(event: &BrandEvent) -> Option<Self> {
        match event {
            BrandEvent::CustomerMailTurnedOn => Some(Self::MailTurnedOn),
            BrandEvent::BrandCreated { .. }
            | BrandEvent::ProductAdded { .. }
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
            | BrandEvent::ApiKeyIssued { .. }
            | BrandEvent::ApiKeyRevoked { .. }
            | BrandEvent::StaffAdded { .. }
            | BrandEvent::StaffRoleChanged { .. }
            | BrandEvent::StaffRemoved { .. }
            | BrandEvent::StaffErased { .. }
            | BrandEvent::BundleChanged { .. }
            | BrandEvent::CustomerMailTurnedOff
            | BrandEvent::BillingSettingsChanged(_)
            | BrandEvent::LogRestored { .. }
            | BrandEvent::CheckpointKeyReplaced => None,
        }
    }
}
