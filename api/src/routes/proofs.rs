//! Checkpoints, and proofs of inclusion and consistency.

use axum::Json;
use axum::extract::State;
use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_app::identity::Reader;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::Time;
use crate::App;
use crate::error::Result;
use crate::extract::{As, Query};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(show_checkpoint))
        .routes(routes!(prove_inclusion))
        .routes(routes!(prove_consistency))
}

#[derive(Serialize, ToSchema)]
struct Checkpoint {
    /// How many entries it covers.
    size: u64,
    /// Base64.
    root: String,
    /// The signed note. Keep it: any later log must extend it.
    note: String,
    verifier_key: String,
    /// Not part of what is signed.
    signed_at: Time,
}

/// Show the newest signed checkpoint
#[utoipa::path(
    get, path = "/audit/checkpoint", tag = "Audit", security(("api_key" = [])),
    responses((status = OK, body = Checkpoint))
)]
async fn show_checkpoint(State(app): State<App>, As(reader): As<Reader>) -> Result<Json<Checkpoint>> {
    let ledger_audit::Checkpoint { head, note, verifier_key, signed_at } =
        app.proofs.checkpoint(reader.brand().id).await?;
    let (root, verifier_key) = (BASE64_STANDARD.encode(head.root.0), verifier_key.to_string());
    Ok(Json(Checkpoint { size: head.size, root, note, verifier_key, signed_at: Time(signed_at) }))
}

#[derive(Serialize, ToSchema)]
struct Proof {
    /// Base64 hashes, from the bottom of the tree to the top, as in RFC 6962.
    proof: Vec<String>,
    /// Of the tree whose root the proof leads to.
    size: u64,
}

impl From<ledger_audit::Proof> for Proof {
    fn from(proof: ledger_audit::Proof) -> Self {
        Self {
            proof: proof.hashes.iter().map(|hash| BASE64_STANDARD.encode(hash.0)).collect(),
            size: proof.size,
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct InclusionQuery {
    position: u64,
    /// The newest checkpoint's by default.
    size: Option<u64>,
}

/// Prove that an entry is in the log
#[utoipa::path(
    get, path = "/audit/proofs/inclusion", tag = "Audit", security(("api_key" = [])),
    params(InclusionQuery), responses((status = OK, body = Proof))
)]
async fn prove_inclusion(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(InclusionQuery { position, size }): Query<InclusionQuery>,
) -> Result<Json<Proof>> {
    Ok(Json(app.proofs.inclusion_proof(reader.brand().id, position, size).await?.into()))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ConsistencyQuery {
    from: u64,
    /// The newest checkpoint's size by default.
    to: Option<u64>,
}

/// Prove that the log at one size extends the log at an earlier one
#[utoipa::path(
    get, path = "/audit/proofs/consistency", tag = "Audit", security(("api_key" = [])),
    params(ConsistencyQuery), responses((status = OK, body = Proof))
)]
async fn prove_consistency(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(ConsistencyQuery { from, to }): Query<ConsistencyQuery>,
) -> Result<Json<Proof>> {
    Ok(Json(app.proofs.consistency_proof(reader.brand().id, from, to).await?.into()))
}
