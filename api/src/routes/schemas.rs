//! The JSON of licenses and activations, which several routes answer with.

use ledger_app::LicenseRow;
use ledger_app::licensing::{ActivationView, LicenseView, OrderView, ProductLabel};
use ledger_domain::license_key::{HoldCause, Source};
use ledger_domain::{Metadata, Status, Timestamp, Validity};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::customer_licenses::Subscription;

/// RFC 3339, in UTC. A request may use any offset, a space for the `T`, or a plain date, which as an expiry means
/// 23:59:59 UTC.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[schema(value_type = String, format = DateTime, example = "2030-12-31T23:59:59Z")]
pub struct Time(pub Timestamp);

impl Time {
    /// Drops the fraction of a second, so that the date parsers of many languages can read a signed payload.
    pub fn in_seconds(instant: Timestamp) -> Self {
        Self(instant.whole_seconds())
    }
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[schema(value_type = String, pattern = "^(valid|suspended|cancelled)$", example = "valid")]
pub struct LicenseStatus(pub Status);

/// Written by hand, since the derived implementation lists the allowed values only when it is given a string.
impl<'de> Deserialize<'de> for LicenseStatus {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        let status = value.as_str().and_then(|text| text.parse().ok());
        status
            .map(Self)
            .ok_or_else(|| serde::de::Error::custom("must be `valid`, `suspended` or `cancelled`"))
    }
}

/// What a license allows, and whether it can be used.
#[derive(Serialize, ToSchema)]
pub struct Entitlement {
    status: LicenseStatus,
    /// `null` for a lifetime license.
    expires_at: Option<Time>,
    grace_days: u32,
    /// Later releases are neither offered nor served; `null` for no end.
    updates_until: Option<Time>,
    is_trial: bool,
    seats_used: u32,
    /// `null` for unlimited.
    seats_total: Option<u32>,
    tier: String,
    features: Vec<String>,
    allowed_versions: Vec<String>,
    /// The status is `valid`, and expiry plus grace has not passed.
    is_valid: bool,
    /// Past expiry plus grace.
    is_expired: bool,
    /// Past expiry, but not past grace.
    in_grace: bool,
}

