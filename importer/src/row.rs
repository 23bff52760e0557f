//! A license as a file describes it, whatever the file's layout.

use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::vault::KeyValue;
use ledger_domain::{Digest, Email, Instance, KeyText, ProductId, Status, Timestamp};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use uuid::Uuid;

pub(super) const LICENSE_SITES_MAX: usize = 10_000;
/// A key is written whole, so all its sites are in memory at once.
const KEY_SITES_MAX: usize = 20_000;
const KEY_SITE_BYTES_MAX: usize = 2 << 20;

/// One license. A term that is `None` comes from the product, and `Some(None)` means lifetime or unlimited.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Row {
    pub line: u64,
    #[serde(serialize_with = "key_text")]
    pub key: KeyText,
    pub email: Email,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub customer_name: Option<String>,
    pub product: ProductId,
    pub status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub expires_at: Option<Option<Timestamp>>,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub updates_until: Option<Option<Timestamp>>,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub seat_limit: Option<Option<u32>>,
    pub sites: Vec<Site>,
    pub provenance: Provenance,
}

/// Keeps what an [`Instance`] was read as, since its identifier alone may be read in more than one way.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Site {
    pub identifier: String,
    normalized: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_staging_site: bool,
    /// The old system did not count it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_free: bool,
    /// The activation id that the installed client already holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_id: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub metadata: Map<String, Value>,
}

impl Row {
    pub fn blamed_for(&self, cause: &str) -> String {
        with_key_id(
            self.provenance.id.filter(|_| self.provenance.source == ImportSource::LemonSqueezy),
            cause,
        )
    }

    /// The error is a problem's cause.
    pub fn check_sites(&self) -> Result<(), String> {
        if self.sites.len() > LICENSE_SITES_MAX {
            return Err(format!("a license can bring at most {LICENSE_SITES_MAX} sites"));
        }
        self.sites.iter().try_fold(SiteTotal::default(), SiteTotal::plus).map(drop)
    }

    /// How many events it becomes, roughly.
    pub fn events(&self) -> usize {
        1 + self.sites.len()
    }
}

/// A listing of Lemon Squeezy's is often saved as one line, so a problem also names the key's id.
pub(super) fn with_key_id(id: Option<u64>, cause: &str) -> String {
    id.map_or(cause.to_owned(), |id| format!("{cause} (the key with the id {id})"))
}

/// The same for the same key, and short enough for an index.
pub(super) fn hash_key(key: &str) -> u128 {
    let Digest(bytes) = Digest::sha256(&[key.as_bytes()]);
    u128::from_le_bytes(std::array::from_fn(|index| bytes[index]))
}

impl Site {
    pub fn new(instance: &Instance, public_id: Option<Uuid>, metadata: Map<String, Value>) -> Self {
        Self {
            identifier: instance.as_sent().to_owned(),
            normalized: instance.normalized().to_owned(),
            is_staging_site: instance.is_staging_site(),
            was_free: false,
            public_id,
            metadata,
        }
    }

    pub fn digest(&self, key: &KeyValue) -> Digest {
        key.digest(&self.normalized)
    }

    /// As JSON writes the text, since that is how it is stored.
    fn text_bytes(&self) -> usize {
        let texts = self.metadata.values().filter_map(Value::as_str).chain([self.identifier.as_str()]);
        let written = |byte| match byte {
            ..b' ' => r"\u0000".len(),
            b'"' | b'\\' => 2,
            _ => 1,
        };
        texts.flat_map(str::bytes).map(written).sum()
    }
}

/// What the sites of one key take together.
#[derive(Clone, Copy, Default)]
pub(super) struct SiteTotal {
    count: usize,
    bytes: usize,
}

impl SiteTotal {
    /// The error is a problem's cause.
    pub fn plus(self, site: &Site) -> Result<Self, String> {
        let (count, bytes) = (self.count + 1, self.bytes + site.text_bytes());
        if count > KEY_SITES_MAX || bytes > KEY_SITE_BYTES_MAX {
            let mib = KEY_SITE_BYTES_MAX >> 20;
            return Err(format!("a key can bring at most {KEY_SITES_MAX} sites, with {mib} MiB of text"));
        }
        Ok(Self { count, bytes })
    }
}

fn key_text<S: Serializer>(key: &KeyText, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(key.as_str())
}

/// Tells a `null` from a field that is left out.
pub(super) fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}
