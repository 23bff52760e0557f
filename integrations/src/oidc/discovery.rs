//! Fetches a provider's documents, above all the one that says where its endpoints are.

use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::http::{self, HttpClient, header};

pub struct Discovery(Value);

impl Discovery {
    pub async fn fetch(http: &HttpClient, issuer: &str) -> Result<Self, String> {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let (document, _) = get::<Value>(http, "the discovery document", &url).await?;
        if document["issuer"] != issuer {
            let own = &document["issuer"];
            return Err(format!(
                "the provider calls itself {own}, which the setting of its issuer must match exactly"
            ));
        }
        Ok(Self(document))
    }

    /// The URL in the field `name`, which must be as secure as the issuer's.
    pub fn url(&self, name: &str) -> Result<Url, String> {
        let allows_http = self.0["issuer"].as_str().is_some_and(|issuer| issuer.starts_with("http://"));
        let url = self.0[name].as_str().and_then(|url| Url::parse(url).ok());
        url.filter(|url| url.scheme() == "https" || allows_http && url.scheme() == "http")
            .ok_or_else(|| format!("the provider's {name} is not an https URL"))
    }
}

pub async fn get<T: DeserializeOwned>(
    http: &HttpClient,
    what: &str,
    url: &str,
) -> Result<(T, header::HeaderMap), String> {
    let response = http::send(http.get(url)).await.map_err(|error| format!("cannot get {what}: {error}"))?;
    if !response.status.is_success() {
        return Err(format!("cannot get {what}: the provider answered {}", response.status));
    }
    let document =
        serde_json::from_slice(&response.body).map_err(|error| format!("cannot read {what}: {error}"))?;
    Ok((document, response.headers))
}
