//! Lemon Squeezy's License API. A request names no product: the client checks the response's `meta` itself.

mod relay;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use ledger_app::licensing::{ActivationView, FoundKey, KeyStatus, LicenseStatus, NewActivation};
use ledger_domain::license_key::ImportSource;
use ledger_domain::{Instance, KeyText, Refusal, Status, Timestamp};
use ledger_importer::lemon_squeezy_instance;
use serde_json::{Value, json};
use uuid::Uuid;

use super::request::{ProtocolRequest, split_refusal};
use crate::App;
use crate::error::Result;
use crate::key_lookup::PresentedKey;

pub fn routes() -> Router<App> {
    let route = |action: Action| {
        post(async move |State(app): State<App>, request: ProtocolRequest| {
            action.respond(&app, &request).await
        })
    };
    Router::new()
        .route("/v1/licenses/activate", route(Action::Activate))
        .route("/v1/licenses/validate", route(Action::Validate))
        .route("/v1/licenses/deactivate", route(Action::Deactivate))
        .merge(relay::routes())
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Activate,
    Validate,
    Deactivate,
}

struct JsonResponse {
    status: StatusCode,
    body: Value,
}

impl IntoResponse for JsonResponse {
    fn into_response(self) -> Response {
        (self.status, Json(self.body)).into_response()
    }
}

impl Action {
    async fn respond(self, app: &App, request: &ProtocolRequest) -> Result<JsonResponse> {
        let looked_up = split_refusal(look_up(app, request).await)?;
        let outcome = match &looked_up {
            Ok((key, status)) => split_refusal(self.run(app, request, key, status).await)?,
            Err(refusal) => Err(refusal.clone()),
        };
        let (status, error) = outcome.as_ref().err().map_or((StatusCode::OK, None), |refusal| {
            let (status, message) = status_and_message(refusal);
            (status, Some(message))
        });
        let result_field = match self {
            Self::Activate => "activated",
            Self::Validate => "valid",
            Self::Deactivate => "deactivated",
        };
        let mut body = json!({result_field: outcome.is_ok(), "error": error});
        let activation = outcome.ok().flatten();
        if let Ok((key, _)) = &looked_up
            && let Ok(after) = split_refusal(reload_status(app, request, key).await)?
        {
            let held = target_license(&after, activation.as_ref())?;
            (body["license_key"], body["meta"]) =
                (license_key(&after.key, held), meta(app, &after, held).await?);
        }
        if self == Self::Validate || self == Self::Activate && activation.is_some() {
            body["instance"] = activation.as_ref().map(instance).into();
        }
        Ok(JsonResponse { status, body })
    }

    async fn run(
        self,
        app: &App,
        request: &ProtocolRequest,
        key: &FoundKey,
        status: &KeyStatus,
    ) -> ledger_store::Result<Option<ActivationView>> {
        let (app, holder) = (&app, request.holder());
        let named_instance = async || {
            let id = Uuid::try_parse(required(request, "instance_id")?)
                .map_err(|_| Refusal::ActivationNotFound)?;
            app.seats.active_on_key(key, id).await.map(|activation| (id, activation))
        };
        match self {
            Self::Activate => {
                let (instance, metadata) =
                    lemon_squeezy_instance(required(request, "instance_name")?, random_instance_number())
                        .map_err(Refusal::invalid("instance_name"))?;
                let metadata = serde_json::from_str(&Value::from(metadata).to_string())?;
                app.seats
                    .activate(&holder, key, NewActivation { metadata, ..NewActivation::of(instance) })
                    .await
                    .map(Some)
            }
            Self::Validate => {
                let named = match request.parameters.get("instance_id") {
                    Some(_) => Some(named_instance().await?),
                    None => None,
                };
                target_license(status, named.as_ref().map(|named| &named.1))?
                    .license
                    .standing()
                    .require_usable(app.clock.now())?;
                // These clients have no heartbeat of their own, so this renews a floating seat.
                if let Some((id, _)) = named {
                    app.seats.heartbeat(&holder, id).await?;
                }
                Ok(named.map(|named| named.1))
            }
            Self::Deactivate => {
                app.seats.deactivate(&holder, named_instance().await?.0, None, None).await.map(Some)
            }
        }
    }
}

/// Random, since two nodes may activate the same name at once.
fn random_instance_number() -> u32 {
    Uuid::new_v4().as_fields().0
}

fn required<'request>(request: &'request ProtocolRequest, name: &str) -> Result<&'request str, Refusal> {
    request.parameters.get(name).ok_or_else(|| Refusal::invalid(name)("is required".to_owned()))
}

fn key_text(request: &ProtocolRequest) -> Result<KeyText, Refusal> {
    KeyText::parse(required(request, "license_key")?).map_err(|_| Refusal::LicenseNotFound)
}

fn calling_site(request: &ProtocolRequest) -> Option<Instance> {
    request.calling_site.as_deref().and_then(|site| Instance::parse(site).ok()).filter(Instance::is_site)
}

async fn look_up(app: &App, request: &ProtocolRequest) -> ledger_store::Result<(FoundKey, KeyStatus)> {
    let (holder, text, site) = (request.holder(), key_text(request)?, calling_site(request));
    let presented =
        PresentedKey { holder: &holder, address: request.address, key: &text, instance: site.as_ref() };
    let activation = request.parameters.get("instance_id").and_then(|id| Uuid::try_parse(id).ok());
    let key = app.look_up_key_of_activation(presented, activation).await?;
    let status = app.status.check(&holder, &key, None, None).await?;
    status.select_license()?;
    Ok((key, status))
}

