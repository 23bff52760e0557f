//! `activate_license`, `check_license` and `deactivate_license`.

use ledger::{FoundKey, KeyStatus, LicenseStatus, NewActivation};
use ledger_domain::license_key::select_license;
use ledger_domain::{Refusal, Status};
use md5::{Digest, Md5};
use serde_json::{Value, json};

use super::{Asked, Store, wall_clock};
use crate::error::Result;
use crate::protocols::parameters::verdict;

/// The license that a request is about.
struct Subject {
    key: FoundKey,
    held: LicenseStatus,
    customer_email: Option<String>,
    /// EDD's word, if the key has no license for the product that was named.
    mismatch: Option<&'static str>,
}

async fn subject(store: &Store, asked: &Asked) -> Result<Option<Subject>> {
    let Some((key, status)) = store.open(asked).await? else { return Ok(None) };
    let KeyStatus { licenses, .. } = &status;
    let named = licenses
        .iter()
        .filter(|held| store.brand.product_by_id(held.product.id).is_ok_and(|product| asked.names(product)));
    let (held, mismatch) =
        match select_license(named, |held| held.validity.is_valid, |held| held.activated == Some(true)) {
            Ok(held) => (held, None),
            Err(_) => (
                status.meant()?,
                Some(if asked.item_id.is_some() { "invalid_item_id" } else { "item_name_mismatch" }),
            ),
        };
    Ok(Some(Subject { key, held: held.clone(), customer_email: status.customer_email.clone(), mismatch }))
}

pub(super) async fn activate(store: &Store, asked: &Asked) -> Result<Value> {
    let Some(before) = subject(store, asked).await? else {
        return answer(
            store,
            asked,
            None,
            json!({"success": false, "license": "invalid", "error": "missing"}),
        )
        .await;
    };
    let outcome = match (&asked.site, before.mismatch) {
        (None, _) => Err("missing_url".to_owned()),
        (Some(_), Some(mismatch)) => {
            let unusable = before.held.license.standing().require_usable(store.app.ledger.now()).err();
            Err(unusable.map_or(mismatch.to_owned(), |refusal| error_word(&refusal, &before.held)))
        }
        (Some(site), None) => {
            let new = NewActivation {
                product_slug: Some(before.held.product.slug.clone()),
                ..NewActivation::of(site.clone())
            };
            verdict(store.app.ledger.activate(&store.holder, &before.key, new).await)?
                .map_err(|refusal| error_word(&refusal, &before.held))
        }
    };
    let after = subject(store, asked).await?.unwrap_or(before);
    let mut fields = match outcome {
        Ok(activation) if activation.is_staging => {
            json!({"success": true, "license": "valid", "is_local": true})
        }
        Ok(_) => json!({"success": true, "license": "valid"}),
        Err(error) => json!({"success": false, "license": "invalid", "error": error}),
    };
    if fields["error"] == "no_activations_left" {
        // Despite its name.
        fields["max_sites"] = after.held.license.seats_used.into();
    }
    answer(store, asked, Some(&after), with_seats(fields, &after)).await
}

/// EDD says that a key is full before it says that it is expired.
fn error_word(refusal: &Refusal, held: &LicenseStatus) -> String {
    let is_full = held.activated != Some(true)
        && held.license.terms.seat_limit.is_some_and(|limit| held.license.seats_used >= limit);
    match refusal {
        Refusal::LicenseNotFound => "missing",
        Refusal::LicenseCancelled | Refusal::LicenseSuspended => "disabled",
        Refusal::SeatLimitReached { .. } => "no_activations_left",
        Refusal::LicenseExpired { .. } if is_full => "no_activations_left",
        Refusal::LicenseExpired { .. } => "expired",
        other => return other.code().to_ascii_lowercase(),
    }
    .to_owned()
}

pub(super) async fn check(store: &Store, asked: &Asked) -> Result<Value> {
    let Some(subject) = subject(store, asked).await? else {
        return answer(store, asked, None, json!({"success": false, "license": "invalid"})).await;
    };
    let LicenseStatus { license, validity, activated, .. } = &subject.held;
    let word = subject.mismatch.unwrap_or(match activated {
        _ if validity.is_expired => "expired",
        _ if license.status != Status::Valid => "disabled",
        Some(true) => "valid",
        _ if license.seats_used == 0 => "inactive",
        _ => "site_inactive",
    });
    answer(store, asked, Some(&subject), with_seats(json!({"success": true, "license": word}), &subject))
        .await
}

/// Unlike EDD, it frees the seat of an expired or disabled key too. Like EDD, it does not notice a wrong `item_id`.
pub(super) async fn deactivate(store: &Store, asked: &Asked) -> Result<Value> {
    let subject = subject(store, asked).await?;
    let is_leavable = |subject: &&Subject| {
        subject.held.activated == Some(true) && subject.mismatch != Some("item_name_mismatch")
    };
    let is_freed = match subject.as_ref().filter(is_leavable).zip(asked.site.as_ref()) {
        Some((Subject { key, held, .. }, site)) => {
            let freed = store.app.ledger.deactivate_instance(
                &store.holder,
                key,
                site,
                Some(held.product.slug.clone()),
                None,
            );
            verdict(freed.await)?.is_ok()
        }
        None => false,
    };
    let mut fields = json!({"success": is_freed, "license": if is_freed { "deactivated" } else { "failed" }});
    if let Some(expiry) = subject.as_ref().and_then(|subject| subject.held.license.expires_at) {
        // Here alone it is a number.
        fields["expires"] = (expiry.micros() / 1_000_000).into();
    }
    answer(store, asked, subject.as_ref(), fields).await
}

fn with_seats(mut fields: Value, subject: &Subject) -> Value {
    let (limit, used) = (subject.held.license.terms.seat_limit, subject.held.license.seats_used);
    fields["license_limit"] = limit.unwrap_or(0).into();
    fields["site_count"] = used.into();
    fields["activations_left"] =
        limit.map_or(json!("unlimited"), |limit| json!(i64::from(limit) - i64::from(used)));
    fields
}

/// Adds the fields that every answer has, and those that every answer about a known key has.
async fn answer(store: &Store, asked: &Asked, subject: Option<&Subject>, mut fields: Value) -> Result<Value> {
    let title = asked.item_id.and_then(|id| store.brand.product_with_edd_id(id)).map(|product| &product.name);
    fields["item_id"] = asked.item_id.map_or(json!(false), Value::from);
    fields["item_name"] = asked.item_name.as_ref().or(title).cloned().unwrap_or_default().into();
    fields["checksum"] =
        hex::encode(Md5::digest(String::from_iter(store.call.parameters.0.values().map(String::as_str))))
            .into();
    let Some(Subject { held: LicenseStatus { license, .. }, customer_email, .. }) = subject else {
        return Ok(fields);
    };

    let provenance = license.imported.as_deref().cloned().unwrap_or_default();
    if fields["expires"].is_null() {
        fields["expires"] = license.expires_at.map_or("lifetime".to_owned(), wall_clock).into();
    }
    fields["payment_id"] = provenance.order_id.unwrap_or(0).into();
    fields["customer_name"] =
        store.app.ledger.imported_customer_name(license).await?.unwrap_or_default().into();
    fields["customer_email"] = customer_email.clone().unwrap_or_default().into();
    fields["price_id"] = provenance.variant_id.map_or(json!(false), |id| json!(id.to_string()));
    Ok(fields)
}
