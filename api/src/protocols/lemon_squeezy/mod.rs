//! Lemon Squeezy's License API. As there, a request names no product: a client checks `meta` itself.

mod relay;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use ledger::{ActivationView, FoundKey, KeyStatus, LicenseStatus, NewActivation, lemon_squeezy_instance};
use ledger_domain::license_key::ImportSource;
use ledger_domain::{Instance, KeyText, Refusal, Status, Timestamp};
use serde_json::{Value, json};
use uuid::Uuid;

use super::parameters::{Call, verdict};
use crate::App;
use crate::error::Result;
use crate::guessing::Presented;

pub fn routes() -> Router<App> {
    let route = |action: Action| {
        post(async move |State(app): State<App>, call: Call| action.answer(&app, &call).await)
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

struct Answer {
    status: StatusCode,
    body: Value,
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        (self.status, Json(self.body)).into_response()
    }
}

impl Action {
    async fn answer(self, app: &App, call: &Call) -> Result<Answer> {
        let opened = verdict(open(app, call).await)?;
        let outcome = match &opened {
            Ok((key, status)) => verdict(self.run(app, call, key, status).await)?,
            Err(refusal) => Err(refusal.clone()),
        };
        let (status, error) = outcome.as_ref().err().map_or((StatusCode::OK, None), |refusal| {
            let (status, words) = in_their_words(refusal);
            (status, Some(words))
        });
        let verdict_field = match self {
            Self::Activate => "activated",
            Self::Validate => "valid",
            Self::Deactivate => "deactivated",
        };
        let mut body = json!({verdict_field: outcome.is_ok(), "error": error});
        let activation = outcome.ok().flatten();
        if let Ok((key, _)) = &opened
            && let Ok(after) = verdict(status_afterwards(app, call, key).await)?
        {
            let held = about(&after, activation.as_ref())?;
            (body["license_key"], body["meta"]) =
                (license_key(&after.key, held), meta(app, &after, held).await?);
        }
        if self == Self::Validate || self == Self::Activate && activation.is_some() {
            body["instance"] = activation.as_ref().map(instance).into();
        }
        Ok(Answer { status, body })
    }

    async fn run(
        self,
        app: &App,
        call: &Call,
        key: &FoundKey,
        status: &KeyStatus,
    ) -> ledger::Result<Option<ActivationView>> {
        let (ledger, holder) = (&app.ledger, call.holder());
        let named_instance = async || {
            let id =
                Uuid::try_parse(required(call, "instance_id")?).map_err(|_| Refusal::ActivationNotFound)?;
            ledger.active_on_key(key, id).await.map(|activation| (id, activation))
        };
        match self {
            Self::Activate => {
                let (instance, metadata) =
                    lemon_squeezy_instance(required(call, "instance_name")?, distinct_number())
                        .map_err(Refusal::invalid("instance_name"))?;
                let metadata = serde_json::from_str(&Value::from(metadata).to_string())?;
                ledger
                    .activate(&holder, key, NewActivation { metadata, ..NewActivation::of(instance) })
                    .await
                    .map(Some)
            }
            Self::Validate => {
                let named = match call.parameters.get("instance_id") {
                    Some(_) => Some(named_instance().await?),
                    None => None,
                };
                about(status, named.as_ref().map(|named| &named.1))?
                    .license
                    .standing()
                    .require_usable(ledger.now())?;
                // These clients have no heartbeat of their own, so this renews a floating seat.
                if let Some((id, _)) = named {
                    ledger.heartbeat(&holder, id).await?;
                }
                Ok(named.map(|named| named.1))
            }
            Self::Deactivate => {
                ledger.deactivate(&holder, named_instance().await?.0, None, None).await.map(Some)
            }
        }
    }
}

/// Random, since two nodes may activate the same name at once.
fn distinct_number() -> u32 {
    Uuid::new_v4().as_fields().0
}

fn required<'call>(call: &'call Call, name: &str) -> Result<&'call str, Refusal> {
    call.parameters.get(name).ok_or_else(|| Refusal::invalid(name)("is required".to_owned()))
}

