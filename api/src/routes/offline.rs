//! Seats for machines with no network, which write files that someone carries here.

use axum::extract::State;
use axum::{Extension, Json};
use ledger_app::customers::Uploader;
use ledger_app::identity::Holder;
use ledger_app::licensing::FoundKey;
use ledger_domain::Refusal;
use ledger_store::Error;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::activations::confirm;
use super::device_tokens::{IssuedDeviceToken, TokenFields, sign_token};
use super::schemas::Activation;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, RateLimitAddress};
use crate::key_lookup::PresentedKey;
use crate::limits::BufferedBody;
use crate::offline_file::{OfflineFile, RequestFile, ReturnFile};
use crate::upload::text_of;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(activate_offline)).routes(routes!(return_offline))
}

/// Activate a machine with no network
///
/// The body is the request file that it wrote, and the answer is the file for it. Until `valid_until`, only its return
/// file or the brand can free the seat. Sending the file again renews the answer. Refuses as an activation does, and
/// with 403 `VERSION_NOT_ALLOWED`, 403 `OFFLINE_NOT_OFFERED` or 409 `REQUEST_RETURNED`.
#[utoipa::path(
    post, path = "/products/offline-activations", tag = "Installed products", security((), ("api_key" = [])),
    request_body = RequestFile, responses((status = OK, body = IssuedDeviceToken))
)]
async fn activate_offline(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Extension(body): Extension<BufferedBody>,
) -> Result<Json<IssuedDeviceToken>> {
    let OfflineFile::Request(file) = read_file(&body)? else {
        return Err(ApiError::invalid("body", "is a return file; send it to /products/offline-returns"));
    };
    answer_request(&app, &holder, address, Uploader::Holder(&holder), file).await.map(Json)
}

pub async fn answer_request(
    app: &App,
    holder: &Holder,
    address: RateLimitAddress,
    uploader: Uploader<'_>,
    file: RequestFile,
) -> Result<IssuedDeviceToken> {
    let instance = Some(&file.hardware_id.instance);
    let key = app.look_up_key(PresentedKey { holder, address, key: &file.license_key, instance }).await?;
    let grant = app.devices.grant_offline(uploader, &key, file.request()).await?;
    let fields = TokenFields {
        product_slug: file.product_slug,
        hardware_id: file.hardware_id.text,
        nonce: Some(file.nonce.to_string()),
        format: file.format,
    };
    sign_token(app, grant, fields).await.map_err(|mut error| {
        error.message += ". The device holds its seat, but has no answer yet: send the same file again";
        error
    })
}

/// Free the seat of a machine with no network
///
/// The body is the return file that it wrote. It works under a key that has since been replaced, and a repeat gets the
/// same answer. 409 `RETURN_OUTDATED` unless it belongs to the seat's latest request. If the product has
/// `confirm_deactivation`, a request without `code` mails one and gets 403 `CONFIRMATION_REQUIRED`.
#[utoipa::path(
    post, path = "/products/offline-returns", tag = "Installed products", security((), ("api_key" = [])),
    request_body = ReturnFile, responses((status = OK, body = Activation))
)]
async fn return_offline(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Extension(body): Extension<BufferedBody>,
) -> Result<Json<Activation>> {
    let OfflineFile::Return(file) = read_file(&body)? else {
        return Err(ApiError::invalid("body", "is a request file; send it to /products/offline-activations"));
    };
    let (key, device) = (key_to_return(&app, &holder, address, &file).await?, file.device());
    let mut confirmed = None;
    if let Some(seat) = app.confirmations.needed_for_return(&holder, &key, &device).await? {
        confirmed = Some(confirm(&app, address, seat, file.code).await?);
    }
    Ok(Json(app.devices.accept_return(Uploader::Holder(&holder), &key, &device, confirmed).await?.into()))
}

/// The key that has the file's text, or else the one that had it.
pub async fn key_to_return(
    app: &App,
    holder: &Holder,
    address: RateLimitAddress,
    file: &ReturnFile,
) -> Result<FoundKey> {
    let (key, instance) = (&file.license_key, Some(&file.hardware_id.instance));
    match app.look_up_key(PresentedKey { holder, address, key, instance }).await {
        Err(Error::Refused(Refusal::LicenseNotFound)) => {
            Ok(app.keys.find_replaced(holder, key).await?.ok_or(Refusal::LicenseNotFound)?)
        }
        found => Ok(found?),
    }
}

fn read_file(BufferedBody(body): &BufferedBody) -> Result<OfflineFile> {
    OfflineFile::parse(&text_of(body)).map_err(|problem| ApiError::invalid("body", problem))
}
