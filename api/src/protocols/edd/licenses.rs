//! `activate_license`, `check_license` and `deactivate_license`.

use ledger_app::LicenseRow;
use ledger_app::licensing::{ActivationView, FoundKey, LicenseStatus, NewActivation};
use ledger_domain::{Instance, Refusal, Status};
use md5::{Digest, Md5};
use serde_json::{Value, json};

use super::{Arguments, EddContext, format_time};
use crate::error::Result;
use crate::protocols::request::split_refusal;

/// The license that a request is about.
struct TargetLicense {
    key: FoundKey,
    held: LicenseStatus,
    customer_email: Option<String>,
    /// EDD's error code, if the key has no license for the product that was named.
    mismatch: Option<&'static str>,
    is_bundle_key: bool,
}

async fn find_target(context: &EddContext, arguments: &mut Arguments) -> Result<Option<TargetLicense>> {
    let Some((key, status)) = context.look_up(arguments).await? else { return Ok(None) };
    let named = status.select_license_among(|held| context.names_license(arguments, held));
    let (held, mismatch) = match named {
        Ok(held) => (held, None),
        Err(_) => (
            status.select_license()?,
            Some(if arguments.item_id.is_some() { "invalid_item_id" } else { "item_name_mismatch" }),
        ),
    };
    let mut others = status.licenses.iter().filter(|other| other.license.id != held.license.id);
    let is_bundle_key = others.any(|other| {
        let origins = other.license.imported.as_ref().zip(held.license.imported.as_ref());
        origins.is_some_and(|(one, another)| one.is_same_edd_bundle(another))
    });
    Ok(Some(TargetLicense {
        is_bundle_key,
        key,
        held: held.clone(),
        customer_email: status.customer_email.clone(),
        mismatch,
    }))
}

pub(super) async fn activate(context: &EddContext, arguments: &mut Arguments) -> Result<Value> {
    let Some(before) = find_target(context, arguments).await? else {
        return with_common_fields(
            context,
            arguments,
            None,
            json!({"success": false, "license": "invalid", "error": "missing"}),
        )
        .await;
    };
    if let Some(last) = arguments.last_unnamed {
        // An activation takes a further seat, under the site's name if it has one.
        let next = last.saturating_add(1).min(Instance::UNNAMED_AT_EDD_MAX);
        let named = arguments.site_spellings.iter().flatten().next().cloned();
        arguments.site = Some(named.unwrap_or(Instance::unnamed_at_edd(next)));
    }
    let outcome = match (&arguments.site, before.mismatch) {
        _ if before.is_bundle_key && before.held.activated != Some(true) => {
            Err("license_not_activable".to_owned())
        }
        (None, _) => Err("missing_url".to_owned()),
        (Some(_), Some(mismatch)) => {
            let unusable = before.held.license.standing().require_usable(context.app.clock.now()).err();
            Err(unusable.map_or(mismatch.to_owned(), |refusal| error_code(&refusal, &before.held)))
        }
        (Some(site), None) => {
            take_seat(context, &before, site).await?.map_err(|refusal| error_code(&refusal, &before.held))
        }
    };
    let after = find_target(context, arguments).await?.unwrap_or(before);
    let mut fields = match outcome {
        Ok(activation) if activation.is_staging => {
            json!({"success": true, "license": "valid", "is_local": true})
        }
        Ok(_) => json!({"success": true, "license": "valid"}),
        Err(error) => json!({"success": false, "license": "invalid", "error": error}),
    };
    if fields["error"] == "no_activations_left" {
        // Despite its name, EDD's `max_sites` is the number of seats in use.
        fields["max_sites"] = after.held.license.seats_used.into();
    }
    with_common_fields(context, arguments, Some(&after), with_seats(fields, &after)).await
}

async fn take_seat(
    context: &EddContext,
    TargetLicense { key, held, .. }: &TargetLicense,
    site: &Instance,
) -> Result<Result<ActivationView, Refusal>> {
    let site = if held.license.is_from_edd() { site.clone().with_edd_staging_rule() } else { site.clone() };
    let new = NewActivation { product_slug: Some(held.product.slug.clone()), ..NewActivation::of(site) };
    split_refusal(context.app.seats.activate(&context.holder, key, new).await)
}

