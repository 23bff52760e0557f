use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use ledger::jwt::Unchecked;
use ledger::{BUILT_IN_ISSUER, Customer, Identity};
use ledger_domain::Refusal;

use super::As;
use super::caller::origin;
use crate::error::{ApiError, Result};
use crate::{App, Shared};

impl FromRequestParts<App> for As<Customer> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let identity = app.identify(&parts.headers).await;
        let Identity { brand, email } =
            identity.map_err(|error| ApiError::from(error).asking_for_bearer())?;
        app.customer_budget.spend(&(brand.id, email.folded()))?;
        Ok(Self(app.ledger.customer(brand.id, email, origin(parts)?).await?))
    }
}

impl Shared {
    async fn identify(&self, headers: &HeaderMap) -> ledger::Result<Identity> {
        let missing =
            || Refusal::unauthorized("This route needs a token in the header Authorization: Bearer");
        let token = Unchecked::parse(bearer(headers).ok_or_else(missing)?)?;
        if token.issuer == BUILT_IN_ISSUER {
            return self.ledger.check_login(&token).await;
        }
        let provider =
            self.settings.sign_in.provider.as_ref().filter(|provider| provider.issuer() == token.issuer);
        let provider = provider.ok_or_else(|| Refusal::unauthorized("The token is from another issuer"))?;
        Ok(Identity { email: provider.check(&token).await?, brand: self.default_brand().await? })
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
