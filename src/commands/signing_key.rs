use anyhow::Result;
use ledger_integrations::signing::{KeySet, Signer, prepare_next_key, rotate_key};
use ledger_store::KeyFolder;
use serde_json::json;

use crate::cli::{SigningKey, SigningKeyAction};
use crate::output::{print, usage_error};
use crate::settings::Settings;

pub async fn run(SigningKey { action, signing }: SigningKey, settings: &Settings) -> Result<()> {
    let (change, outcome): (fn(&KeyFolder) -> _, _) = match action {
        SigningKeyAction::List => return list(&signing.signer(&settings.data_dir)?).await,
        SigningKeyAction::Prepare => {
            (prepare_next_key, "is published, and will sign after `signing-key rotate`")
        }
        SigningKeyAction::Rotate => (rotate_key, "signs from now on. Products must have it pinned"),
    };
    if signing.kms_key_name.is_some() {
        let problem =
            "is set, so KMS signs. To rotate, make a new key version there and name it in this setting";
        return Err(usage_error("LEDGER_KMS_KEY_NAME", problem));
    }
    let folder = KeyFolder::in_data_dir(&settings.data_dir);
    let key = tokio::task::spawn_blocking(move || change(&folder)).await??;
    let (id, pem) = (key.id(), key.pem());
    print(&json!({ "key_id": id, "pem": pem }), format!("The key {id} {outcome}.\n\n{pem}"))
}

async fn list(signer: &Signer) -> Result<()> {
    let KeySet { current, keys } = signer.keys().await?;
    let shown = keys.iter().map(|key| {
        let mark = if key.id() == current { " (signs now)" } else { "" };
        format!("{}{mark}\n{}\n", key.id(), key.pem())
    });
    print(&json!({ "current": current, "keys": keys }), String::from_iter(shown))
}