/// EDD's code for a refusal. A key that is both full and expired is reported as full.
fn error_code(refusal: &Refusal, held: &LicenseStatus) -> String {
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

pub(super) async fn check(context: &EddContext, arguments: &mut Arguments) -> Result<Value> {
    let Some(target) = find_target(context, arguments).await? else {
        return with_common_fields(context, arguments, None, json!({"success": false, "license": "invalid"}))
            .await;
    };
    let LicenseStatus { license, validity, activated, .. } = &target.held;
    let status = target.mismatch.unwrap_or(match activated {
        _ if validity.is_expired => "expired",
        _ if license.status != Status::Valid => "disabled",
        Some(true) => "valid",
        _ if context.app.status.has_activations(license).await? => "site_inactive",
        _ => "inactive",
    });
    with_common_fields(
        context,
        arguments,
        Some(&target),
        with_seats(json!({"success": true, "license": status}), &target),
    )
    .await
}

/// Unlike EDD, it frees the seat of an expired or disabled key too. Like EDD, it does not notice a wrong `item_id`.
pub(super) async fn deactivate(context: &EddContext, arguments: &mut Arguments) -> Result<Value> {
    let target = find_target(context, arguments).await?;
    let can_be_freed = |target: &&TargetLicense| {
        target.held.activated == Some(true) && target.mismatch != Some("item_name_mismatch")
    };
    let mut is_freed = false;
    if let Some(TargetLicense { key, held, .. }) = target.as_ref().filter(can_be_freed) {
        let sites = match arguments.last_unnamed {
            Some(last) => vec![Instance::unnamed_at_edd(last)],
            None => context.active_instances(key, arguments).await?,
        };
        for site in sites {
            let product = Some(held.product.slug.clone());
            let freed = context.app.seats.deactivate_instance(&context.holder, key, &site, product, None);
            is_freed |= split_refusal(freed.await)?.is_ok();
        }
    }
    let mut fields = json!({"success": is_freed, "license": if is_freed { "deactivated" } else { "failed" }});
    if let Some(expiry) = target.as_ref().and_then(|target| target.held.license.expires_at) {
        // Only this action gives `expires` as a Unix time.
        fields["expires"] = (expiry.micros() / 1_000_000).into();
    }
    with_common_fields(context, arguments, target.as_ref(), fields).await
}

fn with_seats(mut fields: Value, target: &TargetLicense) -> Value {
    let (limit, used) = (target.held.license.terms.seat_limit, target.held.license.seats_used);
    fields["license_limit"] = limit.unwrap_or(0).into();
    fields["site_count"] = used.into();
    fields["activations_left"] =
        limit.map_or(json!("unlimited"), |limit| json!(i64::from(limit) - i64::from(used)));
    fields
}

/// Adds the fields that every answer has, and those that every answer about a known key has.
async fn with_common_fields(
    context: &EddContext,
    arguments: &Arguments,
    target: Option<&TargetLicense>,
    mut fields: Value,
) -> Result<Value> {
    let title =
        arguments.item_id.and_then(|id| context.brand.product_with_edd_id(id)).map(|product| &product.name);
    fields["item_id"] = arguments.item_id.map_or(json!(false), Value::from);
    fields["item_name"] = arguments.item_name.as_ref().or(title).cloned().unwrap_or_default().into();
    fields["checksum"] = hex::encode(Md5::digest(String::from_iter(
        context.request.parameters.0.values().map(String::as_str),
    )))
    .into();
    let Some(TargetLicense { held: LicenseStatus { license, .. }, customer_email, .. }) = target else {
        return Ok(fields);
    };

    if fields["expires"].is_null() {
        fields["expires"] = license.expires_at.map_or("lifetime".to_owned(), format_time).into();
    }
    fields["payment_id"] = license.imported.as_ref().and_then(|from| from.order_id).unwrap_or(0).into();
    fields["customer_name"] = context.app.status.customer_name(license).await?.unwrap_or_default().into();
    fields["customer_email"] = customer_email.clone().unwrap_or_default().into();
    fields["price_id"] = price_id(context, license).map_or(json!(false), |id| json!(id.to_string()));
    Ok(fields)
}

/// The price that the license was bought at, until it moves to an edition that has a price id.
fn price_id(context: &EddContext, license: &LicenseRow) -> Option<u64> {
    let imported = license.imported.as_ref().and_then(|from| from.variant_id);
    let of_edition =
        context.brand.products.get(&license.product_id).and_then(|own| own.external_ids.edd_price_id);
    if license.former_product_ids.is_empty() { imported.or(of_edition) } else { of_edition.or(imported) }
}
