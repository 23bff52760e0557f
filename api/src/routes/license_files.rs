//! A license as a signed file.

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use ledger_app::customers::{Customer, CustomerLicense};
use ledger_app::licensing::LicenseView;
use ledger_domain::{LicenseId, Refusal, Status};
use ledger_integrations::signing::Signed;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::organizations::Organization;
use super::schemas::{SignedTerms, Time};
use crate::App;
use crate::error::Result;
use crate::extract::{As, ClientIp, Query, Segment};
use crate::signing::requester_of;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(download_license))
}

/// Only `signed.payload` is signed; the rest repeats it for people.
#[derive(Serialize, ToSchema)]
struct LicenseFile {
    #[serde(flatten)]
    summary: FileSummary,
    /// Its name. A file from the portal has none of these if no organization holds the key.
    organization: Option<String>,
    organization_id: Option<Uuid>,
    #[schema(inline)]
    license: FileLicense,
    signed: FileSignature,
    /// The same as `signed`.
    signature: FileSignature,
    #[schema(inline)]
    metadata: FileMetadata,
}

#[derive(Clone, Serialize, ToSchema)]
struct FileSummary {
    license_key: String,
    tier: String,
    features: Vec<String>,
    expiry_date: Option<Time>,
    issued_at: Time,
    is_active: bool,
}

#[derive(Serialize, ToSchema)]
struct FileLicense {
    #[serde(flatten)]
    summary: FileSummary,
    organization: Option<Organization>,
}

#[derive(Clone, Serialize, ToSchema)]
struct FileSignature {
    /// Also has `key_id`.
    #[schema(value_type = FilePayload)]
    payload: Map<String, Value>,
    signature: String,
    #[schema(example = "RS256")]
    algorithm: &'static str,
    key_id: String,
}

#[derive(Serialize, ToSchema)]
struct FilePayload {
    #[serde(flatten)]
    terms: SignedTerms,
    organization_id: Option<Uuid>,
    organization_name: Option<String>,
    /// `null` for lifetime.
    expiry_date: Option<Time>,
    grace_days: u32,
    /// When the license was provisioned.
    issued_at: Time,
    /// When this file was made.
    generated_at: Time,
    /// The status was `valid` then.
    is_active: bool,
    auto_renew: bool,
}

#[derive(Serialize, ToSchema)]
struct FileMetadata {
    generated_at: Time,
    format_version: &'static str,
    verification_url: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FileQuery {
    /// The product that the software names, if that is an edition rather than its base.
    pub product_slug: Option<String>,
}

/// Download a signed license file
///
/// The log records who downloaded it, and from which address. 403 `FORBIDDEN` if the product has no license files.
#[utoipa::path(
    get, path = "/licenses/{id}/download", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path), FileQuery), responses((status = OK, body = LicenseFile))
)]
pub async fn download_license(
    State(app): State<App>,
    As(customer): As<Customer>,
    ClientIp(address): ClientIp,
    id: Segment,
    Query(FileQuery { product_slug }): Query<FileQuery>,
) -> Result<impl IntoResponse> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let CustomerLicense { view, organization } =
        app.customer_licenses.record_download(&customer, id, product_slug.as_deref(), address).await?;
    let LicenseView { license, product, key, as_of, .. } = view;
    let requester = requester_of(&license);
    let disposition = format!("attachment; filename=\"{}\"", file_name(&product.brand_slug, &key));
    let summary = FileSummary {
        license_key: key.clone(),
        tier: license.terms.tier.clone(),
        features: license.terms.features.clone(),
        expiry_date: license.expires_at.map(Time::in_seconds),
        issued_at: Time::in_seconds(license.created_at),
        is_active: license.status == Status::Valid,
    };
    let payload = FilePayload {
        organization_id: organization.as_ref().map(|organization| organization.id.0),
        organization_name: organization.as_ref().map(|organization| organization.label.name.clone()),
        expiry_date: summary.expiry_date,
        grace_days: license.terms.grace_days,
        issued_at: summary.issued_at,
        generated_at: Time::in_seconds(as_of),
        is_active: summary.is_active,
        auto_renew: license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew),
        terms: SignedTerms::new("license_file", key, license, product, product_slug),
    };
    let signed = FileSignature::from(app.sign(requester, &payload).await?);
    let file = LicenseFile {
        license: FileLicense { summary: summary.clone(), organization: organization.map(Organization::from) },
        summary,
        organization: payload.organization_name,
        organization_id: payload.organization_id,
        signature: signed.clone(),
        signed,
        metadata: FileMetadata {
            generated_at: payload.generated_at,
            format_version: "1.0",
            verification_url: format!("{}/api/v1/licenses/validate/", app.settings.public_url),
        },
    };
    Ok(([(header::CONTENT_DISPOSITION, disposition)], Json(file)))
}

impl From<Signed> for FileSignature {
    fn from(Signed { payload, key_id, signature }: Signed) -> Self {
        Self { payload, signature, algorithm: "RS256", key_id }
    }
}

/// The name holds enough of the key to tell files apart, but never the key's last part, nor a character that a header
/// would have to quote.
fn file_name(brand_slug: &str, key: &str) -> String {
    let prefix = format!("{}-", brand_slug.to_uppercase());
    let (start, _) = key.strip_prefix(&prefix).unwrap_or(key).rsplit_once('-').unwrap_or_default();
    let is_plain =
        |part: &&str| (1..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let parts = [brand_slug, "license"].into_iter().chain(start.split('-').take(2).filter(is_plain));
    format!("{}.json", Vec::from_iter(parts).join("-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_named_after_the_start_of_its_key() {
        for (key, name) in [
            ("MY-APP-2025-A7B3-X9K2", "my-app-license-2025-A7B3.json"),
            ("MY-APP-1b9d6bcd-bbfd-4b2d-9b5d-ab8dfbbd4bed", "my-app-license-1b9d6bcd-bbfd.json"),
            ("1b9d6bcd", "my-app-license.json"),
            ("a\"b-é/\r\n-c", "my-app-license.json"),
        ] {
            assert_eq!(file_name("my-app", key), name);
        }
    }
}
