//! The settings that say which key signs licenses.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use ledger_integrations::signing::{Credentials, Kms, KmsKeyName, Signer};
use ledger_store::KeyFolder;

use crate::output::usage_error;

#[derive(Args)]
pub struct SigningSettings {
    /// Sign licenses with this key version in Google Cloud KMS, instead of the key in the data folder
    #[arg(long, env = "LEDGER_KMS_KEY_NAME", value_name = "NAME")]
    pub kms_key_name: Option<KmsKeyName>,
    /// A service account's JSON key, for KMS
    #[arg(long, env = "GOOGLE_APPLICATION_CREDENTIALS", value_name = "FILE")]
    kms_credentials: Option<PathBuf>,
    /// On Google Cloud, take KMS's credentials from this metadata server instead
    #[arg(long, env = "LEDGER_KMS_METADATA_URL", value_name = "URL")]
    kms_metadata_url: Option<String>,
    /// An access token for KMS, used instead of both. It is not renewed
    #[arg(long, env = "LEDGER_KMS_ACCESS_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    kms_access_token: Option<String>,
    /// Where KMS answers
    #[arg(
        long,
        env = "LEDGER_KMS_ENDPOINT",
        default_value = "https://cloudkms.googleapis.com",
        value_name = "URL"
    )]
    kms_endpoint: String,
}

impl SigningSettings {
    pub fn signer(&self, data_dir: &Path) -> Result<Signer> {
        let kms = self.kms_key_name.clone().map(|name| {
            Kms::new(name, &self.kms_endpoint, self.credentials()?)
                .map_err(|problem| usage_error("LEDGER_KMS_ENDPOINT", problem))
        });
        Ok(Signer::new(KeyFolder::in_data_dir(data_dir), kms.transpose()?)?)
    }

    fn credentials(&self) -> Result<Credentials> {
        if let Some(token) = &self.kms_access_token {
            Ok(Credentials::access_token(token))
        } else if let Some(url) = &self.kms_metadata_url {
            Credentials::metadata_server(url)
                .map_err(|problem| usage_error("LEDGER_KMS_METADATA_URL", problem))
        } else if let Some(file) = &self.kms_credentials {
            // The error omits the path, since people sometimes put the key itself in this variable.
            let text = std::fs::read_to_string(file).map_err(|error| format!("cannot be read: {error}"));
            text.and_then(|text| Credentials::service_account(&text))
                .map_err(|problem| usage_error("GOOGLE_APPLICATION_CREDENTIALS", problem))
        } else {
            let problem =
                "needs GOOGLE_APPLICATION_CREDENTIALS, LEDGER_KMS_METADATA_URL or LEDGER_KMS_ACCESS_TOKEN";
            Err(usage_error("LEDGER_KMS_KEY_NAME", problem))
        }
    }
}
