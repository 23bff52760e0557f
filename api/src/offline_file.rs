//! Reads the files that a machine with no network writes, for the routes and the pages alike.

use ledger_app::licensing::{OfflineDevice, OfflineRequest};
use ledger_domain::{Components, Digest, Instance, KeyText, text};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::routes::device_tokens::TokenFormat;

pub enum OfflineFile {
    Request(RequestFile),
    Return(ReturnFile),
}

#[derive(Deserialize, ToSchema)]
#[schema(as = OfflineRequest)]
pub struct RequestFile {
    /// `offline_request`.
    #[serde(rename = "kind")]
    #[schema(example = "offline_request")]
    _kind: String,
    /// Its slug.
    brand: String,
    pub product_slug: Option<String>,
    #[schema(value_type = String)]
    pub license_key: KeyText,
    #[schema(value_type = String)]
    pub hardware_id: HardwareId,
    /// The SHA-256, in hex, of the secret that the device keeps for its return file.
    #[schema(value_type = String)]
    pub nonce: Digest,
    /// The secret that the device had before. It gives up that one's answers, as its return file would have.
    previous_secret: Option<String>,
    /// Without it, the product must check the token's `allowed_versions` itself.
    version: Option<String>,
    /// Up to 16 names with a hash each.
    #[schema(value_type = Option<HashMap<String, String>>)]
    components: Option<Components>,
    pub format: Option<TokenFormat>,
}

#[derive(Deserialize, ToSchema)]
#[schema(as = OfflineReturn)]
pub struct ReturnFile {
    /// `offline_return`.
    #[serde(rename = "kind")]
    #[schema(example = "offline_return")]
    _kind: String,
    /// Its slug.
    brand: String,
    product_slug: Option<String>,
    #[schema(value_type = String)]
    pub license_key: KeyText,
    #[schema(value_type = String)]
    pub hardware_id: HardwareId,
    /// 64 hex digits, whose SHA-256 was the request's `nonce`.
    secret: String,
    /// The one that was mailed, if the product has `confirm_deactivation`.
    pub code: Option<String>,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct HardwareId {
    /// Untrimmed, since the device compares it with the token's.
    pub text: String,
    pub instance: Instance,
}

impl TryFrom<String> for HardwareId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Ok(Self { instance: Instance::parse(&text)?, text })
    }
}

impl OfflineFile {
    /// An error completes a sentence about the file.
    pub fn parse(json: &str) -> Result<Self, String> {
        const NEITHER: &str = "is neither a request file nor a return file";
        let fields: Map<String, Value> = serde_json::from_str(json)
            .map_err(|error| format!("{NEITHER}, or is damaged: {:.200}", error.to_string()))?;
        match fields.get("kind").and_then(Value::as_str) {
            Some("offline_request") => {
                let file: RequestFile = read(fields)?;
                file.version
                    .as_deref()
                    .map_or(Ok(()), text::check_name)
                    .map_err(|problem| wrong("version", &problem))?;
                Ok(Self::Request(file))
            }
            Some("offline_return") => {
                let file: ReturnFile = read(fields)?;
                file.secret.parse::<Digest>().map_err(|_| wrong("secret", "must be 64 hex digits"))?;
                Ok(Self::Return(file))
            }
            _ if fields.contains_key("valid_until") => {
                Err("is an answer file, which goes to the machine. Send the file that the machine wrote"
                    .to_owned())
            }
            _ => Err(format!("{NEITHER}: its `kind` must be offline_request or offline_return")),
        }
    }
}

fn read<T: DeserializeOwned>(fields: Map<String, Value>) -> Result<T, String> {
    serde_path_to_error::deserialize(Value::Object(fields)).map_err(|error| {
        let (field, problem) = (error.path().to_string(), error.inner().to_string());
        if field == "." { format!("is incomplete: {problem:.200}") } else { wrong(&field, &problem) }
    })
}

fn wrong(field: &str, problem: &str) -> String {
    format!("has a wrong `{field:.100}`: {problem:.200}")
}

impl RequestFile {
    pub fn request(&self) -> OfflineRequest {
        let device = OfflineDevice {
            brand: self.brand.clone(),
            product_slug: self.product_slug.clone(),
            instance: self.hardware_id.instance.clone(),
            nonce: self.nonce,
        };
        OfflineRequest {
            device,
            previous_nonce: self.previous_secret.as_ref().map(|secret| Digest::sha256(&[secret.as_bytes()])),
            version: self.version.clone(),
            components: self.components.clone().unwrap_or_default(),
        }
    }
}

impl ReturnFile {
    pub fn device(&self) -> OfflineDevice {
        OfflineDevice {
            brand: self.brand.clone(),
            product_slug: self.product_slug.clone(),
            instance: self.hardware_id.instance.clone(),
            nonce: Digest::sha256(&[self.secret.as_bytes()]),
        }
    }
}
