//! An OpenID Connect provider on loopback, whose tokens are shaped like Google Identity Platform's.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::UNIX_EPOCH;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use ring::rand::SystemRandom;
use ring::rsa::PublicKeyComponents;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA256, RsaKeyPair,
};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::ledger::Ledger;
use super::program::clean_command;

const AUDIENCE: &str = "acme-project";

/// Signs without a JWT library, so that the server's library is not tested against itself.
pub struct ProviderKey {
    pub id: &'static str,
    /// `None` for the one RSA key.
    curve: Option<EcdsaKeyPair>,
}

static RSA: LazyLock<RsaKeyPair> = LazyLock::new(|| {
    let script = "openssl genrsa 2048 | openssl pkcs8 -topk8 -nocrypt -outform DER";
    RsaKeyPair::from_pkcs8(&clean_command("sh").args(["-c", script]).output().unwrap().stdout).unwrap()
});

impl ProviderKey {
    pub fn rsa(id: &'static str) -> ProviderKey {
        ProviderKey { id, curve: None }
    }

    pub fn ec(id: &'static str) -> ProviderKey {
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).unwrap();
        ProviderKey {
            id,
            curve: Some(EcdsaKeyPair::from_pkcs8(&ES256, pkcs8.as_ref(), &SystemRandom::new()).unwrap()),
        }
    }

    pub fn public_bytes(&self) -> &[u8] {
        self.curve.as_ref().map_or_else(|| RSA.public().as_ref(), |pair| pair.public_key().as_ref())
    }

    pub fn sign(&self, claims: &Value) -> String {
        let algorithm = if self.curve.is_some() { "ES256" } else { "RS256" };
        jwt(json!({"alg": algorithm, "kid": self.id, "typ": "JWT"}), claims, |message| match &self.curve {
            Some(pair) => pair.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec(),
            None => {
                let mut signature = vec![0; RSA.public().modulus_len()];
                RSA.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature).unwrap();
                signature
            }
        })
    }

    fn jwk(&self) -> Value {
        if self.curve.is_some() {
            let (x, y) = self.public_bytes()[1..].split_at(32);
            return json!({"kty": "EC", "crv": "P-256", "kid": self.id, "x": BASE64.encode(x), "y": BASE64.encode(y)});
        }
        let PublicKeyComponents::<Vec<u8>> { n, e } = RSA.public().into();
        json!({"kty": "RSA", "alg": "RS256", "use": "sig", "kid": self.id, "n": BASE64.encode(n), "e": BASE64.encode(e)})
    }
}

pub fn jwt(header: Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let message = format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
    format!("{message}.{}", BASE64.encode(sign(message.as_bytes())))
}

pub fn claims_of(token: &str) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

pub fn seconds_from_now(seconds: i64) -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed() + seconds
}

pub struct IdentityProvider {
    pub issuer: String,
    pub jwks_url: String,
    state: Arc<Mutex<ProviderState>>,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
pub struct ProviderState {
    pub is_down: bool,
    pub max_age: u32,
    pub key_fetches: usize,
    keys: Vec<Value>,
}

impl IdentityProvider {
    pub async fn start(keys: &[&ProviderKey]) -> IdentityProvider {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let (issuer, jwks_url) = (format!("{origin}/{AUDIENCE}"), format!("{origin}/keys"));
        let state = Arc::new(Mutex::new(ProviderState { max_age: 20_000, ..Default::default() }));
        let (discovery, shared) = (json!({"issuer": issuer, "jwks_uri": jwks_url}), state.clone());
        let key_set = async move || {
            let mut state = shared.lock().unwrap();
            state.key_fetches += 1;
            let caching = [("cache-control", format!("public, max-age={}, must-revalidate", state.max_age))];
            let status = if state.is_down { StatusCode::BAD_GATEWAY } else { StatusCode::OK };
            (status, caching, Json(json!({"keys": state.keys})))
        };
        let routes = Router::new()
            .route(&format!("/{AUDIENCE}/.well-known/openid-configuration"), get(async || Json(discovery)))
            .route("/keys", get(key_set));
        let mut tasks = JoinSet::new();
        tasks.spawn(async { axum::serve(listener, routes).await.unwrap() });
        let provider = IdentityProvider { issuer, jwks_url, state, _tasks: tasks };
        provider.publish(keys);
        provider
    }

    /// Replaces the key set. It also gets an Ed25519 key, which the ledger must ignore.
    pub fn publish(&self, keys: &[&ProviderKey]) {
        let other = json!({"kty": "OKP", "crv": "Ed25519", "kid": "other", "x": "AA"});
        self.state().keys = keys.iter().map(|key| key.jwk()).chain([other]).collect();
    }

    pub fn state(&self) -> MutexGuard<'_, ProviderState> {
        self.state.lock().unwrap()
    }

    pub fn trusted_by(&self, ledger: &Ledger) -> Ledger {
        ledger.with("LEDGER_OIDC_ISSUER", &self.issuer).with("LEDGER_OIDC_AUDIENCE", AUDIENCE)
    }

    pub fn claims(&self, email: &str) -> Value {
        json!({
            "iss": self.issuer, "aud": AUDIENCE, "sub": "u1", "user_id": "u1",
            "auth_time": seconds_from_now(0), "iat": seconds_from_now(0), "exp": seconds_from_now(3600),
            "email": email, "email_verified": true,
            "firebase": {"identities": {"email": [email]}, "sign_in_provider": "password"},
        })
    }
}