fn key_text(call: &Call) -> Result<KeyText, Refusal> {
    KeyText::parse(required(call, "license_key")?).map_err(|_| Refusal::LicenseNotFound)
}

fn calling_site(call: &Call) -> Option<Instance> {
    call.calling_site.as_deref().and_then(|site| Instance::parse(site).ok())
}

async fn open(app: &App, call: &Call) -> ledger::Result<(FoundKey, KeyStatus)> {
    let (holder, text, site) = (call.holder(), key_text(call)?, calling_site(call));
    let presented = Presented { holder: &holder, address: call.address, key: &text, instance: site.as_ref() };
    let activation = call.parameters.get("instance_id").and_then(|id| Uuid::try_parse(id).ok());
    let key = app.open_key_of_activation(presented, activation).await?;
    let status = app.ledger.status(&holder, &key, None, None).await?;
    status.meant()?;
    Ok((key, status))
}

/// The key is not opened anew, since the caller may just have freed the seat that let it in.
async fn status_afterwards(app: &App, call: &Call, key: &FoundKey) -> ledger::Result<KeyStatus> {
    let holder = call.holder();
    let key = app.ledger.find_again(&holder, key, false).await?.ok_or(Refusal::LicenseNotFound)?;
    app.ledger.status(&holder, &key, None, None).await
}

fn about<'status>(
    status: &'status KeyStatus,
    activation: Option<&ActivationView>,
) -> Result<&'status LicenseStatus, Refusal> {
    let own = status
        .licenses
        .iter()
        .find(|held| activation.is_some_and(|activation| activation.license_id == held.license.id));
    own.map_or_else(|| status.meant(), Ok)
}

/// Clients match these texts.
fn in_their_words(refusal: &Refusal) -> (StatusCode, String) {
    let (status, words) = match refusal {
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
    (status, words.to_owned())
}

fn license_key(key: &str, LicenseStatus { license, validity, .. }: &LicenseStatus) -> Value {
    let provenance = license.imported.as_deref();
    // Clients want a number. One that was not imported gets 48 bits of its own id, which JavaScript holds exactly.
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
    let kept: Value = serde_json::from_str(activation.metadata.get()).unwrap_or_default();
    let text = |name: &str| kept.get(name).and_then(Value::as_str).map(str::to_owned);
    json!({
        "id": activation.id,
        "name": text("instance_name").unwrap_or_else(|| activation.instance_identifier.clone()),
        "created_at": text("created_at").unwrap_or_else(|| activation.activated_at.to_sortable_string()),
    })
}

/// Clients compare these ids with numbers in their code: those that the license was imported with, else the product's.
async fn meta(
    app: &App,
    status: &KeyStatus,
    LicenseStatus { license, product, .. }: &LicenseStatus,
) -> Result<Value> {
    let brand = app.ledger.brand_with_id(license.brand).await?;
    let ids = brand.product_by_id(product.id).map(|product| product.external_ids).unwrap_or_default();
    let provenance = license
        .imported
        .as_deref()
        .filter(|from| from.source == ImportSource::LemonSqueezy)
        .cloned()
        .unwrap_or_default();
    Ok(json!({
        "store_id": provenance.store_id.or(ids.lemon_squeezy_store_id).unwrap_or(0),
        "order_id": provenance.order_id.unwrap_or(0),
        "order_item_id": provenance.order_item_id.unwrap_or(0),
        "product_id": provenance.product_id.or(ids.lemon_squeezy_product_id).unwrap_or(0),
        "product_name": product.name,
        "variant_id": provenance.variant_id.or(ids.lemon_squeezy_variant_id).unwrap_or(0),
        "variant_name": license.terms.tier,
        "customer_id": provenance.customer_id.unwrap_or(0),
        "customer_name": app.ledger.imported_customer_name(license).await?.unwrap_or_default(),
        "customer_email": status.customer_email.clone().unwrap_or_default(),
    }))
}
