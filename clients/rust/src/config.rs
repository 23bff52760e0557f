use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// Start from [`Config::new`], then set the fields that you need.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The server's root, without `/api/v1`.
    pub url: String,
    /// The brand's slug.
    pub brand: String,
    /// The product's slug.
    pub product: String,
    /// The text of `/.well-known/license-keys.json`, or one or more public keys in PEM.
    pub public_keys: String,
    /// For a product that sets `require_api_key`. Ship only a key whose scope is `product`.
    pub api_key: Option<String>,
    /// A member's login token, used to activate a product that sets `require_member`. Needs `version`.
    pub bearer_token: Option<String>,
    /// The product's version, which the server compares with the license's `allowed_versions`.
    pub version: Option<String>,
    /// Replaces the system's machine id, as in a container. It is hashed in the same way.
    pub machine_id: Option<String>,
    /// Up to 16 named hashes of the device's parts, by which the server knows it under another machine id.
    pub components: BTreeMap<String, String>,
    /// The system that updates are for; by default this one.
    pub platform: Option<String>,
    /// The processor that updates are for; by default this one.
    pub arch: Option<String>,
    /// The ending of the file that updates should be, such as `deb`, where a platform has several.
    pub update_format: Option<String>,
    /// By default, `license-ledger` in the user's folder for application state.
    pub cache_dir: Option<PathBuf>,
    /// The time limit for each request, from connecting to the end of the answer.
    pub timeout: Duration,
    /// Gives the current time. Tests replace it.
    pub clock: Arc<dyn Fn() -> SystemTime + Send + Sync>,
}

impl Config {
    pub fn new(url: &str, brand: &str, product: &str, public_keys: &str) -> Self {
        Self {
            url: url.to_owned(),
            brand: brand.to_owned(),
            product: product.to_owned(),
            public_keys: public_keys.to_owned(),
            api_key: None,
            bearer_token: None,
            version: None,
            machine_id: None,
            components: BTreeMap::new(),
            platform: None,
            arch: None,
            update_format: None,
            cache_dir: None,
            timeout: Duration::from_secs(10),
            clock: Arc::new(SystemTime::now),
        }
    }
}
