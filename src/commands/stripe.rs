use anyhow::Result;
use ledger_integrations::stripe::{Accounts, Billing, SyncCounts};
use serde::Serialize;
use serde_json::json;

use crate::cli::StripeCommand;
use crate::output::{print, usage_error};
use crate::settings::Settings;
use crate::storage::with_ledger;

#[derive(Serialize)]
struct BrandSynced {
    brand: String,
    #[serde(flatten)]
    counts: SyncCounts,
}

pub async fn run(
    StripeCommand::Sync { brand, default_brand }: StripeCommand,
    settings: &Settings,
) -> Result<()> {
    let accounts = accounts()?;
    with_ledger(settings, None, async |opened| {
        opened.require_events().await?;
        let billing = Billing::new(&opened.store, &opened.services, accounts, default_brand)?;
        let brands = match brand {
            Some(brand) => vec![brand],
            None => billing.connected_brands().await?,
        };
        if brands.is_empty() {
            return Err(ledger_integrations::stripe::no_secret_key("").into());
        }
        let (mut synced, mut text) = (Vec::new(), String::new());
        for brand in brands {
            let counts @ SyncCounts { read, new, unapplied, unreadable } = billing.sync(&brand).await?;
            text += &format!(
                "{brand}: {read} objects read, {new} new, {unapplied} unapplied, {unreadable} unreadable\n"
            );
            synced.push(BrandSynced { brand, counts });
        }
        print(&json!({ "brands": synced }), text)
    })
    .await
}

pub fn accounts() -> Result<Accounts> {
    Accounts::from_env().map_err(|bad| usage_error(&bad.variable, bad.problem))
}
