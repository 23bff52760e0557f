//! Checks a brand's Stripe account against its settings and catalog, and says what to change.

mod endpoint;
mod key;
mod prices;

use ledger_store::{Error, Result};
use serde::Serialize;

use super::Billing;
use super::billing::unapplied_prices;
use super::client::{Client, StripeError};

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// What was checked, such as `Endpoint` or a price's id.
    pub subject: String,
    pub verdict: Verdict,
    pub message: String,
}

impl Finding {
    pub fn is_problem(&self) -> bool {
        self.verdict == Verdict::Problem
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// It works, but not as well as it could, or it could not be checked.
    Warning,
    /// A sale can fail, or go unlicensed.
    Problem,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Problem => "problem",
        }
    }

    fn on(self, subject: &str, message: impl Into<String>) -> Finding {
        Finding { subject: subject.to_owned(), verdict: self, message: message.into() }
    }
}

impl Billing {
    /// It changes nothing at Stripe. `public_url` is where Stripe can reach this server, if that is known.
    pub async fn check(&self, brand_slug: &str, public_url: Option<&str>) -> Result<Vec<Finding>> {
        let (brand, suffix) =
            (self.brand_with_prices(brand_slug).await?, self.settings_suffix(brand_slug).await?);
        let account = self.account(brand_slug).await?;
        let mut findings = vec![match account.as_ref().filter(|account| !account.webhook_secrets.is_empty()) {
            Some(_) => Verdict::Ok.on("Signing secret", "It is set. Stripe does not show it, so only an event proves it right"),
            None => Verdict::Problem.on(
                "Signing secret",
                format!("No event is accepted. Set STRIPE_WEBHOOK_SECRET{suffix} to the endpoint's signing secret"),
            ),
        }];
        let client = account.as_ref().and_then(|account| Client::new(&self.http, account));
        let Some((account, client)) = account.zip(client) else {
            let message = format!(
                "There is none, so nothing at Stripe was checked, and there are no checkouts and no reconciliation. Set \
                 STRIPE_SECRET_KEY{suffix}"
            );
            findings.push(Verdict::Problem.on(key::SUBJECT, message));
            return Ok(findings);
        };
        if let Some(refusal) = key::check_accepted(&client, &suffix).await {
            findings.push(refusal);
            return Ok(findings);
        }
        findings.extend(key::check(&client, &account).await);
        findings.extend(endpoint::check(&client, brand_slug, suffix.is_empty(), public_url).await);
        findings.extend(
            unapplied_prices(&account, &brand)
                .into_iter()
                .map(|problem| Verdict::Problem.on("Settings", problem)),
        );
        findings.extend(prices::check(&client, &brand).await);
        Ok(findings)
    }
}

fn unchecked(subject: &str, permission: &str, failure: StripeError) -> Finding {
    let message = match failure.status() {
        Some(403) => format!("Not checked: the key may not read {permission}. Allow that, and check again"),
        _ => format!("Not checked: {}", Error::from(failure)),
    };
    Verdict::Warning.on(subject, message)
}
