use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger::{Attempt, Delivery, Page, WebhookView, event_types};
use ledger_domain::brand::WEBHOOKS_MAX;
use ledger_domain::{Refusal, WebhookId};

use super::Desk;
use super::api_keys::ShownOnce;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::words::{Capitalized, Dates, Grouped};
use crate::pages::{asks, go_to};

const LIST: &str = "/console/webhooks";

pub fn routes() -> Router<App> {
    Router::new()
        .route(LIST, get(list))
        .route("/console/webhooks/new", asks(add))
        .route("/console/webhooks/{id}", get(show))
        .route("/console/webhooks/{id}/replay", asks(replay))
        .route("/console/webhooks/{id}/remove", asks(remove))
}

trait Toned {
    fn tone(&self) -> &'static str;
}

impl Toned for Delivery {
    fn tone(&self) -> &'static str {
        match (self.due_at, self.failures) {
            (None, _) => "bad",
            (_, 0) => "good",
            _ => "grace",
        }
    }
}

#[derive(Template)]
#[template(path = "console/webhooks.html")]
struct Webhooks {
    page: Page<(WebhookView, Delivery)>,
    may_act: bool,
}

async fn list(desk: Desk) -> Result<Response> {
    let page = desk.app.ledger.webhooks(&desk.reader, desk.input.page(WEBHOOKS_MAX as u32)?).await?;
    desk.page("Webhooks", &Webhooks { page, may_act: desk.may_act() })
}

#[derive(Template)]
#[template(path = "console/webhook.html")]
struct Inspected {
    webhook: WebhookView,
    delivery: Delivery,
    attempts: Vec<Attempt>,
    may_act: bool,
}

async fn find(desk: &Desk, id: &Segment) -> Result<(WebhookView, Delivery)> {
    Ok(desk.app.ledger.webhook(&desk.reader, WebhookId(id.id(Refusal::WebhookNotFound)?)).await?)
}

async fn show(desk: Desk, id: Segment) -> Result<Response> {
    let (webhook, delivery) = find(&desk, &id).await?;
    let attempts = desk.app.ledger.webhook_attempts(&desk.reader, webhook.id).await?;
    desk.page("Webhook", &Inspected { webhook, delivery, attempts, may_act: desk.may_act() })
}

async fn add(desk: Desk) -> Result<Response> {
    let manager = desk.manager()?;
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
        let (url, types) = (desk.input.required("url", any_text)?, desk.input.all("types"));
        let (_, secret) = desk.app.add_webhook(&manager, &url, &types).await?;
        desk.page("New webhook", &ShownOnce { title: "The webhook's signing secret", secret, back: LIST })
    };
    desk.ask(form, add).await
}

async fn replay(desk: Desk, id: Segment) -> Result<Response> {
    let (manager, (webhook, delivery)) = (desk.manager()?, find(&desk, &id).await?);
    let page = format!("{LIST}/{}", webhook.id);
    let from = Field::new("from", "From position", Control::Number).value(delivery.position);
    let form = Form {
        title: "Replay this webhook".to_owned(),
        facts: vec![("URL", webhook.url), ("Log size", delivery.log_size.grouped())],
        fields: vec![from.hint("An earlier position sends events again, and a later one skips them.")],
        submit: "Replay",
        back: Some(page.clone()),
        ..Form::default()
    };
    let replay = async {
        desk.app.ledger.replay_webhook(&manager, webhook.id, desk.input.number("from")?).await?;
        Ok(go_to(&format!("{page}?done=replayed")))
    };
    desk.ask(form, replay).await
}

async fn remove(desk: Desk, id: Segment) -> Result<Response> {
    let (manager, (webhook, _)) = (desk.manager()?, find(&desk, &id).await?);
    let form = Form {
        title: "Remove this webhook?".to_owned(),
        facts: vec![("URL", webhook.url)],
        explanation: "It gets no more events, and its secret is deleted.".to_owned(),
        submit: "Remove",
        is_destructive: true,
        back: Some(format!("{LIST}/{}", webhook.id)),
        ..Form::default()
    };
    let remove = async {
        desk.app.ledger.remove_webhook(&manager, webhook.id).await?;
        Ok(go_to("/console/webhooks?done=removed"))
    };
    desk.ask(form, remove).await
}
