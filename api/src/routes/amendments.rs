//! Routes that change a license.

use axum::Json;
use axum::extract::State;
use ledger_app::identity::Agent;
use ledger_app::licensing::{self, LicenseChange};
use ledger_domain::license_key::{ExpirySource, HoldCause, OrderCorrection, Source};
use ledger_domain::{LicenseId, Metadata, Period, Refusal, TermsChange};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::limits::{End, Seats};
use super::schemas::{License, LicenseStatus, Time};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, Segment, present};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(change_license))
        .routes(routes!(renew_license))
        .routes(routes!(override_hold))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(example = json!({"status": "suspended", "reason": "Invoice overdue"}))]
struct LicensePatch {
    #[serde(deserialize_with = "present")]
    status: Option<LicenseStatus>,
    /// `null` for lifetime.
    #[serde(deserialize_with = "present")]
    expires_at: Option<Option<End>>,
    /// Later releases are neither offered nor served; `null` for no end.
    #[serde(deserialize_with = "present")]
    updates_until: Option<Option<End>>,
    /// `false` converts a trial, as `product_slug` or a lifetime does unless this is `true`.
    #[serde(deserialize_with = "present")]
    is_trial: Option<bool>,
    /// `null` for unlimited. A limit below the seats in use evicts nobody.
    #[serde(deserialize_with = "present")]
    seat_limit: Option<Option<Seats>>,
    #[serde(deserialize_with = "present")]
    features: Option<Vec<String>>,
    #[serde(deserialize_with = "present")]
    allowed_versions: Option<Vec<String>>,
    /// A change of plan. It brings that product's seats, grace, tier, features and versions, except those named here.
    #[serde(deserialize_with = "present")]
    product_slug: Option<String>,
    /// `null` clears it.
    #[serde(deserialize_with = "present")]
    order_ref: Option<Option<String>>,
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<String>)]
    source: Option<Source>,
    /// Replaces the whole object; `null` clears it.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Object>)]
    metadata: Option<Option<Metadata>>,
    /// Kept with the license's history.
    reason: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ChangedLicense {
    #[serde(flatten)]
    license: License,
    /// Present if the plan changed, or a trial was converted.
    #[serde(skip_serializing_if = "Option::is_none")]
    plan_change: Option<PlanChange>,
}

#[derive(Serialize, ToSchema)]
struct PlanChange {
    previous_product_slug: String,
    previous_expires_at: Option<Time>,
    /// What became of the expiry: `kept`, `as_requested`, or `from_product` if it is that of a new license.
    #[schema(value_type = String)]
    expiry: ExpirySource,
}

impl From<licensing::PlanChange> for PlanChange {
    fn from(
        licensing::PlanChange { previous_product_slug, previous_expires_at, expiry }: licensing::PlanChange,
    ) -> Self {
        Self { previous_product_slug, previous_expires_at: previous_expires_at.map(Time), expiry }
    }
}

/// Suspend, resume, cancel or change a license
///
/// An absent field is unchanged. Each change is its own event, and a request that changes nothing appends nothing.
/// `valid` lifts only the brand's own hold, and is 409 `LICENSE_ON_HOLD` for a license that has only Stripe's.
#[utoipa::path(
    patch, path = "/brands/licenses/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = LicensePatch, responses((status = OK, body = ChangedLicense))
)]
async fn change_license(
    State(app): State<App>,
    As(agent): As<Agent>,
    id: Segment,
    Body(patch): Body<LicensePatch>,
) -> Result<Json<ChangedLicense>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let LicensePatch {
        is_trial,
        features,
        allowed_versions,
        product_slug,
        order_ref,
        source,
        metadata,
        reason,
        ..
    } = patch;
    let seat_limit = patch.seat_limit.map(|seats| seats?.0.limit());
    let change = LicenseChange {
        status: patch.status.map(|status| status.0),
        expires_at: patch.expires_at.map(|end| end?.0),
        updates_until: patch.updates_until.map(|end| end?.0),
        is_trial,
        product_slug,
        terms: TermsChange { seat_limit, features, allowed_versions, ..Default::default() },
        order: OrderCorrection { source, order_ref, metadata },
    };
    let changed = app.licenses.amend(&agent, id, change, reason).await?;
    Ok(Json(ChangedLicense {
        license: changed.view.into(),
        plan_change: changed.plan_change.map(PlanChange::from),
    }))
}

/// Give one of `days`, `months` and `years`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"years": 1}))]
struct Renewal {
    days: Option<u32>,
    /// Calendar months, so that the license keeps its day of the month.
    months: Option<u32>,
    years: Option<u32>,
    reason: Option<String>,
}

/// Renew a license
///
/// Extends `expires_at` and `updates_until`, whichever are set, each from now if it has passed. 409
/// `LICENSE_NOT_RENEWABLE` if the license is cancelled or has neither.
#[utoipa::path(
    post, path = "/brands/licenses/{id}/renew", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = Renewal, responses((status = OK, body = License))
)]
async fn renew_license(
    State(app): State<App>,
    As(agent): As<Agent>,
    id: Segment,
    Body(Renewal { days, months, years, reason }): Body<Renewal>,
) -> Result<Json<License>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let period = Period::from_fields("", [days, months, years])?;
    let period =
        period.ok_or_else(|| ApiError::invalid("days", "is required, unless you give months or years"))?;
    Ok(Json(app.licenses.renew(&agent, id, period, reason).await?.into()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Override {
    /// The `cause` of one of the license's `holds`: `non_payment`, `dispute`, `refund` or `subscription_ended`.
    #[schema(value_type = String, example = "refund")]
    hold: HoldCause,
    /// Kept with the license's history.
    reason: String,
}

/// Override a hold of Stripe's
///
/// Lifts the hold, which returns only if that cause changes at Stripe, as when an open dispute is lost. The expiry
/// stays as it is.
#[utoipa::path(
    post, path = "/brands/licenses/{id}/override", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = Override, responses((status = OK, body = License))
)]
async fn override_hold(
    State(app): State<App>,
    As(agent): As<Agent>,
    id: Segment,
    Body(Override { hold, reason }): Body<Override>,
) -> Result<Json<License>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    Ok(Json(app.licenses.override_hold(&agent, id, hold, reason).await?.into()))
}
