use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::history::event_types;
use ledger_app::webhooks::{Attempt, DeliveryStatus, WebhookView};
use ledger_domain::brand::WEBHOOKS_MAX;
use ledger_domain::{Refusal, WebhookId};

use super::ConsoleSession;
use super::api_keys::SecretPage;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{Capitalized, FormatDate, FormatNumber};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::any_text;
use crate::pages::notice::Notice;

const LIST: &str = "/console/webhooks";

pub fn routes() -> Router<App> {
    Router::new()
        .route(LIST, get(list))
        .route("/console/webhooks/new", form_route(add))
        .route("/console/webhooks/{id}", get(show))
        .route("/console/webhooks/{id}/replay", form_route(replay))
        .route("/console/webhooks/{id}/remove", form_route(remove))
}

trait CssClass {
    fn css_class(&self) -> &'static str;
}

impl CssClass for DeliveryStatus {
    fn css_class(&self) -> &'static str {
        match (self.due_at, self.failures) {
            (None, _) => "bad",
            (_, 0) => "good",
            _ => "grace",
        }
    }
}

#[derive(Template)]
#[template(path = "console/webhooks.html")]
struct WebhooksPage {
    /// Each with how many of its events wait.
    webhooks: Vec<(WebhookView, DeliveryStatus, String)>,
    can_manage: bool,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page =
        session.app.webhooks.list(&session.reader, session.input.pagination(WEBHOOKS_MAX as u32)?).await?;
    let mut webhooks = Vec::new();
    for (webhook, delivery) in page.items {
        let (count, is_all) =
            session.app.webhook_deliveries.waiting(&session.reader, &webhook.types, &delivery).await?;
        webhooks.push((
            webhook,
            delivery,
            format!("{}{}", if is_all { "" } else { "At least " }, count.with_noun("event")),
        ));
    }
    session.page("Webhooks", &WebhooksPage { webhooks, can_manage: session.can_manage() })
}

#[derive(Template)]
#[template(path = "console/webhook.html")]
struct WebhookPage {
    webhook: WebhookView,
    delivery: DeliveryStatus,
    attempts: Vec<Attempt>,
    can_manage: bool,
}

async fn find(session: &ConsoleSession, id: &Segment) -> Result<(WebhookView, DeliveryStatus)> {
    Ok(session.app.webhooks.get(&session.reader, WebhookId(id.id(Refusal::WebhookNotFound)?)).await?)
}

async fn show(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (webhook, delivery) = find(&session, &id).await?;
    let attempts = session.app.webhook_deliveries.attempts(&session.reader, webhook.id).await?;
    session.page("Webhook", &WebhookPage { webhook, delivery, attempts, can_manage: session.can_manage() })
}

async fn add(session: ConsoleSession) -> Result<Response> {
    let manager = session.manager()?;
    let types =
        Control::Checks(event_types().into_iter().map(|name| (name.to_owned(), name.to_owned())).collect());
    let form = Form {
        title: "Add a webhook".to_owned(),
        fields: vec![
            Field::new("url", "URL", Control::Text).required(),
            Field::new("types", "Events", types).hint("Tick none to get them all."),
        ],
        submit: "Add",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let add = async {
        let (url, types) = (session.input.required("url", any_text)?, session.input.all("types"));
        let (_, secret) = session.app.add_webhook(&manager, &url, &types).await?;
        let page = session
            .page("New webhook", &SecretPage { title: "The webhook's signing secret", secret, back: LIST })?;
        Ok(Notice::of_change("The webhook was added.").told_by(page))
    };
    session.handle_form(form, add).await
}

async fn replay(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, (webhook, delivery)) = (session.manager()?, find(&session, &id).await?);
    let page = format!("{LIST}/{}", webhook.id);
    let from = Field::new("from", "From position", Control::Number);
    let form = Form {
        title: "Replay this webhook".to_owned(),
        summary: vec![("URL", webhook.url), ("Replayed", delivery.replays.with_noun("time"))],
        context: vec![("Next position", delivery.position.with_commas()), ("Log size", delivery.log_size.with_commas())],
        fields: vec![from.hint("Leave it empty to go on from where it is. An earlier position sends events again, and a later one skips them.")],
        submit: "Replay",
        back: Some(page.clone()),
        ..Form::default()
    };
    let replay = async {
        session.app.webhooks.replay(&manager, webhook.id, session.input.number("from")?).await?;
        Notice::plain("The webhook is being tried again.").on(&page)
    };
    session.handle_form(form, replay).await
}

async fn remove(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, (webhook, _)) = (session.manager()?, find(&session, &id).await?);
    let form = Form {
        title: "Remove this webhook?".to_owned(),
        summary: vec![("URL", webhook.url)],
        explanation: "It gets no more events, and its secret is deleted.".to_owned(),
        submit: "Remove",
        is_destructive: true,
        back: Some(format!("{LIST}/{}", webhook.id)),
        ..Form::default()
    };
    let remove = async {
        session.app.webhooks.remove(&manager, webhook.id).await?;
        Notice::of_change("The webhook was removed.").on(LIST)
    };
    session.handle_form(form, remove).await
}
