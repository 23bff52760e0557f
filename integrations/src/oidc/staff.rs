//! Signing staff in at their brand's provider, by OpenID Connect's authorization code flow with PKCE.
//!
//! Only the operator names providers. Whoever controls one can claim any address, so a brand's admin must not.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_app::identity::{StaffLogin, UnverifiedToken, new_browser_secret};
use ledger_domain::{Digest, Refusal};
use ledger_store::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::{Url, form_urlencoded};

use super::discovery::Discovery;
use super::{Claims, IdentityProvider, Issuer};
use crate::http::{self, HttpClient, header};
use crate::setting::{BadSetting, to_variable_name};

const PREFIX: &str = "LEDGER_STAFF_OIDC_";
const NAMES: [&str; 3] = ["ISSUER", "CLIENT_ID", "CLIENT_SECRET"];

/// By the suffix `__<BRAND>` of their variables, which is empty for the default brand.
#[derive(Default)]
pub struct StaffProviders(BTreeMap<String, StaffProvider>);

pub struct StaffProvider {
    http: HttpClient,
    tokens: IdentityProvider,
    client_id: String,
    client_secret: Option<String>,
}

/// The secrets of one sign-in, which stay on the server until the browser is back.
#[derive(Serialize, Deserialize)]
pub struct Challenge {
    pub state: String,
    nonce: String,
    verifier: String,
}

impl StaffProviders {
    /// Fetches nothing yet.
    pub fn from_env(http: &HttpClient) -> Result<Self, BadSetting> {
        let mut settings = BTreeMap::<String, [Option<String>; 3]>::new();
        for (variable, value) in std::env::vars_os() {
            let (variable, value) =
                (variable.to_string_lossy().into_owned(), value.to_string_lossy().trim().to_owned());
            let Some(name) = variable.strip_prefix(PREFIX).filter(|_| !value.is_empty()) else { continue };
            let (name, brand) = name.split_once("__").unwrap_or((name, ""));
            let (place, brand) = (NAMES.iter().position(|known| *known == name), to_variable_name(brand));
            let problem = "is no setting; the names end in ISSUER, CLIENT_ID and CLIENT_SECRET";
            settings.entry(brand).or_default()[place.ok_or(BadSetting { variable, problem })?] = Some(value);
        }
        let mut providers = BTreeMap::new();
        for (brand, [issuer, client_id, client_secret]) in settings {
            let bad = |name, problem| BadSetting {
                variable: format!("{PREFIX}{name}__{brand}").trim_end_matches('_').to_owned(),
                problem,
            };
            let issuer = issuer.as_deref().map(Issuer::new);
            let is_web_url = |issuer: &Issuer| {
                Url::parse(issuer.as_str()).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
            };
            let issuer = issuer
                .filter(is_web_url)
                .ok_or_else(|| bad("ISSUER", "must be a URL that starts with https://"))?;
            let client_id = client_id.ok_or_else(|| bad("CLIENT_ID", "must be set with the issuer"))?;
            let tokens = IdentityProvider::new(http.clone(), issuer, vec![client_id.clone()], None);
            providers.insert(brand, StaffProvider { http: http.clone(), tokens, client_id, client_secret });
        }
        Ok(Self(providers))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn for_brand(&self, slug: &str, is_default: bool) -> Option<&StaffProvider> {
        self.0.get(&to_variable_name(slug)).or_else(|| self.0.get("").filter(|_| is_default))
    }
}

impl StaffProvider {
    pub fn issuer(&self) -> &str {
        self.tokens.issuer.as_str()
    }

    /// Where to send the browser, which the provider then sends to `callback`.
    pub async fn begin(&self, callback: &str) -> Result<(Url, Challenge)> {
        let [state, nonce, verifier] = std::array::from_fn(|_| new_browser_secret());
        let mut url = self.endpoint("authorization_endpoint").await?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("scope", "openid email"),
            ("client_id", &self.client_id),
            ("redirect_uri", callback),
            ("state", &state),
            ("nonce", &nonce),
            ("code_challenge", &BASE64_URL_SAFE_NO_PAD.encode(Digest::sha256(&[verifier.as_bytes()]).0)),
            ("code_challenge_method", "S256"),
        ]);
        Ok((url, Challenge { state, nonce, verifier }))
    }

    /// Exchanges the code that the browser has brought for the address that the provider vouches for.
    pub async fn finish(&self, callback: &str, code: &str, challenge: &Challenge) -> Result<StaffLogin> {
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", callback),
            ("code_verifier", &challenge.verifier),
        ];
        let own_id = self.client_secret.is_none().then_some(("client_id", self.client_id.as_str()));
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields)
            .extend_pairs(own_id)
            .finish();
        let mut request = self.http.post(self.endpoint("token_endpoint").await?).body(body);
        if let Some(secret) = &self.client_secret {
            // OAuth encodes both as in a form, before HTTP encodes them again.
            let encoded = |text: &str| String::from_iter(form_urlencoded::byte_serialize(text.as_bytes()));
            request = request.basic_auth(encoded(&self.client_id), Some(encoded(secret)));
        }
        let request = request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        let response = http::send(request).await.map_err(|error| failed(&error.to_string()))?;
        let answer: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        let refused =
            || failed(&format!("it answered {} with the error {}", response.status, answer["error"]));
        let token = UnverifiedToken::parse(answer["id_token"].as_str().ok_or_else(refused)?)?;
        let mut claims = self.tokens.claims(&token).await?;
        if claims.nonce.as_ref() != Some(&challenge.nonce) {
            return Err(Refusal::unauthorized("The token is for another sign-in").into());
        }
        // In this flow, the standard lets a provider keep the address out of the token.
        if claims.email_verified.is_null() && !self.tokens.issuer.is_entra() {
            claims = self.user_info(answer["access_token"].as_str().unwrap_or_default(), &claims).await?;
        }
        Ok(StaffLogin { email: self.tokens.verified_email(claims)?, issuer: Some(self.issuer().to_owned()) })
    }

    async fn user_info(&self, access_token: &str, of_token: &Claims) -> Result<Claims> {
        let request = self.http.get(self.endpoint("userinfo_endpoint").await?).bearer_auth(access_token);
        let response = http::send(request).await.map_err(|error| failed(&error.to_string()))?;
        let claims = serde_json::from_slice::<Claims>(&response.body).ok();
        claims.filter(|claims| claims.sub.is_string() && claims.sub == of_token.sub).ok_or_else(|| {
            failed(&format!(
                "its user info, with the status {}, is not about the token's subject",
                response.status
            ))
        })
    }

    async fn endpoint(&self, name: &str) -> Result<Url> {
        let discovery = Discovery::fetch(&self.http, self.issuer()).await;
        discovery.and_then(|discovery| discovery.url(name)).map_err(|cause| failed(&cause))
    }
}

fn failed(cause: &str) -> Error {
    let message =
        format!("The identity provider could not sign you in; the server's log has the cause: {cause}");
    Error::UpstreamFailed { code: "PROVIDER_FAILED", message }
}