impl Entitlement {
    pub fn new(license: LicenseRow, validity: Validity) -> Self {
        let Validity { is_valid, is_expired, in_grace } = validity;
        Self {
            status: LicenseStatus(license.status),
            expires_at: license.expires_at.map(Time),
            grace_days: license.terms.grace_days,
            updates_until: license.updates_until.map(Time),
            is_trial: license.is_trial,
            seats_used: license.seats_used,
            seats_total: license.terms.seat_limit,
            tier: license.terms.tier,
            features: license.terms.features,
            allowed_versions: license.terms.allowed_versions,
            is_valid,
            is_expired,
            in_grace,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct License {
    id: Uuid,
    license_key_id: Uuid,
    /// `BRAND-****` for an auditor, and for another brand's license.
    license_key_str: String,
    customer_email: Option<String>,
    organization_id: Option<Uuid>,
    product: LicensedProduct,
    /// The same as `seats_total`.
    seat_limit: Option<u32>,
    #[serde(flatten)]
    entitlement: Entitlement,
    /// Why its status is not `valid`. The status is the worst of these.
    holds: Vec<Hold>,
    /// `null` unless a Stripe subscription pays for it.
    subscription: Option<Subscription>,
    #[serde(flatten)]
    order: Order,
    created_at: Time,
    /// The last change of status or terms.
    updated_at: Time,
}

/// Each is `null` for another brand's license.
#[derive(Default, Serialize, ToSchema)]
pub struct Order {
    /// `sale`, `gift`, `trial`, `code` or `import`.
    #[schema(value_type = Option<String>, example = "sale")]
    source: Option<Source>,
    /// As it was provisioned, or the order's id in the system that it was imported from.
    order_ref: Option<String>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
}

impl From<Option<OrderView>> for Order {
    fn from(view: Option<OrderView>) -> Self {
        view.map_or_else(Self::default, |OrderView { source, order_ref, metadata }| Self {
            source: Some(source),
            order_ref,
            metadata,
        })
    }
}

#[derive(Serialize, ToSchema)]
struct Hold {
    /// `brand`, `erasure`, or one of Stripe's: `non_payment`, `dispute`, `refund` or `subscription_ended`.
    #[schema(value_type = String, example = "refund")]
    cause: HoldCause,
    status: LicenseStatus,
}

#[derive(Serialize, ToSchema)]
struct LicensedProduct {
    id: Uuid,
    name: String,
    slug: String,
    /// The slug of its base, if it is an edition.
    edition_of: Option<String>,
    brand_name: String,
    brand_slug: String,
    default_seat_limit: Option<u32>,
}

impl From<LicenseView> for License {
    fn from(view: LicenseView) -> Self {
        let validity = view.validity();
        let ProductLabel { id, slug, name, edition_of, default_seat_limit, brand_slug, brand_name } =
            view.product;
        let edition_of = edition_of.map(|base| base.slug);
        Self {
            id: view.license.id.0,
            license_key_id: view.license.license_key_id.0,
            license_key_str: view.key,
            customer_email: view.customer_email,
            organization_id: view.organization_id.map(Uuid::from),
            product: LicensedProduct {
                id: id.0,
                name,
                slug,
                edition_of,
                brand_name,
                brand_slug,
                default_seat_limit,
            },
            seat_limit: view.license.terms.seat_limit,
            holds: view
                .license
                .holds
                .iter()
                .map(|(cause, status)| Hold { cause: *cause, status: LicenseStatus(*status) })
                .collect(),
            subscription: view.license.subscription.as_deref().map(Subscription::from),
            order: view.order.into(),
            created_at: Time(view.license.created_at),
            updated_at: Time(view.license.updated_at),
            entitlement: Entitlement::new(view.license, validity),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Activation {
    /// Whoever knows it can free the seat, so an auditor gets `null`.
    id: Option<Uuid>,
    license_id: Uuid,
    license_key: String,
    product_name: String,
    product_slug: String,
    /// As first sent.
    instance_identifier: String,
    activated_at: Time,
    deactivated_at: Option<Time>,
    /// It is an active staging site that takes no seat.
    is_staging: bool,
    /// Where a floating seat was just taken. A heartbeat must come before then.
    #[serde(skip_serializing_if = "Option::is_none")]
    lease_expires_at: Option<Time>,
    /// Where a machine with no network has an answer that is valid until then.
    #[serde(skip_serializing_if = "Option::is_none")]
    offline_until: Option<Time>,
    #[schema(value_type = Object)]
    metadata: Box<RawValue>,
}

impl From<ActivationView> for Activation {
    fn from(view: ActivationView) -> Self {
        Self {
            id: view.id,
            license_id: view.license_id.0,
            license_key: view.key,
            product_name: view.product.name,
            product_slug: view.product.slug,
            instance_identifier: view.instance_identifier,
            activated_at: Time(view.activated_at),
            deactivated_at: view.deactivated_at.map(Time),
            is_staging: view.is_staging,
            lease_expires_at: view.lease_expires_at.map(Time),
            offline_until: view.offline_until.map(Time),
            metadata: view.metadata,
        }
    }
}

pub fn convert_all<View, Schema: From<View>>(views: Vec<View>) -> Vec<Schema> {
    views.into_iter().map(Schema::from).collect()
}

/// What every signed payload has. Brands share the signing key, so it says whose license this is.
#[derive(Serialize, ToSchema)]
pub struct SignedTerms {
    /// `device_token` or `license_file`.
    kind: &'static str,
    /// Its slug.
    brand: String,
    /// The product that the software named or, if it named none, the base of the license's.
    product_slug: String,
    /// The slug of the license's own product.
    edition: String,
    license_id: Uuid,
    license_key: String,
    tier: String,
    features: Vec<String>,
    allowed_versions: Vec<String>,
    /// `null` for unlimited.
    max_seats: Option<u32>,
    is_trial: bool,
    /// The license covers no release that was published later; `null` for no end.
    updates_until: Option<Time>,
}

impl SignedTerms {
    /// A JWT's `aud`. One key signs for all of a server's brands, so it names the brand too.
    pub fn audience(&self) -> String {
        format!("{}/{}", self.brand, self.product_slug)
    }

    /// `named` is the slug in the request, already checked to accept the license. Clients compare it with their own.
    pub fn new(
        kind: &'static str,
        license_key: String,
        license: LicenseRow,
        product: ProductLabel,
        named: Option<String>,
    ) -> Self {
        Self {
            kind,
            product_slug: named
                .filter(|slug| !slug.is_empty())
                .unwrap_or_else(|| product.software_slug().to_owned()),
            brand: product.brand_slug,
            edition: product.slug,
            license_id: license.id.0,
            license_key,
            tier: license.terms.tier,
            features: license.terms.features,
            allowed_versions: license.terms.allowed_versions,
            max_seats: license.terms.seat_limit,
            is_trial: license.is_trial,
            updates_until: license.updates_until.map(Time::in_seconds),
        }
    }
}
