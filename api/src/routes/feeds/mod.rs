//! Releases in the formats of the usual updaters. Each feed takes the license key in `Authorization`.

mod composer;
mod electron;
mod sparkle;
mod tauri;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use headers::authorization::Basic;
use headers::{Authorization, HeaderMapExt};
use ledger_app::identity::Holder;
use ledger_app::licensing::FoundKey;
use ledger_domain::release::Arch;
use ledger_domain::{Instance, KeyText, Refusal};
use utoipa_axum::router::OpenApiRouter;

use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, RateLimitAddress};
use crate::key_lookup::PresentedKey;
use crate::updates::Licensee;

const INSTANCE_HEADER: &str = "X-Instance-Identifier";

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .merge(electron::routes())
        .merge(tauri::routes())
        .merge(sparkle::routes())
        .merge(composer::routes())
}

/// An updater, with what it has sent to prove its license.
struct FeedCaller {
    app: App,
    holder: Holder,
    address: RateLimitAddress,
    /// A bearer token, or the password of basic authentication.
    credential: String,
    instance: Option<Instance>,
}

impl FromRequestParts<App> for FeedCaller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let text = |name| {
            parts.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let bearer = text("authorization").and_then(|value| {
            let (scheme, token) = value.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| token.to_owned())
        });
        let password = || Some(parts.headers.typed_get::<Authorization<Basic>>()?.password().to_owned());
        let Some(credential) = bearer.or_else(password).filter(|credential| !credential.trim().is_empty())
        else {
            let message =
                "This feed needs a license key, as a bearer token or as the password of basic authentication";
            return Err(ApiError::from(Refusal::unauthorized(message)).with_bearer_challenge());
        };
        let instance = text(INSTANCE_HEADER)
            .as_deref()
            .map(Instance::parse)
            .transpose()
            .map_err(Refusal::invalid(INSTANCE_HEADER))?;
        let As(holder) = As::<Holder>::from_request_parts(parts, app).await?;
        let address = RateLimitAddress::from_request_parts(parts, app).await?;
        Ok(Self { app: app.clone(), holder, address, credential, instance })
    }
}

impl FeedCaller {
    async fn look_up(&self, key: &str) -> Result<FoundKey> {
        let key = KeyText::parse(key).map_err(Refusal::invalid("Authorization"))?;
        let presented = PresentedKey {
            holder: &self.holder,
            address: self.address,
            key: &key,
            instance: self.instance.as_ref(),
        };
        // Not 404, which updaters take for a feed that does not exist.
        self.app
            .look_up_current_key(presented)
            .await
            .map_err(|error| with_status(error, StatusCode::UNAUTHORIZED))
    }

    /// The license of an installed app, which must hold one of its seats.
    async fn licensee_with_seat(&self, product_slug: &str) -> Result<Licensee> {
        if self.instance.is_none() {
            return Err(ApiError::invalid(
                INSTANCE_HEADER,
                "must be the identifier that this app was activated with",
            ));
        }
        let key = self.look_up(&self.credential).await?;
        let in_use = async {
            let licensee =
                self.app.licensee(&self.holder, key, Some(product_slug), self.instance.as_ref()).await?;
            licensee.held.require_in_use(self.app.clock.now())?;
            Ok::<_, ledger_store::Error>(licensee)
        };
        in_use.await.map_err(forbidden)
    }
}

fn forbidden(error: impl Into<ledger_store::Error>) -> ApiError {
    with_status(error.into(), StatusCode::FORBIDDEN)
}

/// Gives a refusal this status. A failure keeps its own.
fn with_status(error: ledger_store::Error, status: StatusCode) -> ApiError {
    match error {
        ledger_store::Error::Refused(refusal) => {
            ApiError::new(status, refusal.code(), refusal.to_string()).with_bearer_challenge()
        }
        failure => failure.into(),
    }
}

fn optional_arch(name: Option<&str>) -> Result<Option<Arch>, Refusal> {
    name.map(Arch::parse).transpose().map_err(Refusal::invalid("arch"))
}
