//! A brand's daily figures, seat use and coming expiries.

use axum::Json;
use axum::extract::State;
use ledger_app::history::{EXPIRING_WITHIN_DAYS, ProductDay};
use ledger_app::identity::Reader;
use ledger_app::licensing::LicenseView;
use ledger_domain::{PlainDate, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::parse_time;
use super::schemas::{Time, convert_all};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Query};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(show_analytics))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Period {
    /// The first day; 29 days before the last by default. A period has at most 731 days.
    since: Option<String>,
    /// The last day; today by default.
    until: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Analytics {
    /// Figures that take more than two seconds to sum are reused for five minutes.
    as_of: Time,
    since: String,
    until: String,
    /// A product is left out on a day on which all its figures are 0.
    days: Vec<Day>,
    /// Now, whatever the period.
    seats: Vec<SeatUse>,
    #[schema(inline)]
    expiring: Expiring,
}

#[derive(Serialize, ToSchema)]
#[schema(as = AnalyticsDay)]
struct Day {
    #[schema(example = "2027-01-31")]
    date: String,
    product_slug: String,
    /// Usable at the day's end.
    active_licenses: i64,
    /// Provisioned on that day, trials among them.
    licenses: i64,
    activations: i64,
    deactivations: i64,
    renewals: i64,
    /// Started on that day.
    trials: i64,
    /// How many of `trials` have since become paid licenses.
    trials_converted: i64,
}

impl From<ProductDay> for Day {
    fn from(ProductDay { date, product_slug, figures }: ProductDay) -> Self {
        let ledger_app::history::DayFigures {
            active_licenses,
            licenses,
            activations,
            deactivations,
            renewals,
            trials,
            trials_converted,
        } = figures;
        let date = date.to_string();
        Self {
            date,
            product_slug,
            active_licenses,
            licenses,
            activations,
            deactivations,
            renewals,
            trials,
            trials_converted,
        }
    }
}

/// Of a product's usable licenses.
#[derive(Serialize, ToSchema)]
struct SeatUse {
    product_slug: String,
    active_licenses: i64,
    unlimited_licenses: i64,
    seats_used: i64,
    /// Of the licenses that have a limit.
    seats_total: i64,
}

impl From<ledger_app::history::SeatUse> for SeatUse {
    fn from(of_product: ledger_app::history::SeatUse) -> Self {
        let ledger_app::history::SeatUse {
            product_slug,
            active_licenses,
            unlimited_licenses,
            seats_used,
            seats_total,
            ..
        } = of_product;
        Self { product_slug, active_licenses, unlimited_licenses, seats_used, seats_total }
    }
}

#[derive(Serialize, ToSchema)]
struct Expiring {
    within_days: u32,
    count: u64,
    /// The first 20 to expire.
    licenses: Vec<ExpiringLicense>,
}

#[derive(Serialize, ToSchema)]
struct ExpiringLicense {
    id: Uuid,
    license_key_id: Uuid,
    product_slug: String,
    customer_email: Option<String>,
    expires_at: Option<Time>,
    auto_renew: bool,
}

impl From<LicenseView> for ExpiringLicense {
    fn from(LicenseView { license, product, customer_email, .. }: LicenseView) -> Self {
        Self {
            id: license.id.0,
            license_key_id: license.license_key_id.0,
            product_slug: product.slug,
            customer_email,
            expires_at: license.expires_at.map(Time),
            auto_renew: license.subscription.is_some_and(|subscription| subscription.auto_renew),
        }
    }
}

/// Show the brand's figures
///
/// By day in UTC and by product, with seat use and the coming expiries.
#[utoipa::path(
    get, path = "/brands/analytics", tag = "Licenses", security(("api_key" = [])),
    params(Period), responses((status = OK, body = Analytics))
)]
async fn show_analytics(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(period): Query<Period>,
) -> Result<Json<Analytics>> {
    let since = parse_time("since", period.since, PlainDate::Start)?.map(Timestamp::date);
    let until = parse_time("until", period.until, PlainDate::End)?.map(Timestamp::date);
    let figures = app.analytics.report(&reader, since, until).await?;
    Ok(Json(Analytics {
        as_of: Time(figures.as_of),
        since: figures.since.to_string(),
        until: figures.until.to_string(),
        days: convert_all(figures.days),
        seats: convert_all(figures.seats),
        expiring: Expiring {
            within_days: EXPIRING_WITHIN_DAYS,
            count: figures.expiring_count,
            licenses: convert_all(figures.expiring),
        },
    }))
}
