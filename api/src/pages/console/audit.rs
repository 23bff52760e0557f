//! The log, its newest checkpoint, and the proof of one event.

use std::collections::{BTreeSet, HashMap};

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use base64::prelude::{BASE64_STANDARD, Engine};
use ledger::{Checkpoint, EventFilter, Feed, LoggedEvent, event_types, leaf_hash};
use ledger_domain::{ApiKeyId, Digest, PlainDate};

use super::Desk;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::input::Input;
use crate::pages::link;
use crate::pages::words::{Dates, Grouped};
use crate::routes::export::export_bundle;

const SHOWN: u32 = 50;

pub fn routes() -> Router<App> {
    let export = async |app: State<App>, desk: Desk| export_bundle(app, desk.into_caller()).await;
    Router::new()
        .route("/console/audit", get(show_log))
        .route("/console/audit/events/{position}", get(show_event))
        .route("/console/audit/bundle", get(export))
}

trait InBase64 {
    fn base64(&self) -> String;
}

impl InBase64 for Digest {
    fn base64(&self) -> String {
        BASE64_STANDARD.encode(self.0)
    }
}

trait OfKey {
    fn key_page(&self) -> Option<String>;
}

impl OfKey for LoggedEvent {
    fn key_page(&self) -> Option<String> {
        (self.entry.stream_type == "license_key").then(|| format!("/console/keys/{}", self.entry.stream))
    }
}

/// The names of the API keys that acted, by how the log writes them.
struct Actors(HashMap<String, String>);

impl Actors {
    async fn of(desk: &Desk, events: &[LoggedEvent]) -> Result<Self> {
        let mut names = HashMap::new();
        for actor in BTreeSet::from_iter(events.iter().map(|event| &event.actor)) {
            let id = actor.strip_prefix("api_key:").and_then(|id| id.parse().ok()).map(ApiKeyId);
            if let Some(id) = id.filter(|id| desk.reader.brand().api_keys.contains_key(id)) {
                names.extend(
                    desk.app.ledger.api_key(&desk.reader, id).await?.name.map(|name| (actor.clone(), name)),
                );
            }
        }
        Ok(Self(names))
    }

    fn name(&self, event: &LoggedEvent) -> String {
        self.0.get(&event.actor).map_or(event.actor.clone(), |name| format!("API key “{name}”"))
    }
}

#[derive(Template)]
#[template(path = "console/audit.html")]
struct Log<'desk> {
    input: &'desk Input,
    checkpoint: Checkpoint,
    feed: Feed,
    actors: Actors,
    types: Vec<&'static str>,
    earlier: Option<String>,
    later: Option<String>,
}

/// Unfiltered, it opens at the log's end.
async fn show_log(desk: Desk) -> Result<Response> {
    let (ledger, reader, input) = (&desk.app.ledger, &desk.reader, &desk.input);
    let filter = EventFilter {
        event_type: input.given("type"),
        since: input.instant("since", PlainDate::Start)?,
        until: input.instant("until", PlainDate::End)?,
    };
    let is_filtered = filter != EventFilter::default();
    let from = match input.number("from")? {
        Some(from) => from,
        None if is_filtered => 0,
        None => ledger.log_size(reader.brand().id).await?.saturating_sub(SHOWN.into()),
    };
    let feed = ledger.feed(reader, from, Some(SHOWN), filter).await?;
    let starting_at = |from: u64| {
        let [of_type, since, until] = ["type", "since", "until"].map(|name| (name, input.text(name)));
        link("/console/audit", &[of_type, since, until, ("from", &from.to_string())])
    };
    let earlier = if is_filtered { 0 } else { from.saturating_sub(SHOWN.into()) };
    let log = Log {
        input,
        checkpoint: ledger.first_or_newest_checkpoint(reader).await?,
        actors: Actors::of(&desk, &feed.events).await?,
        types: event_types(),
        earlier: (from > 0).then(|| starting_at(earlier)),
        later: feed.next_from.map(starting_at),
        feed,
    };
    desk.page("The log", &log)
}

#[derive(Template)]
#[template(path = "console/event.html")]
struct Proven {
    event: LoggedEvent,
    actors: Actors,
    leaf: Digest,
    checkpoint: Checkpoint,
    /// `None` until a checkpoint covers the event.
    proof: Option<Vec<Digest>>,
    holds: bool,
}

async fn show_event(desk: Desk, Segment(position): Segment) -> Result<Response> {
    let (ledger, reader) = (&desk.app.ledger, &desk.reader);
    let missing = || ApiError::new(StatusCode::NOT_FOUND, "NOT_FOUND", "The log has no such position");
    let position = position.parse().map_err(|_| missing())?;
    let event = ledger
        .feed(reader, position, Some(1), EventFilter::default())
        .await?
        .events
        .pop()
        .ok_or_else(missing)?;
    let (leaf, checkpoint) =
        (leaf_hash(event.entry.line().as_bytes()), ledger.first_or_newest_checkpoint(reader).await?);
    let proof = match position < checkpoint.head.size {
        true => Some(ledger.inclusion_proof(reader, position, Some(checkpoint.head.size)).await?.hashes),
        false => None,
    };
    let holds = proof.as_ref().is_some_and(|proof| checkpoint.head.includes(position, leaf, proof));
    let actors = Actors::of(&desk, std::slice::from_ref(&event)).await?;
    desk.page(&format!("Event {position}"), &Proven { event, actors, leaf, checkpoint, proof, holds })
}
