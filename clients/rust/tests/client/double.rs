//! A stand-in for the server on a loopback port, with signing keys of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use license_ledger_client::{Client, Config};
use ring::rand::SystemRandom;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rsa::RsaPrivateKey;
use rsa::pkcs8::{EncodePrivateKey, EncodePublicKey, LineEnding};
use serde_json::{Value, json};
use tempfile::TempDir;

#[path = "../../src/canonical.rs"]
mod canonical;

pub const KEY: &str = "ACME-2030-AAAA-BBBB";
pub static SIGNERS: LazyLock<[Signer; 2]> = LazyLock::new(|| [Signer::new(), Signer::new()]);

pub struct Signer {
    pair: RsaKeyPair,
    pub pem: String,
}

impl Signer {
    fn new() -> Self {
        let key = RsaPrivateKey::new(&mut rsa::rand_core::OsRng, 2048).unwrap();
        let pair = RsaKeyPair::from_pkcs8(key.to_pkcs8_der().unwrap().as_bytes()).unwrap();
        Self { pair, pem: key.to_public_key().to_public_key_pem(LineEnding::LF).unwrap() }
    }

    pub fn sign(&self, payload: &Value) -> String {
        let (text, mut signature) = (canonical::canonical(payload), [0; 256]);
        self.pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature).unwrap();
        STANDARD.encode(signature)
    }

    pub fn token(&self, changes: &Value) -> Value {
        let mut token = claims(changes);
        token["signature"] = self.sign(&token).into();
        token
    }
}

pub fn claims(changes: &Value) -> Value {
    let mut claims = json!({
        "kind": "device_token", "brand": "acme", "product_slug": "editor", "license_key": KEY,
        "hardware_id": crate::HARDWARE_ID, "tier": "pro", "features": ["sync"], "expires_at": null,
        "issued_at": "2030-01-01T00:00:00Z", "valid_until": "2030-01-02T00:00:00Z", "added_later": {"é": ["😀"]},
    });
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims
}

/// The time that is this many minutes after the double issues its tokens.
pub fn minute(minutes: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs((1_893_456_000 + minutes * 60).cast_unsigned())
}

#[derive(Clone)]
pub enum Reply {
    /// A token with these fields changed.
    Token(Value),
    Raw(u16, String),
    HangUp,
    Silence,
}

pub struct Double {
    pub config: Config,
    pub folder: TempDir,
    /// The head, in lower case, and the body of each request.
    pub requests: Arc<Mutex<Vec<(String, Value)>>>,
    reply: Arc<Mutex<Reply>>,
}

impl Double {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let folder = TempDir::new().unwrap();
        let mut config = Config::new(&url, "acme", "editor", &SIGNERS[0].pem);
        config.machine_id = Some("machine-1".to_owned());
        config.cache_dir = Some(folder.path().to_owned());
        let reply = Arc::new(Mutex::new(Reply::Token(json!({}))));
        let double = Self { config, folder, requests: Arc::default(), reply: reply.clone() };
        let requests = double.requests.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (head, body) = read_request(&stream);
                requests.lock().unwrap().push((head, body.clone()));
                let reply = reply.lock().unwrap().clone();
                // A client may leave before the answer ends.
                answer(stream, reply, &body).ok();
            }
        });
        double
    }

    /// A double that has put a token in the cache and then stopped answering.
    pub fn offline() -> Self {
        let double = Self::start();
        double.at(0).activate(KEY).unwrap();
        double.reply(Reply::HangUp);
        double
    }

    pub fn reply(&self, reply: Reply) {
        *self.reply.lock().unwrap() = reply;
    }

    /// A new client, as after a restart, with its clock at this [`minute`].
    pub fn at(&self, minutes: i64) -> Client {
        let mut config = self.config.clone();
        config.clock = Arc::new(move || minute(minutes));
        Client::new(config).unwrap()
    }

    /// `online`, `offline`, or the error's code.
    pub fn check(&self, minutes: i64) -> String {
        match self.at(minutes).check(KEY) {
            Ok(license) => license.offline.map_or("online", |_| "offline").to_owned(),
            Err(error) => error.code().to_owned(),
        }
    }

    pub fn file(&self, extension: &str) -> PathBuf {
        self.folder.path().join(crate::HARDWARE_ID).with_extension(extension)
    }
}

fn read_request(stream: &TcpStream) -> (String, Value) {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut head).unwrap() > "\r\n".len() {}
    let head = head.to_lowercase();
    let length =
        head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
    let body = serde_json::from_reader(reader.take(length)).unwrap();
    (head, body)
}

fn answer(mut stream: TcpStream, reply: Reply, request: &Value) -> std::io::Result<()> {
    let (status, body) = match reply {
        Reply::Token(mut changes) => {
            changes.as_object_mut().unwrap().entry("nonce").or_insert(request["nonce"].clone());
            (200, json!({"license_token": SIGNERS[0].token(&changes)}).to_string())
        }
        Reply::Raw(status, body) => (status, body),
        Reply::HangUp => return Ok(()),
        Reply::Silence => return stream.read_to_end(&mut Vec::new()).map(drop),
    };
    write!(stream, "HTTP/1.1 {status} X\r\nlocation: /portal\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}
