//! Each price that is on sale, against the price that Stripe would charge.

use futures::{StreamExt, stream};
use ledger_domain::brand::{Brand, Listing, Price};
use ledger_domain::money;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::{Finding, Verdict, unchecked};
use crate::stripe::client::Client;

const PRICES_CHECKED_MAX: usize = 200;
const READS_AT_ONCE: usize = 4;

pub(super) async fn check(client: &Client, brand: &Brand) -> Vec<Finding> {
    let listings = brand.for_sale().into_iter().flat_map(|plan| plan.listings);
    let mut listings = Vec::from_iter(
        listings.filter_map(|listing| Some((listing.price.stripe_price_id.clone()?, listing))),
    );
    let mut findings = Vec::new();
    if listings.is_empty() {
        findings.push(
            Verdict::Warning.on("Prices", "No product or bundle has a Stripe price, so nothing is for sale"),
        );
    } else if listings.len() > PRICES_CHECKED_MAX {
        findings.push(
            Verdict::Warning
                .on("Prices", format!("Only {PRICES_CHECKED_MAX} of {} were checked", listings.len())),
        );
        listings.truncate(PRICES_CHECKED_MAX);
    }
    let checks = stream::iter(listings).map(|(id, listing)| check_price(client, id, listing));
    findings.extend(checks.buffered(READS_AT_ONCE).collect::<Vec<_>>().await);
    if brand.billing.automatic_tax {
        findings.push(check_tax(client).await);
    }
    findings
}

async fn check_price(client: &Client, id: String, Listing { slug, price, .. }: Listing) -> Finding {
    const IN_SEGMENT: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');
    let at_stripe = match client.get(&format!("/prices/{}", utf8_percent_encode(&id, IN_SEGMENT)), &[]).await
    {
        Ok(at_stripe) => at_stripe,
        Err(failure) if failure.status() == Some(404) => {
            let message =
                format!("Stripe has no such price in this mode. Correct the Stripe price of {slug}");
            return Verdict::Problem.on(&id, message);
        }
        Err(failure) => return unchecked(&id, "Prices", failure),
    };
    match differences(&price, &at_stripe).as_slice() {
        _ if at_stripe["active"] == false => Verdict::Problem.on(
            &id,
            format!(
                "It is archived at Stripe, so {slug} cannot be bought. Unarchive it, or give {slug} another"
            ),
        ),
        [] if at_stripe["unit_amount"].is_null() => Verdict::Warning
            .on(&id, format!("It has no fixed amount at Stripe, so that of {slug} was not compared")),
        [] => Verdict::Ok.on(&id, format!("It matches the price of {slug}")),
        differences => Verdict::Problem.on(
            &id,
            format!(
                "{}. Correct the price of {slug}, or give it another Stripe price",
                differences.join(". ")
            ),
        ),
    }
}

fn differences(price: &Price, at_stripe: &Value) -> Vec<String> {
    let currency = at_stripe["currency"].as_str().unwrap_or_default();
    let amount = at_stripe["unit_amount"].as_i64().map(|amount| money::in_main_unit(amount, currency));
    let recurring = &at_stripe["recurring"];
    let interval = match (recurring["interval"].as_str(), recurring["interval_count"].as_u64().unwrap_or(1)) {
        (None, _) => "once".to_owned(),
        (Some(unit), 1) => unit.to_owned(),
        (Some(unit), count) => format!("{count} {unit}s"),
    };
    let own_amount = price.amount.parse::<f64>().unwrap_or_default();
    let compared = [
        ("amount", amount.unwrap_or(own_amount).to_string(), own_amount.to_string()),
        ("currency", currency.to_owned(), price.currency.clone()),
        ("interval", interval, json!(price.interval).as_str().unwrap_or_default().to_owned()),
    ];
    let different = compared.into_iter().filter(|(_, theirs, ours)| theirs != ours);
    different
        .map(|(what, theirs, ours)| format!("Its {what} is {theirs} at Stripe, and {ours} in the catalog"))
        .collect()
}

async fn check_tax(client: &Client) -> Finding {
    const SUBJECT: &str = "Stripe Tax";
    match client.get("/tax/settings", &[]).await {
        Ok(settings) if settings["status"] == "active" => Verdict::Ok.on(SUBJECT, "It is set up"),
        Ok(_) => Verdict::Problem.on(
            SUBJECT,
            "It is not set up, so checkouts fail. Finish its settings at Stripe, or turn automatic tax off",
        ),
        Err(failure) => unchecked(SUBJECT, "Tax Settings", failure),
    }
}
