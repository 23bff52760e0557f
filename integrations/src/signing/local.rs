//! Keys in the data folder: `license-1.pem`, `license-2.pem` and so on. The highest number signs.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ledger_store::{Error, KeyFolder, Result};
use ring::rand::SystemRandom;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rsa::RsaPrivateKey;
use rsa::pkcs8::{DecodePrivateKey, EncodePrivateKey, LineEnding};
use rsa::rand_core::OsRng;
use serde_json::{Map, Value};
use tokio::sync::Mutex;

use super::pool::ThreadPool;
use super::public_key::KEY_BITS;
use super::turns::{Requester, Turns};
use super::{Encode, PublicKey, Signature};

/// The key that is published for the next rotation, and does not sign yet.
const NEXT_FILE: &str = "license-next.pem";
/// How long the current key is cached, and so how soon a node notices a rotation.
const KEY_CACHE_TTL: Duration = Duration::from_millis(500);
/// Making the first key takes a few seconds, and now and then many more.
const KEY_TIMEOUT: Duration = Duration::from_secs(45);
/// One signature under way and one at hand, so that a thread does not idle while a turn is passed on.
const TURNS_PER_THREAD: usize = 2;
/// About a second or two of signing.
const WAITING_PER_THREAD: usize = 256;

pub(super) struct LocalKey {
    folder: KeyFolder,
    turns: Turns,
    pool: ThreadPool,
    last_read: Arc<Mutex<Option<CachedKey>>>,
}

/// The current key, and when it was last read from the folder.
type CachedKey = (Instant, Arc<KeyPair>);

struct KeyPair {
    file_text: String,
    private: RsaKeyPair,
    public: PublicKey,
}

impl LocalKey {
    pub fn start(folder: KeyFolder, threads: NonZeroUsize) -> Result<Self> {
        let turns = Turns::new(threads.get() * TURNS_PER_THREAD, threads.get() * WAITING_PER_THREAD);
        Ok(Self { folder, turns, pool: ThreadPool::start("signing", threads)?, last_read: Arc::default() })
    }

    pub async fn key_id(&self) -> Result<String> {
        Ok(self.current().await?.public.id().to_owned())
    }

    pub async fn sign(
        &self,
        requester: Requester,
        payload: Map<String, Value>,
        encode: Encode,
    ) -> Result<Signature> {
        let key = self.current().await?;
        let turn = self.turns.take(requester).await?;
        let sign = move || {
            let _turn = turn;
            let message = encode(payload, key.public.id())?;
            Ok(Signature {
                key_id: key.public.id().to_owned(),
                bytes: rs256(&key.private, &message)?,
                message,
            })
        };
        self.pool.run(sign).await
    }

    async fn current(&self) -> Result<Arc<KeyPair>> {
        let read = async {
            let mut last_read = self.last_read.clone().lock_owned().await;
            if let Some((_, key)) = last_read.as_ref().filter(|(at, _)| at.elapsed() < KEY_CACHE_TTL) {
                return Ok(key.clone());
            }
            // The blocking task holds the lock, so that after a caller times out, the next does not start generating
            // a second key.
            let folder = self.folder.clone();
            let read = move || {
                let key = read_current(&folder, last_read.as_ref().map(|(_, key)| key))?;
                *last_read = Some((Instant::now(), key.clone()));
                Ok(key)
            };
            tokio::task::spawn_blocking(read).await?
        };
        let not_ready = |_| Error::Unavailable("The signing key is not ready yet; try again".to_owned());
        tokio::time::timeout(KEY_TIMEOUT, read).await.map_err(not_ready)?
    }
}

/// Publishes the key that the next rotation will use, so that products can pin it first. Blocks.
pub fn prepare_next_key(folder: &KeyFolder) -> Result<PublicKey> {
    Ok(open(folder, NEXT_FILE, folder.read_or_create(NEXT_FILE, generate)?)?.public)
}

/// Makes the prepared key, or else a new one, the one that signs. Blocks.
pub fn rotate_key(folder: &KeyFolder) -> Result<PublicKey> {
    let next = prepare_next_key(folder)?;
    folder.rename(NEXT_FILE, &file(highest_number(folder)?.map_or(1, |number| number.saturating_add(1))))?;
    Ok(next)
}

pub(super) fn rs256(key: &RsaKeyPair, message: &str) -> Result<Vec<u8>> {
    let mut signature = vec![0; key.public().modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature)
        .map_err(|_| Error::Internal("RSA signing failed".to_owned()))?;
    Ok(signature)
}

/// Reads PKCS #8 in PEM. The `rsa` crate only makes and reads keys: its own signing is not constant-time.
pub(super) fn parse_private(pem: &str) -> Option<(RsaKeyPair, rsa::RsaPublicKey)> {
    let key = RsaPrivateKey::from_pkcs8_pem(pem).ok()?;
    Some((RsaKeyPair::from_pkcs8(key.to_pkcs8_der().ok()?.as_bytes()).ok()?, key.to_public_key()))
}

fn read_current(folder: &KeyFolder, known: Option<&Arc<KeyPair>>) -> Result<Arc<KeyPair>> {
    let name = file(highest_number(folder)?.unwrap_or(1));
    let text = folder.read_or_create(&name, generate)?;
    match known {
        Some(known) if known.file_text == text => Ok(known.clone()),
        _ => open(folder, &name, text).map(Arc::new),
    }
}

fn open(folder: &KeyFolder, name: &str, file_text: String) -> Result<KeyPair> {
    let (private, public) = parse_private(&file_text).ok_or_else(|| folder.damaged(name))?;
    let wrong_size = || Error::Internal(format!("keys/{name} must be an RSA key of {KEY_BITS} bits"));
    let public = PublicKey::of(&public).ok_or_else(wrong_size)?;
    public.publish(folder)?;
    Ok(KeyPair { file_text, private, public })
}

fn generate() -> Result<String> {
    tracing::info!("making a key to sign licenses with, which takes a few seconds");
    let make = || Ok(RsaPrivateKey::new(&mut OsRng, KEY_BITS)?.to_pkcs8_pem(LineEnding::LF)?.to_string());
    make().map_err(|error: rsa::Error| Error::Internal(format!("cannot make an RSA key: {error}")))
}

fn file(number: u32) -> String {
    format!("license-{number}.pem")
}

fn highest_number(folder: &KeyFolder) -> Result<Option<u32>> {
    let number = |name: &String| {
        let number = name.strip_prefix("license-")?.strip_suffix(".pem")?.parse().ok();
        number.filter(|number| file(*number) == *name)
    };
    Ok(folder.names()?.iter().filter_map(number).max())
}
