use anyhow::Result;
use ledger_domain::Email;
use serde_json::json;

use crate::output::{print, usage_error};
use crate::settings::Settings;
use crate::storage::with_ledger;

pub async fn run(brand: &str, email: &str, settings: &Settings) -> Result<()> {
    let email = Email::parse(email).map_err(|problem| usage_error("--email", problem))?;
    with_ledger(settings, None, async |opened| {
        let manager = opened.services.api_keys.operator_of(brand).await?;
        let token = opened.services.logins.issue_token(&manager, email).await?;
        print(&json!({ "token": token }), &token)
    })
    .await
}
