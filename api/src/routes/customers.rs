//! Routes about a customer as a whole.

use axum::Json;
use axum::extract::State;
use ledger_app::identity::Manager;
use ledger_domain::license_key::ErasureGround;
use ledger_domain::{Email, KeyText};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::error::{ApiError, Result};
use crate::extract::{As, Body, RateLimitAddress};
use crate::{App, AppState};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(erase_customer))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ErasureRequest {
    #[schema(value_type = Option<String>, example = "buyer@example.com")]
    customer_email: Option<Email>,
    /// In place of `customer_email`: the key, or its id, of a trial that was started without an address.
    #[schema(value_type = Option<String>)]
    license_key: Option<KeyText>,
    /// `customer_request`, `retention_ended`, `legal_order` or `entered_in_error`. It stays in the log.
    #[schema(value_type = Option<String>)]
    reason: Option<ErasureGround>,
}

#[derive(Serialize, ToSchema)]
struct Erasure {
    license_keys_erased: usize,
    /// The licenses on those keys.
    licenses_cancelled: usize,
    memberships_erased: usize,
    /// Present only if someone else still pays a subscription for an erased key. Cancel these at Stripe.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_still_billing: Vec<String>,
}

/// Erase a customer
///
/// Cancels the customer's licenses at this brand for good, and deletes their address, keys, sites, metadata and
/// reasons. History and proofs stay whole. It cannot be undone. A repeat, or an unknown address, counts zeros.
/// 409 `SUBSCRIPTION_STILL_BILLS` while they pay for a subscription, whoever holds its key.
#[utoipa::path(
    post, path = "/brands/customers/erase", tag = "Licenses", security(("api_key" = [])),
    request_body = ErasureRequest, responses((status = OK, body = Erasure))
)]
async fn erase_customer(
    State(app): State<App>,
    As(manager): As<Manager>,
    address: RateLimitAddress,
    Body(ErasureRequest { customer_email, license_key, reason }): Body<ErasureRequest>,
) -> Result<Json<Erasure>> {
    let ledger_app::customers::Erasure { license_keys, licenses, memberships, subscriptions_still_billing } =
        match (customer_email, license_key) {
            (Some(customer), None) => app.erase_customer(&manager, &customer, reason).await?,
            (None, Some(key)) => {
                app.erasures
                    .erase_anonymous_key(
                        &manager,
                        app.resolve_key_id(&manager, address, key.as_str()),
                        reason,
                    )
                    .await?
            }
            (None, None) => return Err(ApiError::invalid("customer_email", "is required")),
            (Some(_), Some(_)) => {
                return Err(ApiError::invalid("license_key", "contradicts customer_email; give only one"));
            }
        };
    Ok(Json(Erasure {
        license_keys_erased: license_keys,
        licenses_cancelled: licenses,
        memberships_erased: memberships,
        subscriptions_still_billing,
    }))
}

impl AppState {
    /// Erases the customer from the ledger, and deletes their mails that were written as files.
    pub(crate) async fn erase_customer(
        &self,
        manager: &Manager,
        customer: &Email,
        ground: Option<ErasureGround>,
    ) -> Result<ledger_app::customers::Erasure> {
        let erasure = self.erasures.erase_customer(manager, customer, ground).await?;
        self.settings
            .sign_in
            .mailer
            .delete_files(manager.brand().id, customer)
            .await
            .map_err(ApiError::internal)?;
        Ok(erasure)
    }
}
