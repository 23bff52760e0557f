//! A signing key that tests share, and signature checks by Python's `cryptography`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::client::Client;
use super::json::Fields;
use super::ledger::Ledger;
use super::program::{Run, clean_command};

const FIRST_KEY: &str = "keys/license-1.pem";

const VERIFY: &str = r#"
from base64 import b64decode
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding

def verifies(token):
    payload = {name: value for name, value in token.items() if name != "signature"}
    pem = next(key["pem"] for key in given["keys"] if key["kid"] == token["key_id"])
    key = serialization.load_pem_public_key(pem.encode())
    assert key.key_size == 4096
    message = json.dumps(payload, sort_keys=True).encode()
    try:
        key.verify(b64decode(token["signature"], validate=True), message, padding.PKCS1v15(), hashes.SHA256())
    except InvalidSignature:
        return False
    return True

result = [verifies(token) for token in given["tokens"]]
"#;

/// A private key in PEM. Making one takes seconds, so the binary makes each once and it is kept under `target/`.
pub async fn shared_key(name: &str) -> String {
    static LOCK: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _guard = LOCK.lock().await;
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("signing-key-{name}"));
    if !folder.join(FIRST_KEY).exists() {
        let maker = Ledger::without_database().with("LEDGER_DATA_DIR", folder.to_str().unwrap());
        maker.run(&["signing-key", "list"]).await.expect(0);
    }
    fs::read_to_string(folder.join(FIRST_KEY)).unwrap()
}

impl Ledger {
    pub fn key_folder(&self) -> PathBuf {
        self.folder().join("data/keys")
    }

    /// Installs the shared signing key, which saves the seconds of making one. Call it before anything is signed.
    pub async fn use_shared_key(&self) {
        fs::create_dir_all(self.key_folder()).unwrap();
        fs::write(self.folder().join("data").join(FIRST_KEY), shared_key("first").await).unwrap();
    }
}

impl Client {
    /// The published public keys. Call it on [`super::Node::root`].
    pub async fn signing_keys(&self) -> Value {
        self.get("/.well-known/license-keys.json").await.expect(200)
    }

    /// Whether Python's `cryptography` accepts each token, by the published key that it names.
    pub async fn verify(&self, tokens: &[&Value]) -> Vec<bool> {
        let given = json!({"keys": self.signing_keys().await.list("keys"), "tokens": tokens});
        serde_json::from_value(python(VERIFY, &given).await).unwrap()
    }
}

/// Runs a script that reads `given` and sets `result`.
pub async fn python(script: &str, given: &Value) -> Value {
    let input = NamedTempFile::new().unwrap();
    fs::write(&input, given.to_string()).unwrap();
    let program = format!(
        "import json, sys\ngiven = json.load(open(sys.argv[1], encoding='utf-8'))\n{script}\nprint(json.dumps(result))"
    );
    let mut command = clean_command("python3");
    command.args(["-c", &program]).arg(input.path());
    Run::of(command).await.expect(0)
}
