use std::process::ExitCode;

use anyhow::Result;
use ledger_integrations::stripe::{Accounts, Billing, Finding, SyncCounts, no_secret_key};
use serde::Serialize;
use serde_json::json;

use crate::cli::{StripeBrands, StripeCommand};
use crate::output::{print, usage_error};
use crate::settings::Settings;
use crate::storage::with_ledger;

#[derive(Serialize)]
struct BrandSynced {
    brand: String,
    #[serde(flatten)]
    counts: SyncCounts,
}

pub async fn run(command: StripeCommand, settings: &Settings) -> Result<ExitCode> {
    let (StripeCommand::Sync(brands) | StripeCommand::Check { brands, .. }) = &command;
    let (StripeBrands { brand, default_brand }, accounts) = (brands, accounts()?);
    with_ledger(settings, None, async |opened| {
        opened.require_events().await?;
        let billing = Billing::new(&opened.store, &opened.services, accounts, default_brand.clone())?;
        let brands = match (brand, &command) {
            (Some(brand), _) => vec![brand.clone()],
            (None, StripeCommand::Sync(_)) => billing.connected_brands().await?,
            (None, StripeCommand::Check { .. }) => billing.configured_brands().await?,
        };
        match &command {
            _ if brands.is_empty() => Err(no_secret_key("").into()),
            StripeCommand::Sync(_) => sync(&billing, brands).await.map(|()| ExitCode::SUCCESS),
            StripeCommand::Check { public_url, .. } => check(&billing, brands, public_url.as_deref()).await,
        }
    })
    .await
}

/// A brand that fails does not keep the others from being read.
async fn sync(billing: &Billing, brands: Vec<String>) -> Result<()> {
    let (mut synced, mut text, mut first_failure) = (Vec::new(), String::new(), None);
    for brand in brands {
        match billing.sync(&brand).await {
            Ok(counts @ SyncCounts { read, new, unapplied, unreadable }) => {
                text += &format!(
                    "{brand}: {read} objects read, {new} new, {unapplied} unapplied, {unreadable} unreadable\n"
                );
                synced.push(BrandSynced { brand, counts });
            }
            Err(error) if first_failure.is_some() => {
                tracing::error!(brand, %error, "the sync of this brand failed too")
            }
            Err(error) => first_failure = Some(error),
        }
    }
    first_failure.map_or_else(|| print(&json!({ "brands": synced }), text), |error| Err(error.into()))
}

async fn check(billing: &Billing, brands: Vec<String>, public_url: Option<&str>) -> Result<ExitCode> {
    let (mut checked, mut text, mut is_all_ok) = (Vec::new(), String::new(), true);
    for brand in brands {
        let findings = billing.check(&brand, public_url).await?;
        text += &format!("{brand}\n");
        for Finding { subject, verdict, message } in &findings {
            text += &format!("  {:<8} {subject}: {message}\n", verdict.name());
        }
        let ok = !findings.iter().any(Finding::is_problem);
        is_all_ok &= ok;
        checked.push(json!({ "brand": brand, "ok": ok, "findings": findings }));
    }
    print(&json!({ "brands": checked }), text)?;
    Ok(if is_all_ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn accounts() -> Result<Accounts> {
    Accounts::from_env().map_err(|bad| usage_error(&bad.variable, bad.problem))
}
