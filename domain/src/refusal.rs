//! The errors with which the rules refuse a command.

use serde::{Deserialize, Serialize};

use crate::{LicenseId, Timestamp};

/// Why a command was refused. The variant's name is the error code that callers see, unless it gives another.
///
/// Refusals are logged, so a message never holds a key, an email or a site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
pub enum Refusal {
    #[error("{field}: {problem}")]
    InvalidRequest { field: String, problem: String },
    #[error("{message}")]
    Unauthorized { message: String },
    #[error("{message}")]
    Forbidden { message: String },

    #[error("There is no brand {brand:?}")]
    BrandNotFound { brand: String },
    #[error("A brand with the slug {slug:?} already exists")]
    BrandAlreadyExists { slug: String },
    #[error("This brand has no product with that slug")]
    ProductNotFound,
    #[error("{field}: is the slug of no product of this brand")]
    #[strum(serialize = "PRODUCT_NOT_FOUND")]
    ListedProductNotFound { field: String },
    #[error("A product with the slug {slug:?} already exists")]
    ProductAlreadyExists { slug: String },
    #[error("{product_slug} is archived, so it is no longer sold")]
    ProductArchived { product_slug: String },
    #[error(
        "That Stripe price belongs to {product_slug}, whose subscribers may still pay it; use a new price"
    )]
    PriceAlreadyAssigned { product_slug: String },
    #[error("This brand has no bundle with that slug")]
    BundleNotFound,
    #[error("A bundle with the slug {slug:?} already exists")]
    BundleAlreadyExists { slug: String },
    #[error("Release not found")]
    ReleaseNotFound,
    #[error("This product has a release {version} already")]
    ReleaseAlreadyExists { version: String },
    #[error("{version} has a {file} already")]
    #[strum(serialize = "RELEASE_ALREADY_EXISTS")]
    ReleaseFileAlreadyExists { version: String, file: String },
    #[error("This license's updates ended at {updates_until}, before that release was published")]
    UpdatesEnded { updates_until: Timestamp },
    #[error("This product has no trial")]
    TrialNotOffered,
    #[error("This device or address has had its trial of this software")]
    TrialAlreadyUsed,
    #[error("Batch not found")]
    BatchNotFound,
    #[error("This code has been redeemed")]
    CodeAlreadyRedeemed,
    #[error("This code was withdrawn")]
    CodeWithdrawn,
    #[error("This key is a code that has not been redeemed")]
    CodeNotRedeemed,
    #[error("Webhook not found")]
    WebhookNotFound,
    #[error("API key not found")]
    ApiKeyNotFound,
    #[error("Nobody on the staff has that id or address")]
    StaffNotFound,
    #[error("This person is on the staff already")]
    StaffAlreadyExists,
    #[error("Note not found")]
    NoteNotFound,
    #[error("Bulk job not found")]
    BulkJobNotFound,
    #[error("Organization not found")]
    OrganizationNotFound,
    #[error("An organization with that slug already exists")]
    OrganizationAlreadyExists,
    #[error("This customer's subscription still bills; cancel it first")]
    SubscriptionStillBills,
    #[error("This organization already has a subscription; update that one")]
    SubscriptionAlreadyExists,
    #[error("The first payment of this organization's subscription is still under way")]
    #[strum(serialize = "SUBSCRIPTION_ALREADY_EXISTS")]
    SubscriptionAlreadyPending,
    #[error("The subscription can be changed once its first payment has arrived")]
    #[strum(serialize = "INVOICE_UNPAID")]
    FirstPaymentPending,
    #[error("The billing interval can be changed once the present period is paid")]
    InvoiceUnpaid,
    #[error("A schedule at Stripe manages this subscription, and Stripe refused the change; ask the vendor")]
    SubscriptionScheduled,
    #[error("Purchase not found")]
    PurchaseNotFound,
    #[error("This purchase has no withheld item")]
    NothingWithheld,
    #[error("Stripe event not found")]
    StripeEventNotFound,
    #[error("This event is {state}, so there is nothing to retry or dismiss")]
    StripeEventClosed { state: String },
    #[error("This organization has no subscription")]
    SubscriptionNotFound,
    #[error("{message}")]
    PaymentFailed { message: String },
    #[error("Member not found")]
    MemberNotFound,
    #[error("The organization must keep an owner")]
    LastOwner,

    #[error("License not found")]
    LicenseNotFound,
    #[error("This key already has a license for {product_slug}")]
    LicenseAlreadyExists { product_slug: String },
    #[error("{product_slug} is the same software as another edition on this key, and a key holds only one")]
    #[strum(serialize = "LICENSE_ALREADY_EXISTS")]
    EditionAlreadyHeld { product_slug: String },
    #[error("The license is cancelled")]
    LicenseCancelled,
    #[error("The license is suspended")]
    LicenseSuspended,
    #[error(
        "The license is on hold for {causes}. That lasts until Stripe lifts it, or you override it with a reason"
    )]
    LicenseOnHold { causes: String },
    #[error("The license expired at {expired_at}")]
    LicenseExpired { expired_at: Timestamp },
    #[error("A {kind} license cannot be renewed")]
    LicenseNotRenewable { kind: String },
    #[error("Seat limit of {limit} reached for license {license_id} ({used}/{limit} seats used)")]
    SeatLimitReached { license_id: LicenseId, limit: u32, used: u32 },
    #[error("Activation not found")]
    ActivationNotFound,
    #[error("This instance is not activated")]
    NotActivated,
    #[error("This product is not activated on machines with no network")]
    OfflineNotOffered,
    #[error(
        "This device works offline until {until}. Until then, its return file or the vendor can free its seat"
    )]
    SeatOffline { until: Timestamp },
    #[error(
        "This device got an earlier answer that was not returned. Send this file after {until}, when that ends, or \
         ask the vendor to free the seat"
    )]
    #[strum(serialize = "SEAT_OFFLINE")]
    EarlierAnswerValid { until: Timestamp },
    #[error("The device has since written a return file for this request; have it write a new request file")]
    RequestReturned,
    #[error(
        "This return file does not belong to the device's latest activation; have the device write a new one"
    )]
    ReturnOutdated,
    #[error("This product is not licensed for use from {country}")]
    RegionNotAllowed { country: String },
    #[error(
        "Freeing this seat needs the code that was mailed to the customer; send the request again with `code`"
    )]
    ConfirmationRequired,
    #[error("The code is wrong, used, expired, or locked after five wrong tries")]
    InvalidCode,
    #[error("Version {version} not allowed for {tier} tier")]
    VersionNotAllowed { version: String, tier: String },
    #[error("This product is activated by a signed-in member, through /api/v1/license/validate")]
    MemberRequired,
    #[error("{message}")]
    Erased { message: String },
}

impl Refusal {
    pub fn code(&self) -> &'static str {
        self.into()
    }

    /// Attaches a field's name to a problem: `check(value).map_err(Refusal::invalid("field"))`.
    pub fn invalid(field: &str) -> impl FnOnce(String) -> Self {
        move |problem| Self::InvalidRequest { field: field.to_owned(), problem }
    }

    /// Says that the field at fault is in the item `index` of `list`.
    #[must_use]
    pub fn within(self, list: &str, index: usize) -> Self {
        match self {
            Self::InvalidRequest { field, problem } => {
                Self::InvalidRequest { field: format!("{list}[{index}].{field}"), problem }
            }
            Self::ProductNotFound => {
                Self::ListedProductNotFound { field: format!("{list}[{index}].product_slug") }
            }
            other => other,
        }
    }

    pub fn unauthorized(message: impl Into<String>) -> Self {
        Self::Unauthorized { message: message.into() }
    }

    pub fn erased(message: impl Into<String>) -> Self {
        Self::Erased { message: message.into() }
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::Forbidden { message: message.into() }
    }
}
