//! Reads signed tokens and license files.

use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::Flaw;
use crate::document::{field, parse, time, unix_seconds};
use crate::keys::PinnedKeys;

const SECONDS_A_DAY: u64 = 24 * 60 * 60;

/// What the server signed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct License {
    pub tier: String,
    pub features: Vec<String>,
    /// When the license ends; `None` for a lifetime license.
    pub expires_at: Option<SystemTime>,
    /// When this token or file stops being valid; `None` only for a lifetime license's file.
    pub valid_until: Option<SystemTime>,
    /// Every signed field.
    pub claims: Value,
    /// Why the cached token was used, if it was.
    pub offline: Option<String>,
    /// Why a fresh token was not cached, in which case the product may not run offline.
    pub cache_error: Option<String>,
}

impl License {
    fn new(
        claims: Value,
        expires_at: Option<SystemTime>,
        valid_until: Option<SystemTime>,
    ) -> Result<Self, Flaw> {
        let (tier, features) = (field(&claims, "tier")?, field(&claims, "features")?);
        Ok(Self { tier, features, expires_at, valid_until, claims, offline: None, cache_error: None })
    }

    pub fn has(&self, feature: &str) -> bool {
        self.features.iter().any(|held| held == feature)
    }
}

/// Its times are in Unix seconds.
pub struct Token {
    pub license: License,
    pub issued_at: i64,
    pub valid_until: i64,
}

/// Checks that a pinned key signed a token or file, and that it is for this product and device.
pub struct Verifier {
    pub keys: PinnedKeys,
    pub brand: String,
    pub product: String,
    pub hardware_id: String,
}

impl Verifier {
    /// Checks everything except expiry, which the caller judges.
    pub fn token(&self, mut token: Value, key: &str) -> Result<Token, Flaw> {
        let signature = token.as_object_mut().and_then(|fields| fields.remove("signature"));
        self.verify(&token, &signature.unwrap_or_default(), "device_token")?;
        Flaw::WrongDevice.unless(token["hardware_id"] == self.hardware_id)?;
        Flaw::WrongKey.unless(names_key(&token, key))?;
        let issued_at = time(&token, "issued_at")?.ok_or(Flaw::Malformed)?;
        let valid_until = time(&token, "valid_until")?.ok_or(Flaw::Malformed)?;
        let expires_at = time(&token, "expires_at")?;
        Ok(Token {
            license: License::new(token, expires_at, Some(valid_until))?,
            issued_at: unix_seconds(issued_at),
            valid_until: unix_seconds(valid_until),
        })
    }

    /// Reads only the signed part of a license file. The rest is unsigned, and only for display.
    pub fn file(&self, text: &str, now: SystemTime) -> Result<License, Flaw> {
        let file = parse(text.as_bytes());
        let payload = &file["signature"]["payload"];
        self.verify(payload, &file["signature"]["signature"], "license_file")?;
        Flaw::Inactive.unless(field(payload, "is_active")?)?;
        let grace_days = field::<Option<u32>>(payload, "grace_days")?.unwrap_or(0);
        let grace = Duration::from_secs(u64::from(grace_days) * SECONDS_A_DAY);
        let expires_at = time(payload, "expiry_date")?;
        let valid_until = expires_at.map(|end| end.checked_add(grace).ok_or(Flaw::Malformed)).transpose()?;
        let license = License::new(payload.clone(), expires_at, valid_until)?;
        Flaw::Expired.unless(valid_until.is_none_or(|end| now < end))?;
        Ok(license)
    }

    fn verify(&self, payload: &Value, signature: &Value, kind: &str) -> Result<(), Flaw> {
        self.keys.verify(payload, signature)?;
        Flaw::WrongKind.unless(payload["kind"] == kind)?;
        Flaw::WrongBrand.unless(payload["brand"] == self.brand)?;
        // A file that was downloaded for no product in particular names the base of the license's edition.
        Flaw::WrongProduct
            .unless(payload["product_slug"] == self.product || payload["edition"] == self.product)
    }
}

/// Whether the token is for this key. Like the server, it ignores case and surrounding space.
pub fn names_key(token: &Value, key: &str) -> bool {
    token["license_key"].as_str().is_some_and(|signed| signed.eq_ignore_ascii_case(trim_key(key)))
}

/// Removes the space, visible or not, that pasting leaves around a key.
pub fn trim_key(key: &str) -> &str {
    key.trim_matches(|c: char| {
        c.is_whitespace()
            || matches!(c, '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}')
    })
}
