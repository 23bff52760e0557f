//! The secret key's mode and permissions.

use ledger_store::Error;

use super::{Finding, Verdict};
use crate::stripe::client::Client;
use crate::stripe::{Account, Mode, Secret};

pub(super) const SUBJECT: &str = "Secret key";

/// A list to read, and the name of its permission in Stripe's dashboard.
const READS: [(&str, &str); 8] = [
    ("/events", "Events"),
    ("/subscriptions", "Subscriptions"),
    ("/checkout/sessions", "Checkout Sessions"),
    ("/invoices", "Invoices"),
    ("/refunds", "Charges and Refunds"),
    ("/disputes", "Disputes"),
    ("/customers", "Customers"),
    ("/payment_methods", "Payment Methods"),
];
const WRITES: [(&str, &str); 3] = [
    ("/checkout/sessions", "Checkout Sessions"),
    ("/subscriptions/sub_none", "Subscriptions"),
    ("/billing_portal/sessions", "Customer Portal"),
];

/// A finding if nothing more can be checked.
pub(super) async fn check_accepted(client: &Client, suffix: &str) -> Option<Finding> {
    let failure = client.get("/events", &[("limit", "1")]).await.err()?;
    let message = match failure.status() {
        Some(401) => format!(
            "Stripe does not know it, or it has expired. Set STRIPE_SECRET_KEY{suffix} to a current one"
        ),
        _ if failure.is_refusal() => return None,
        _ => format!("Nothing could be checked. {}", Error::from(failure)),
    };
    Some(Verdict::Problem.on(SUBJECT, message))
}

pub(super) async fn check(client: &Client, account: &Account) -> Vec<Finding> {
    let mode = match account.secret_key.as_ref().and_then(Secret::mode) {
        Some(Mode::Live) => Verdict::Ok.on(SUBJECT, "Stripe accepts it, in live mode"),
        _ => Verdict::Warning.on(SUBJECT, "Stripe accepts it, in test mode. To take real payments, set a live key and its endpoint's secret"),
    };
    if !account.secret_key.as_ref().is_some_and(Secret::is_restricted) {
        return vec![mode, Verdict::Ok.on("Permissions", "It is a standard key, which has all")];
    }
    let mut outcomes = Vec::new();
    for (path, name) in READS {
        outcomes.push((format!("read {name}"), client.get(path, &[("limit", "1")]).await));
    }
    for (path, name) in WRITES {
        outcomes.push((format!("write {name}"), client.probe(path).await));
    }
    let mut findings = vec![mode];
    for (action, failure) in
        outcomes.into_iter().filter_map(|(action, outcome)| Some((action, outcome.err()?)))
    {
        findings.extend(match failure.status() {
            Some(403) => Some(
                Verdict::Problem.on("Permissions", format!("The key may not {action}. Allow that at Stripe")),
            ),
            _ if failure.is_refusal() => None,
            _ => {
                Some(Verdict::Warning.on(
                    "Permissions",
                    format!("Not checked whether it may {action}: {}", Error::from(failure)),
                ))
            }
        });
    }
    if findings.len() == 1 {
        findings.push(Verdict::Ok.on("Permissions", "It is a restricted key, and has those that are needed"));
    }
    findings
}
