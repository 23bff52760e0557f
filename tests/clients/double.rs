//! A stand-in for the server on a loopback port, with a signing key of its own. Given no replies, it hangs up.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ledger_integrations::signing::canonical_json;
use ring::rand::SystemRandom;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rsa::RsaPrivateKey;
use rsa::pkcs8::{EncodePrivateKey, EncodePublicKey, LineEnding};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::harness::{Fields, merged};

pub static CASES: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../clients/cases/cases.json")).unwrap());
pub static SIGNER: LazyLock<Signer> = LazyLock::new(Signer::new);
pub static STRANGER: LazyLock<Signer> = LazyLock::new(Signer::new);

pub struct Signer {
    pair: RsaKeyPair,
    pub pem: String,
}

impl Signer {
    fn new() -> Signer {
        let key = RsaPrivateKey::new(&mut rsa::rand_core::OsRng, 2048).unwrap();
        let pair = RsaKeyPair::from_pkcs8(key.to_pkcs8_der().unwrap().as_bytes()).unwrap();
        Signer { pair, pem: key.to_public_key().to_public_key_pem(LineEnding::LF).unwrap() }
    }

    fn sign(&self, payload: &Value) -> String {
        let (text, mut signature) = (canonical_json(payload.as_object().unwrap()).unwrap(), [0; 256]);
        self.pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature).unwrap();
        STANDARD.encode(signature)
    }
}

/// The text of a case's document.
pub fn render(document: &Value, nonce: &Value) -> String {
    let alter = |signed| merged(signed, document.get("altered").cloned().unwrap_or(json!({})));
    let token = |changes: Value| {
        let mut claims = merged(CASES["token"].clone(), changes);
        claims["signature"] = SIGNER.sign(&claims).into();
        alter(claims)
    };
    let text = if let Some(changes) = document.get("token") {
        token(changes.clone()).to_string()
    } else if let Some(changes) = document.get("answer") {
        json!({"license_token": token(merged(json!({"nonce": nonce}), changes.clone()))}).to_string()
    } else if let Some(changes) = document.get("license_file") {
        let payload = merged(CASES["license_file"].clone(), changes.clone());
        let signature = SIGNER.sign(&payload);
        json!({"tier": "unsigned", "signature": {"payload": alter(payload), "signature": signature}})
            .to_string()
    } else if let Some(code) = document.get("refusal") {
        json!({"error": {"code": code, "message": "No"}}).to_string()
    } else if let Some(content) = document.get("json") {
        content.to_string()
    } else {
        document.text("text").repeat(document["repeat"].as_u64().unwrap_or(1) as usize)
    };
    format!("{}{text}", document["prefix"].as_str().unwrap_or_default())
}

#[derive(Default)]
pub struct Script {
    pub replies: VecDeque<Value>,
    /// Each has `path`, `headers` and `body`.
    pub requests: Vec<Value>,
}

pub struct Double {
    pub url: String,
    pub script: Arc<Mutex<Script>>,
    _serving: JoinSet<()>,
}

impl Double {
    pub async fn start() -> Double {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let (script, mut serving) = (Arc::<Mutex<Script>>::default(), JoinSet::new());
        let shared = script.clone();
        serving.spawn(async move {
            // A client may leave before its answer ends, so a connection's error is of no interest.
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(answer(BufReader::new(stream), shared.clone()));
            }
        });
        Double { url, script, _serving: serving }
    }
}

async fn answer(mut stream: BufReader<TcpStream>, script: Arc<Mutex<Script>>) -> io::Result<()> {
    let Some(request) = read_request(&mut stream).await? else { return Ok(()) };
    let reply = {
        let mut script = script.lock().unwrap();
        script.requests.push(request.clone());
        script.replies.pop_front()
    };
    match reply {
        None => Ok(()),
        Some(reply) if reply == "trickle" => {
            stream.write_all(b"HTTP/1.1 200 X\r\nconnection: close\r\n\r\n").await?;
            loop {
                stream.write_all(b" ").await?;
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        Some(reply) => {
            let (status, body) =
                (reply["status"].as_u64().unwrap_or(200), render(&reply, &request["body"]["nonce"]));
            let head = format!("HTTP/1.1 {status} X\r\nlocation: /portal\r\nconnection: close");
            stream
                .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
                .await
        }
    }
}

async fn read_request(stream: &mut BufReader<TcpStream>) -> io::Result<Option<Value>> {
    let mut head = String::new();
    while stream.read_line(&mut head).await? > "\r\n".len() {}
    let Some(target) = head.split(' ').nth(1) else { return Ok(None) };
    let fields = head.lines().filter_map(|line| line.split_once(": "));
    let headers = Value::from_iter(fields.map(|(name, value)| (name.to_lowercase(), value)));
    let mut body = vec![0; headers["content-length"].as_str().map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body).await?;
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    Ok(Some(json!({"path": target.strip_prefix("/api/v1"), "headers": headers, "body": body})))
}
