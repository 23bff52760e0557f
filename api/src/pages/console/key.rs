//! A key's page: as it is, or as it was at any instant.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger::{ActivationView, OrganizationView, PastKey, PastLicense, PastQuestion, ToldEvent};
use ledger_domain::{Instance, KeyId, Phase, PlainDate, Refusal, Status, Timestamp};

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::input::unless_later_today;
use crate::pages::link;
use crate::pages::timeline::Picture;
use crate::pages::words::{Badge, Capitalized, Dates, ERASED_CUSTOMER, Grouped, Terms};

const SITES_SHOWN: u32 = 25;
const ON_HOST_SHOWN: u32 = 10;
const EVENTS_SHOWN: u32 = 25;

pub fn routes() -> Router<App> {
    Router::new().route("/console/keys/{id}", get(show_key))
}

#[derive(Template)]
#[template(path = "console/key.html")]
struct KeyPage<'desk> {
    desk: &'desk Desk,
    key: PastKey,
    picture: Picture,
    issued_at: Timestamp,
    is_erased: bool,
    /// `None` for now.
    picked: Option<Timestamp>,
    now: Timestamp,
    /// As it is asked about.
    site: &'desk str,
    /// Every seat that the key has had on that site's host, since a "no" can be for one hour or one path only.
    on_host: Vec<ActivationView>,
    organization: Option<OrganizationView>,
    problem: Option<String>,
    events: Vec<ToldEvent>,
    /// The number of the first event that is shown, and of the last that there is.
    newest_shown: u64,
    event_count: u64,
}

impl KeyPage<'_> {
    fn customer(&self) -> &str {
        self.key.customer_email.as_deref().unwrap_or(ERASED_CUSTOMER)
    }

    fn may_act(&self) -> bool {
        self.desk.may_act() && self.picked.is_none() && !self.is_erased
    }

    fn existed(&self) -> bool {
        self.picked.is_none_or(|picked| picked >= self.issued_at)
    }

    fn is_past(&self) -> bool {
        self.picked.is_some_and(|picked| picked < self.now)
    }

    fn when(&self) -> String {
        match self.picked {
            Some(picked) if picked.saturating_add_micros(1).date() > picked.date() => {
                format!("at the end of {} (UTC)", picked.day())
            }
            Some(picked) => format!("on {} UTC", picked.moment()),
            None => "now".to_owned(),
        }
    }

    fn phase(&self, held: &PastLicense) -> Phase {
        held.status.license.standing().phase(self.key.at)
    }

    /// Whether the site was licensed, and that in a sentence.
    fn verdict(&self) -> (bool, String) {
        let (site, when) = (self.site, self.when());
        let (is, holds) = if self.is_past() { ("was", "held") } else { ("is", "holds") };
        let seated =
            self.key.licenses.iter().filter(|held| self.existed() && held.status.activated == Some(true));
        let (usable, unusable): (Vec<_>, Vec<_>) = seated.partition(|held| held.status.validity.is_valid);
        let names = Vec::from_iter(usable.iter().map(|held| held.status.product.name.as_str())).join(" and ");
        let words = match (usable.is_empty(), unusable.first()) {
            _ if self.is_erased => {
                "The customer was erased, so nobody can tell which sites this key had.".to_owned()
            }
            (false, _) => format!("Yes: {site} {is} licensed for {names} {when}."),
            (true, Some(held)) => {
                let phase = self.phase(held).label().to_lowercase();
                format!("No: {site} {holds} a seat {when}, but the license {is} {phase}.")
            }
            (true, None) => format!("No: {site} {holds} no seat on this key {when}."),
        };
        (!usable.is_empty(), words)
    }

    /// This page, with one parameter changed and the lists back at their start.
    fn with(&self, name: &str, value: impl ToString) -> String {
        let value = value.to_string();
        // A product may not have existed at another instant.
        let kept = ["at", "site", "product"]
            .into_iter()
            .filter(|kept| *kept != name && (*kept, name) != ("product", "at"));
        let parameters = kept.map(|kept| (kept, self.desk.input.text(kept))).chain([(name, value.as_str())]);
        link(&self.desk.path, &Vec::from_iter(parameters))
    }

    fn older_events(&self) -> Option<String> {
        let rest = self.newest_shown.checked_sub(EVENTS_SHOWN.into()).filter(|rest| *rest > 0)?;
        Some(self.with("event", rest))
    }
}

async fn show_key(desk: Desk, id: Segment) -> Result<Response> {
    let (ledger, reader, input) = (&desk.app.ledger, &desk.reader, &desk.input);
    let (id, now) = (KeyId(id.id(Refusal::LicenseNotFound)?), ledger.now());
    let asked =
        input.instant("at", PlainDate::End).and_then(|at| Ok((at, input.optional("site", Instance::parse)?)));
    let problem = asked.as_ref().err().map(|refusal| match refusal {
        Refusal::InvalidRequest { field, problem } if field == "at" => format!("The date {problem}."),
        other => format!("The {other}."),
    });
    let (at, instance) = asked.unwrap_or_default();
    let picked = unless_later_today(at, now);

    let timeline = ledger.timeline(reader, id, picked).await?;
    let site = if instance.is_some() { input.text("site") } else { "" };
    let on_host = match &instance {
        Some(site) => ledger.seats_on_host(reader, id, site, ON_HOST_SHOWN).await?,
        None => Vec::new(),
    };
    let question = PastQuestion {
        at: picked.map(|picked| picked.max(timeline.issued_at)),
        product_slug: input.given("product"),
        lists_only_the_instance: instance.is_some(),
        instance,
        page: input.page(SITES_SHOWN)?,
    };
    let key = ledger.key_at(reader, id, question).await?;
    let organization = match key.organization {
        Some(organization) => Some(ledger.organization(reader.brand().id, organization).await?),
        None => None,
    };
    let event_count = timeline.events_by_then;
    let newest_shown = input.number("event")?.unwrap_or(event_count).min(event_count);
    let events = match newest_shown {
        0 => Vec::new(),
        last => ledger.key_history_back(reader, id, last, EVENTS_SHOWN).await?,
    };
    let page = KeyPage {
        desk: &desk,
        key,
        picture: Picture::of(&timeline, now, picked, &desk.path, site),
        issued_at: timeline.issued_at,
        is_erased: timeline.is_erased,
        picked,
        now,
        site,
        on_host,
        organization,
        problem,
        events,
        newest_shown,
        event_count,
    };
    desk.page("License key", &page)
}
