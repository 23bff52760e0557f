//! Routes about a customer as a whole.

use std::num::NonZeroUsize;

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
    /// Gives the answer that the erasure would give now, and erases nothing.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, ToSchema)]
struct Erasure {
    license_keys_erased: usize,
    /// The licenses on those keys.
    licenses_cancelled: usize,
    memberships_erased: usize,
    /// Present only if keys work on for an organization or a later owner, and lose only what is this person's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<usize>)]
    license_keys_kept: Option<NonZeroUsize>,
    /// Present only if the address had been corrected on some keys. They lose it, and nothing else.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<usize>)]
    corrected_addresses_erased: Option<NonZeroUsize>,
    /// Present only if purchases lose their buyer.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<usize>)]
    purchases_erased: Option<NonZeroUsize>,
    /// Present only if they had left the staff, and histories no longer name them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    former_staff_erased: bool,
    /// Present only in a dry run.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    dry_run: bool,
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
    Body(ErasureRequest { customer_email, license_key, reason, dry_run }): Body<ErasureRequest>,
) -> Result<Json<Erasure>> {
    let erasure = match (customer_email, license_key) {
        (Some(customer), None) if dry_run => app.erasures.preview(&manager, &customer).await?,
        (Some(customer), None) => app.erase_customer(&manager, &customer, reason).await?,
        (None, Some(key)) => {
            let key = app.resolve_key_id(&manager, address, key.as_str());
            app.erasures.erase_anonymous_key(&manager, key, reason, dry_run).await?
        }
        (None, None) => return Err(ApiError::invalid("customer_email", "is required")),
        (Some(_), Some(_)) => {
            return Err(ApiError::invalid("license_key", "contradicts customer_email; give only one"));
        }
    };
    Ok(Json(Erasure {
        license_keys_erased: erasure.license_keys,
        licenses_cancelled: erasure.licenses,
        memberships_erased: erasure.memberships,
        license_keys_kept: NonZeroUsize::new(erasure.license_keys_kept),
        corrected_addresses_erased: NonZeroUsize::new(erasure.corrected_addresses),
        purchases_erased: NonZeroUsize::new(erasure.purchases),
        former_staff_erased: erasure.was_staff,
        dry_run,
        subscriptions_still_billing: erasure.subscriptions_still_billing,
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
        let (earlier, mut gone) =
            (self.erasures.addresses_beside(manager, customer).await?, vec![customer.clone()]);
        let erasure = self.erasures.erase_customer(manager, customer, ground).await?;
        for address in earlier {
            let person = self.people.find(manager, address, 1).await?;
            gone.extend((!person.is_known()).then_some(person.email));
        }
        for address in &gone {
            self.settings
                .sign_in
                .mailer
                .delete_files(manager.brand().id, address)
                .await
                .map_err(ApiError::internal)?;
        }
        Ok(erasure)
    }
}
