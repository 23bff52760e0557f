//! Checkpoints, proofs and the bundle.

use axum::Json;
use axum::extract::State;
use base64::prelude::{BASE64_STANDARD, Engine};
use ledger::Reader;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::shapes::Time;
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
    let ledger::Checkpoint { head, note, verifier_key, signed_at } =
        app.ledger.first_or_newest_checkpoint(&reader).await?;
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

impl From<ledger::Proof> for Proof {
    fn from(proof: ledger::Proof) -> Self {
        Self {
            proof: proof.hashes.iter().map(|hash| BASE64_STANDARD.encode(hash.0)).collect(),
            size: proof.size,
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Leaf {
    position: u64,
    /// The newest checkpoint's by default.
    size: Option<u64>,
}

/// Prove that an entry is in the log
#[utoipa::path(
    get, path = "/audit/proofs/inclusion", tag = "Audit", security(("api_key" = [])),
    params(Leaf), responses((status = OK, body = Proof))
)]
async fn prove_inclusion(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(Leaf { position, size }): Query<Leaf>,
) -> Result<Json<Proof>> {
    Ok(Json(app.ledger.inclusion_proof(&reader, position, size).await?.into()))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Sizes {
    from: u64,
    /// The newest checkpoint's size by default.
    to: Option<u64>,
}

/// Prove that the log at one size extends the log at an earlier one
#[utoipa::path(
    get, path = "/audit/proofs/consistency", tag = "Audit", security(("api_key" = [])),
    params(Sizes), responses((status = OK, body = Proof))
)]
async fn prove_consistency(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(Sizes { from, to }): Query<Sizes>,
) -> Result<Json<Proof>> {
    Ok(Json(app.ledger.consistency_proof(&reader, from, to).await?.into()))
}
