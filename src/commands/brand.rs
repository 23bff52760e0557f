use anyhow::Result;
use ledger_app::catalog::{Brands, NewBrand};
use ledger_app::identity::NewApiKey;
use serde_json::json;

use crate::cli::BrandCommand;
use crate::output::print;
use crate::settings::Settings;
use crate::storage::{OpenLedger, with_ledger};

pub async fn run(command: BrandCommand, settings: &Settings) -> Result<()> {
    with_ledger(settings, None, async |opened| match command {
        BrandCommand::Create { slug, name, key_format, starter_plans } => {
            let new = NewBrand { slug: slug.clone(), name: name.clone(), key_format, starter_plans };
            print_api_key(&slug, &name, &opened.services.catalog.create_brand(new).await?)
        }
        BrandCommand::List => list(&opened.services.brands).await,
        BrandCommand::NewKey { slug } => new_key(&opened, &slug).await,
    })
    .await
}

async fn list(brands: &Brands) -> Result<()> {
    let brands = brands.all().await?;
    let width = brands.iter().map(|brand| brand.slug.len()).max().unwrap_or(0);
    let lines: Vec<_> = brands.iter().map(|brand| format!("{:width$}  {}", brand.slug, brand.name)).collect();
    let none = "No brands yet. Create one with: license-ledger brand create SLUG --name NAME";
    print(&json!({ "brands": brands }), if brands.is_empty() { none.to_owned() } else { lines.join("\n") })
}

async fn new_key(opened: &OpenLedger, slug: &str) -> Result<()> {
    let manager = opened.operate(slug).await?;
    let issued = opened.services.api_keys.issue(&manager, NewApiKey::of_brand(None));
    print_api_key(slug, &manager.brand().name, &issued.await?.api_key)
}

fn print_api_key(slug: &str, name: &str, api_key: &str) -> Result<()> {
    print(
        &json!({ "slug": slug, "name": name, "api_key": api_key }),
        format!(
            "API key for {name} ({slug}), shown only this once:\n\n  {api_key}\n\nSend it as the header X-API-Key."
        ),
    )
}