/// Skips the guess limiter, since a blocked caller may just have freed the seat that exempted it.
async fn reload_status(
    app: &App,
    request: &ProtocolRequest,
    key: &FoundKey,
) -> ledger_store::Result<KeyStatus> {
    let holder = request.holder();
    let key = app.keys.find_again(&holder, key, false).await?.ok_or(Refusal::LicenseNotFound)?;
    app.status.check(&holder, &key, None, None).await
}

fn target_license<'status>(
    status: &'status KeyStatus,
    activation: Option<&ActivationView>,
) -> Result<&'status LicenseStatus, Refusal> {
    let own = status
        .licenses
        .iter()
        .find(|held| activation.is_some_and(|activation| activation.license_id == held.license.id));
    own.map_or_else(|| status.select_license(), Ok)
}

/// Lemon Squeezy's own status and message for a refusal. Clients match on these texts.
fn status_and_message(refusal: &Refusal) -> (StatusCode, String) {
    let (status, message) = match refusal {
        Refusal::SeatLimitReached { .. } => {
            (StatusCode::BAD_REQUEST, "This license key has reached the activation limit.")
        }
        Refusal::LicenseExpired { .. } => (StatusCode::BAD_REQUEST, "This license key is expired."),
        Refusal::LicenseSuspended | Refusal::LicenseCancelled => {
            (StatusCode::BAD_REQUEST, "This license key is disabled.")
        }
        Refusal::LicenseNotFound => (StatusCode::NOT_FOUND, "license_key not found."),
        Refusal::ActivationNotFound | Refusal::NotActivated => {
            (StatusCode::NOT_FOUND, "license_key_instance not found.")
        }
        Refusal::ConfirmationRequired => {
            (StatusCode::BAD_REQUEST, "Sign in to the customer portal to free this seat.")
        }
        Refusal::InvalidRequest { .. } => return (StatusCode::UNPROCESSABLE_ENTITY, format!("{refusal}.")),
        other => return (StatusCode::BAD_REQUEST, format!("{other}.")),
    };
    (status, message.to_owned())
}

fn license_key(key: &str, LicenseStatus { license, validity, .. }: &LicenseStatus) -> Value {
    let provenance = license.imported.as_deref();
    // Clients expect a numeric id. A license that was not imported uses 48 bits of its UUID, which JavaScript holds
    // exactly.
    let own_number = license.id.0.as_u64_pair().1 & 0xffff_ffff_ffff;
    json!({
        "id": provenance.and_then(|provenance| provenance.id).unwrap_or(own_number),
        "status": match license.seats_used {
            _ if license.status != Status::Valid => "disabled",
            _ if validity.is_expired => "expired",
            0 => "inactive",
            _ => "active",
        },
        "key": key,
        "activation_limit": license.terms.seat_limit,
        "activation_usage": license.seats_used,
        "created_at": provenance.and_then(|provenance| provenance.originally_created_at).unwrap_or(license.created_at).to_sortable_string(),
        "expires_at": license.expires_at.map(Timestamp::to_sortable_string),
        "test_mode": false,
    })
}

fn instance(activation: &ActivationView) -> Value {
    let metadata: Value = serde_json::from_str(activation.metadata.get()).unwrap_or_default();
    let text = |name: &str| metadata.get(name).and_then(Value::as_str).map(str::to_owned);
    json!({
        "id": activation.id,
        "name": text("instance_name").unwrap_or_else(|| activation.instance_identifier.clone()),
        "created_at": text("created_at").unwrap_or_else(|| activation.activated_at.to_sortable_string()),
    })
}

/// Clients compare these ids with numbers in their code: those that the license was imported with, else the product's.
/// An edition is a variant of its base, so that a client which checks the product accepts them all.
async fn meta(
    app: &App,
    status: &KeyStatus,
    LicenseStatus { license, product, .. }: &LicenseStatus,
) -> Result<Value> {
    let brand = app.brands.get(license.brand).await?;
    let own = brand.product_by_id(product.id)?;
    let base = brand.product_by_id(own.software_id())?;
    let (ids, base_ids) = (own.external_ids, base.external_ids);
    let provenance = license
        .imported
        .as_deref()
        .filter(|from| from.source == ImportSource::LemonSqueezy)
        .cloned()
        .unwrap_or_default();
    Ok(json!({
        "store_id": provenance.store_id.or(base_ids.lemon_squeezy_store_id).or(ids.lemon_squeezy_store_id).unwrap_or(0),
        "order_id": provenance.order_id.unwrap_or(0),
        "order_item_id": provenance.order_item_id.unwrap_or(0),
        "product_id": provenance.product_id.or(base_ids.lemon_squeezy_product_id).or(ids.lemon_squeezy_product_id).unwrap_or(0),
        "product_name": base.name,
        "variant_id": provenance.variant_id.or(ids.lemon_squeezy_variant_id).or(base_ids.lemon_squeezy_variant_id).unwrap_or(0),
        "variant_name": license.terms.tier,
        "customer_id": provenance.customer_id.unwrap_or(0),
        "customer_name": app.status.customer_name(license).await?.unwrap_or_default(),
        "customer_email": status.customer_email.clone().unwrap_or_default(),
    }))
}
