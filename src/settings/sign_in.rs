//! The settings for mail and for signing customers and staff in.

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::Result;
use clap::Args;
use ledger_api::SignIn;
use ledger_integrations::http::HttpClient;
use ledger_integrations::mail::{Mailer, Outbox};
use ledger_integrations::oidc::{IdentityProvider, Issuer, StaffProviders};
use url::Url;

use crate::output::usage_error;

#[derive(Args)]
pub struct SignInSettings {
    /// An smtp:// or smtps:// URL. Without one, mail is written to mail/ in the data folder
    // Parsed later: clap's errors quote the value, which holds a password.
    #[arg(long, env = "SMTP_URL", hide_env_values = true, value_name = "URL")]
    smtp_url: Option<String>,
    /// The sender of mail, such as `Acme <licenses@example.com>`. SMTP needs one
    #[arg(long, env = "LEDGER_MAIL_FROM", value_name = "SENDER")]
    mail_from: Option<String>,
    /// Codes mailed a day, for each email address and brand. It bounds guessing, so it always holds
    #[arg(long, env = "LEDGER_BUDGET_CODES", default_value = "20", value_name = "N")]
    budget_codes: NonZeroU32,
    /// Requests for a code an hour, for each client address
    #[arg(long, env = "LEDGER_BUDGET_CODE_REQUESTS", default_value = "300", value_name = "N")]
    pub budget_code_requests: NonZeroU32,
    /// An OpenID Connect provider whose tokens are accepted too, exactly as in their `iss`
    #[arg(long, env = "LEDGER_OIDC_ISSUER", value_name = "ISSUER")]
    oidc_issuer: Option<String>,
    /// What those tokens' `aud` must hold; several are separated by commas
    #[arg(long, env = "LEDGER_OIDC_AUDIENCE", value_delimiter = ',', value_name = "AUDIENCE")]
    oidc_audience: Vec<String>,
    /// Where the provider publishes its keys [default: from its discovery document]
    #[arg(long, env = "LEDGER_OIDC_JWKS_URL", value_name = "URL")]
    oidc_jwks_url: Option<String>,
}

impl SignInSettings {
    pub fn start(&self, data_dir: &Path) -> Result<(SignIn, Outbox)> {
        let provider = self.identity_provider()?;
        let staff_providers = StaffProviders::from_env(&HttpClient::new()?)
            .map_err(|bad| usage_error(&bad.variable, bad.problem))?;
        let mailer = Mailer::new(self.smtp_url.as_deref(), self.mail_from.as_deref(), data_dir)
            .map_err(|bad| usage_error(bad.setting, bad.problem))?;
        let outbox = Outbox::new(mailer.clone());
        Ok((
            SignIn {
                provider,
                staff_providers,
                mailer,
                outbox: outbox.clone(),
                codes_per_day: self.budget_codes,
            },
            outbox,
        ))
    }

    fn identity_provider(&self) -> Result<Option<IdentityProvider>> {
        let audiences = self.oidc_audience.iter().map(|audience| audience.trim().to_owned());
        let audiences: Vec<_> = audiences.filter(|audience| !audience.is_empty()).collect();
        let Some(issuer) = self.oidc_issuer.as_deref().map(Issuer::new) else {
            if audiences.is_empty() && self.oidc_jwks_url.is_none() {
                return Ok(None);
            }
            return Err(usage_error("LEDGER_OIDC_ISSUER", "must be set with the other LEDGER_OIDC settings"));
        };
        if audiences.is_empty() {
            return Err(usage_error("LEDGER_OIDC_AUDIENCE", "must be set with LEDGER_OIDC_ISSUER"));
        }
        let jwks_url =
            self.oidc_jwks_url.as_deref().map(|url| web_url("LEDGER_OIDC_JWKS_URL", url)).transpose()?;
        if jwks_url.is_none() {
            web_url("LEDGER_OIDC_ISSUER", issuer.as_str())?;
        }
        Ok(Some(IdentityProvider::new(HttpClient::new()?, issuer, audiences, jwks_url)))
    }
}

fn web_url(setting: &str, text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| usage_error(setting, "must be a URL that starts with https://"))
}
