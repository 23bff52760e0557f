//! The log, its newest checkpoint, and the proof of one event.

use std::collections::HashMap;

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_app::history::{EventFilter, Feed, LoggedEvent, event_types};
use ledger_audit::{Checkpoint, leaf_hash};
use ledger_domain::{Digest, PlainDate, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{Capitalized, FormatDate, FormatNumber};
use crate::pages::input::Input;
use crate::pages::link;
use crate::routes::export::export_bundle;

const SHOWN: u32 = 50;

pub fn routes() -> Router<App> {
    let export =
        async |app: State<App>, session: ConsoleSession| export_bundle(app, session.into_caller()).await;
    Router::new()
        .route("/console/audit", get(show_log))
        .route("/console/audit/events/{position}", get(show_event))
        .route("/console/audit/bundle", get(export))
}

trait ToBase64 {
    fn base64(&self) -> String;
}

impl ToBase64 for Digest {
    fn base64(&self) -> String {
        BASE64_STANDARD.encode(self.0)
    }
}

trait KeyPageLink {
    fn key_page(&self) -> Option<String>;
}

impl KeyPageLink for LoggedEvent {
    fn key_page(&self) -> Option<String> {
        (self.entry.stream_type == "license_key").then(|| format!("/console/keys/{}", self.entry.stream))
    }
}

/// The names of those who acted, keyed by the log's `actor` field.
struct ActorNames(HashMap<String, String>);

impl ActorNames {
    async fn load(session: &ConsoleSession, events: &[LoggedEvent]) -> Result<Self> {
        let actors = events.iter().map(|event| event.actor.clone()).collect();
        Ok(Self(session.app.history.actor_names(&session.reader, actors).await?))
    }

    fn name(&self, event: &LoggedEvent) -> &str {
        &self.0[&event.actor]
    }
}

#[derive(Template)]
#[template(path = "console/audit.html")]
struct LogPage<'session> {
    input: &'session Input,
    checkpoint: Checkpoint,
    feed: Feed,
    actors: ActorNames,
    types: Vec<&'static str>,
    earlier: Option<String>,
    later: Option<String>,
}

pub(super) fn filter(input: &Input) -> Result<EventFilter, Refusal> {
    Ok(EventFilter {
        event_type: input.optional_text("type"),
        since: input.timestamp("since", PlainDate::Start)?,
        until: input.timestamp("until", PlainDate::End)?,
    })
}

/// Without a filter, the page starts at the newest events.
async fn show_log(session: ConsoleSession) -> Result<Response> {
    let (app, reader, input) = (&session.app, &session.reader, &session.input);
    let filter = filter(input)?;
    let is_filtered = filter != EventFilter::default();
    let from = match input.number("from")? {
        Some(from) => from,
        None if is_filtered => 0,
        None => app.history.log_size(reader).await?.saturating_sub(SHOWN.into()),
    };
    let feed = app.history.feed(reader, from, Some(SHOWN), filter).await?;
    let starting_at = |from: u64| {
        let [of_type, since, until] = ["type", "since", "until"].map(|name| (name, input.text(name)));
        link("/console/audit", &[of_type, since, until, ("from", &from.to_string())])
    };
    let earlier = if is_filtered { 0 } else { from.saturating_sub(SHOWN.into()) };
    let log = LogPage {
        input,
        checkpoint: app.proofs.checkpoint(reader.brand().id).await?,
        actors: ActorNames::load(&session, &feed.events).await?,
        types: event_types(),
        earlier: (from > 0).then(|| starting_at(earlier)),
        later: feed.next_from.map(starting_at),
        feed,
    };
    session.page("The log", &log)
}

#[derive(Template)]
#[template(path = "console/event.html")]
struct EventPage {
    event: LoggedEvent,
    actors: ActorNames,
    leaf: Digest,
    checkpoint: Checkpoint,
    /// `None` until a checkpoint covers the event.
    proof: Option<Vec<Digest>>,
    is_proof_valid: bool,
}

async fn show_event(session: ConsoleSession, Segment(position): Segment) -> Result<Response> {
    let (app, reader) = (&session.app, &session.reader);
    let missing = || ApiError::new(StatusCode::NOT_FOUND, "NOT_FOUND", "The log has no such position");
    let position = position.parse().map_err(|_| missing())?;
    let event = app
        .history
        .feed(reader, position, Some(1), EventFilter::default())
        .await?
        .events
        .pop()
        .ok_or_else(missing)?;
    let (leaf, checkpoint) =
        (leaf_hash(event.entry.line().as_bytes()), app.proofs.checkpoint(reader.brand().id).await?);
    let proof = match position < checkpoint.head.size {
        true => Some(
            app.proofs.inclusion_proof(reader.brand().id, position, Some(checkpoint.head.size)).await?.hashes,
        ),
        false => None,
    };
    let is_proof_valid = proof.as_ref().is_some_and(|proof| checkpoint.head.includes(position, leaf, proof));
    let actors = ActorNames::load(&session, std::slice::from_ref(&event)).await?;
    session.page(
        &format!("Event {position}"),
        &EventPage { event, actors, leaf, checkpoint, proof, is_proof_valid },
    )
}
