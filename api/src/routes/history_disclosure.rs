//! The values behind the digests in a key's events.

use axum::Json;
use axum::extract::State;
use ledger_app::history::{DisclosedInstance, DisclosedRecord};
use ledger_app::identity::Reader;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::PaginationQuery;
use super::schemas::convert_all;
use crate::App;
use crate::error::Result;
use crate::extract::{As, Query, RateLimitAddress, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(disclose))
}

#[derive(Serialize, ToSchema)]
struct Disclosure {
    license_key_id: Uuid,
    customer_email: Option<String>,
    /// In hex; `null` once the customer is erased.
    instance_secret: Option<String>,
    records: Vec<VaultRecord>,
    next_cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct VaultRecord {
    id: Uuid,
    /// Of the first entry that holds `id` and `digest`.
    position: u64,
    /// SHA-256 of the salt's bytes, the kind, a line feed and the value; in hex.
    digest: String,
    /// The vault no longer has it, and the fields below are `null`.
    erased: bool,
    #[schema(example = "email")]
    kind: Option<&'static str>,
    /// In hex; `null` where `value` is.
    salt: Option<String>,
    /// `null` for an auditor where it holds a license key or a public activation id.
    value: Option<String>,
    /// For an activation.
    instance: Option<HashedInstance>,
}

#[derive(Serialize, ToSchema)]
struct HashedInstance {
    /// As first sent.
    identifier: String,
    normalized: String,
    /// The entry's `instance`: HMAC-SHA256 of `normalized` under the bytes of `instance_secret`; in hex.
    digest: String,
}

impl From<DisclosedRecord> for VaultRecord {
    fn from(record: DisclosedRecord) -> Self {
        let (salt, value) = record.salt_and_value.unzip();
        Self {
            id: record.vault_ref.id.0,
            position: record.position,
            digest: record.vault_ref.digest.to_string(),
            erased: record.kind.is_none(),
            kind: record.kind,
            salt,
            value,
            instance: record.instance.map(|DisclosedInstance { identifier, normalized, digest }| {
                HashedInstance { identifier, normalized, digest: digest.to_string() }
            }),
        }
    }
}

/// Disclose a key's customer and sites
///
/// The log holds only digests of them. This gives the values, and what it takes to recompute those digests.
#[utoipa::path(
    get, path = "/audit/license-keys/{key}/disclosure", tag = "Audit", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id"), PaginationQuery),
    responses((status = OK, body = Disclosure))
)]
async fn disclose(
    State(app): State<App>,
    As(reader): As<Reader>,
    address: RateLimitAddress,
    Segment(key): Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Disclosure>> {
    let id = app.resolve_key_id(&reader, address, &key).await?;
    let disclosure = app.history.disclose(&reader, id, query.pagination()?).await?;
    Ok(Json(Disclosure {
        license_key_id: id.0,
        customer_email: disclosure.customer_email,
        instance_secret: disclosure.instance_secret,
        records: convert_all(disclosure.records.items),
        next_cursor: disclosure.records.next_cursor,
    }))
}
