//! The `Stripe-Signature` header: `t=<seconds>,v1=<hex>[,v1=<hex>]`.

use ledger_domain::Timestamp;
use ring::hmac;

use super::Secret;

const TOLERANCE_SECONDS: u64 = 300;
/// Stripe sends one signature for each active secret. Checking one hashes the whole body, hence the limit.
const SIGNATURES_MAX: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSignature {
    #[error("No STRIPE_WEBHOOK_SECRET is set for this brand, so no event is accepted")]
    NoSecret,
    #[error("The Stripe-Signature header is missing, or lacks t or v1")]
    Malformed,
    #[error("The signature matches no STRIPE_WEBHOOK_SECRET of this brand")]
    Mismatch,
    #[error("The signature's time is more than five minutes from this server's")]
    Stale,
}

pub fn verify(header: &str, body: &[u8], secrets: &[Secret], now: Timestamp) -> Result<(), BadSignature> {
    if secrets.is_empty() {
        return Err(BadSignature::NoSecret);
    }
    let values =
        |name: &'static str| header.split(',').filter_map(move |part| part.trim().strip_prefix(name));
    let time =
        values("t=").next().filter(|_| values("v1=").next().is_some()).ok_or(BadSignature::Malformed)?;
    let seconds: i64 = time.parse().map_err(|_| BadSignature::Malformed)?;

    let signatures =
        Vec::from_iter(values("v1=").filter_map(|text| hex::decode(text).ok()).take(SIGNATURES_MAX));
    let signed = [time.as_bytes(), b".", body].concat();
    let has_signed = |secret: &Secret| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
        signatures.iter().any(|signature| hmac::verify(&key, &signed, signature).is_ok())
    };
    if !secrets.iter().any(has_signed) {
        return Err(BadSignature::Mismatch);
    }
    if seconds.abs_diff(now.micros() / 1_000_000) > TOLERANCE_SECONDS {
        return Err(BadSignature::Stale);
    }
    Ok(())
}
