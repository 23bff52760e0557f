//! Routes that list events.

use axum::Json;
use axum::extract::State;
use ledger_app::history::{EventFilter, LoggedEvent};
use ledger_app::identity::Reader;
use ledger_domain::PlainDate;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::{PaginationQuery, parse_time};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Query, RateLimitAddress, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_events)).routes(routes!(tell_history))
}

#[derive(Serialize, ToSchema)]
pub struct Event {
    /// In the brand's log, which counts from 0 without gaps.
    position: u64,
    #[schema(example = "LicenseActivated")]
    r#type: String,
    /// Always with six decimals.
    #[schema(format = DateTime)]
    at: String,
    /// `staff:<id>`, `api_key:<id>`, `member:<id>`, `stripe:<id>`, `key_holder`, `customer`, `operator` or `ledger`.
    actor: String,
    /// The actor in words, with a person's address. For people; its wording may change.
    actor_name: String,
    /// The `X-Request-Id` of the request that caused it.
    request_id: Uuid,
    #[schema(example = "license_key")]
    stream_type: String,
    /// For a `license_key` stream, the key's id.
    stream: String,
    #[schema(value_type = Object)]
    data: Box<RawValue>,
    /// The exact text that is hashed into the brand's tree.
    entry: String,
}

impl Event {
    pub async fn all(
        app: &App,
        reader: &Reader,
        events: Vec<LoggedEvent>,
    ) -> ledger_store::Result<Vec<Self>> {
        let names =
            app.history.actor_names(reader, events.iter().map(|event| event.actor.clone()).collect()).await?;
        Ok(events.into_iter().map(|event| Self::new(names[&event.actor].clone(), event)).collect())
    }

    fn new(actor_name: String, LoggedEvent { entry, at, actor, request_id, data }: LoggedEvent) -> Self {
        Self {
            entry: entry.line(),
            position: entry.position,
            r#type: entry.event_type,
            at: at.to_sortable_string(),
            actor,
            actor_name,
            request_id,
            stream_type: entry.stream_type,
            stream: entry.stream,
            data,
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct EventsQuery {
    /// The first position to look at; 0 by default.
    from: Option<u64>,
    /// From 1 to 1,000; 100 by default.
    limit: Option<u32>,
    r#type: Option<String>,
    /// Included. A plain date means its start.
    since: Option<String>,
    /// Included. A plain date means its end.
    until: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Feed {
    events: Vec<Event>,
    /// The `from` of the next page; `null` at the log's end.
    next_from: Option<u64>,
    /// The position that the next event will get.
    log_size: u64,
}

/// List the brand's events
///
/// In the order of the log. With a filter, a page may be short or empty: go on until `next_from` is `null`.
#[utoipa::path(
    get, path = "/audit/events", tag = "Audit", security(("api_key" = [])),
    params(EventsQuery), responses((status = OK, body = Feed))
)]
async fn list_events(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<EventsQuery>,
) -> Result<Json<Feed>> {
    let filter = EventFilter {
        event_type: query.r#type,
        since: parse_time("since", query.since, PlainDate::Start)?,
        until: parse_time("until", query.until, PlainDate::End)?,
    };
    let feed = app.history.feed(&reader, query.from.unwrap_or(0), query.limit, filter).await?;
    Ok(Json(Feed {
        events: Event::all(&app, &reader, feed.events).await?,
        next_from: feed.next_from,
        log_size: feed.log_size,
    }))
}

#[derive(Serialize, ToSchema)]
struct History {
    license_key_id: Uuid,
    events: Vec<SummarizedEvent>,
    next_cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct SummarizedEvent {
    /// Who did what, when and why. Plain text for people; its wording may change.
    summary: String,
    #[serde(flatten)]
    event: Event,
}

/// Show a key's history
///
/// Oldest first, each event also in plain words.
#[utoipa::path(
    get, path = "/audit/license-keys/{key}/events", tag = "Audit", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id"), PaginationQuery),
    responses((status = OK, body = History))
)]
async fn tell_history(
    State(app): State<App>,
    As(reader): As<Reader>,
    address: RateLimitAddress,
    Segment(key): Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<History>> {
    let id = app.resolve_key_id(&reader, address, &key).await?;
    let page = app.history.key_history(&reader, id, query.pagination()?).await?;
    let (summaries, events): (Vec<_>, Vec<_>) =
        page.items.into_iter().map(|one| (one.summary(), one.event)).unzip();
    let events = Event::all(&app, &reader, events).await?.into_iter().zip(summaries);
    let events = events.map(|(event, summary)| SummarizedEvent { summary, event }).collect();
    Ok(Json(History { license_key_id: id.0, events, next_cursor: page.next_cursor }))
}
