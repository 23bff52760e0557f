//! The staff's notes on a key's customer.

use axum::Json;
use axum::extract::State;
use ledger_app::identity::Agent;
use ledger_app::licensing::NoteView;
use ledger_domain::{Refusal, VaultId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::license_keys::KeyWithCustomer;
use super::schemas::Time;
use super::{Created, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, RateLimitAddress, Segment, Segments};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(add_note)).routes(routes!(remove_note))
}

#[derive(Serialize, ToSchema)]
pub struct Note {
    id: Uuid,
    text: String,
    /// In words, as `actor_name` is.
    author: String,
    created_at: Time,
}

impl From<NoteView> for Note {
    fn from(NoteView { id, text, author, written_at, .. }: NoteView) -> Self {
        Self { id: id.0, text, author, created_at: Time(written_at) }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewNote {
    /// At most 2,000 characters.
    text: String,
}

/// Add a note about a key's customer
///
/// The customer gets it with an export of their data, and it is erased with them.
#[utoipa::path(
    post, path = "/brands/license-keys/{key}/notes", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id")),
    request_body = NewNote, responses((status = CREATED, body = Note))
)]
async fn add_note(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    key: Segment,
    Body(NewNote { text }): Body<NewNote>,
) -> Result<Created<Note>> {
    let key = app.resolve_key_id(&agent, address, &key.0).await?;
    let id = app.licenses.add_note(&agent, key, text).await?;
    Ok(created(app.license_queries.note(&agent, key, id).await?))
}

/// Remove a note
///
/// Its text is deleted, also from the key's history.
#[utoipa::path(
    delete, path = "/brands/license-keys/{key}/notes/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id"), ("id" = Uuid, Path)),
    responses((status = OK, body = KeyWithCustomer))
)]
async fn remove_note(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    Segments(key, note): Segments,
) -> Result<Json<KeyWithCustomer>> {
    let key = app.resolve_key_id(&agent, address, &key.0).await?;
    app.licenses.remove_note(&agent, key, VaultId(note.id(Refusal::NoteNotFound)?)).await?;
    Ok(Json(app.license_queries.key(&agent, key).await?.into()))
}
