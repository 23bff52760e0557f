//! A key's page: as it is, or as it was at any instant.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::billing::{PurchaseFilter, PurchaseView};
use ledger_app::history::{DescribedEvent, KeyOverview, PastKey, PastKeyFilter, PastLicense};
use ledger_app::licensing::{ActivationView, BatchView, KeyDetails, OrderView};
use ledger_app::{Page, Pagination};
use ledger_domain::license_key::{HoldCause, RECENT_EVENTS};
use ledger_domain::organization::OrganizationSummary;
use ledger_domain::{Instance, KeyId, Phase, PlainDate, Refusal, Status, Timestamp};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{
    Badge, Capitalized, FormatDate, FormatNumber, PurchaseDisplay, TermsDisplay, customer_label,
    customer_page, hold_reason,
};
use crate::pages::input::none_if_later_today;
use crate::pages::link;
use crate::pages::timeline::TimelineChart;

const SITES_SHOWN: u32 = 25;
const PURCHASES_SHOWN: u32 = 5;
const SEATS_ON_HOST_SHOWN: u32 = 10;

pub fn routes() -> Router<App> {
    Router::new().route("/console/keys/{id}", get(show_key))
}

#[derive(Template)]
#[template(path = "console/key.html")]
struct KeyPage<'session> {
    session: &'session ConsoleSession,
    id: KeyId,
    key: PastKey,
    timeline: TimelineChart,
    issued_at: Timestamp,
    is_erased: bool,
    /// The instant that the page shows; `None` for now.
    as_of: Option<Timestamp>,
    now: Timestamp,
    /// The site that the user asked about, as typed.
    site: &'session str,
    /// Every seat that the key has had on that site's host. They explain a "no" that holds only for this instant or
    /// this path.
    seats_on_host: Vec<ActivationView>,
    organization: Option<OrganizationSummary>,
    /// That of a code.
    batch: Option<BatchView>,
    /// The newest. A page of another instant has none, since they are shown as they are now.
    purchases: Page<PurchaseView>,
    /// The key's customer, orders and notes as they are now. A page of another instant has none.
    details: Option<KeyDetails>,
    problem: Option<String>,
    events: Vec<DescribedEvent>,
    /// The sequence number of the newest event on this page.
    newest_shown: u64,
    /// How many events the key had at the instant shown.
    event_count: u64,
}

impl KeyPage<'_> {
    fn customer(&self) -> &str {
        customer_label(self.key.customer_email.as_deref(), self.key.is_anonymous)
    }

    fn can_act(&self) -> bool {
        self.session.can_support() && self.as_of.is_none() && !self.is_erased
    }

    fn order_of(&self, held: &PastLicense) -> Option<&OrderView> {
        self.details
            .as_ref()?
            .licenses
            .iter()
            .find(|view| view.license.id == held.status.license.id)?
            .order
            .as_ref()
    }

    fn is_unredeemed(&self) -> bool {
        self.key.code.is_some_and(|code| !code.is_redeemed)
    }

    fn is_withdrawn(&self) -> bool {
        let withdrawn_at = self.batch.as_ref().and_then(|view| view.batch.withdrawn_at);
        self.is_unredeemed() && withdrawn_at.is_some_and(|at| self.as_of.is_none_or(|as_of| at <= as_of))
    }

    fn redemption_page(&self) -> String {
        link("/console/codes/redeem", &[("license_key", &self.key.key)])
    }

    fn existed(&self) -> bool {
        self.as_of.is_none_or(|as_of| as_of >= self.issued_at)
    }

    fn is_past(&self) -> bool {
        self.as_of.is_some_and(|as_of| as_of < self.now)
    }

    fn when(&self) -> String {
        match self.as_of {
            Some(as_of) if as_of.saturating_add_micros(1).date() > as_of.date() => {
                format!("at the end of {} (UTC)", as_of.day())
            }
            Some(as_of) => format!("on {} UTC", as_of.date_time()),
            None => "now".to_owned(),
        }
    }

    fn phase(&self, held: &PastLicense) -> Phase {
        held.status.license.standing().phase(self.key.at)
    }

    /// Whether the site was licensed, and a sentence that says so.
    fn site_verdict(&self) -> (bool, String) {
        let (site, when) = (self.site, self.when());
        let (is, holds) = if self.is_past() { ("was", "held") } else { ("is", "holds") };
        let seated =
            self.key.licenses.iter().filter(|held| self.existed() && held.status.activated == Some(true));
        let (usable, unusable): (Vec<_>, Vec<_>) = seated.partition(|held| held.status.validity.is_valid);
        let names = Vec::from_iter(usable.iter().map(|held| held.status.product.name.as_str())).join(" and ");
        let sentence = match (usable.is_empty(), unusable.first()) {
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
        (!usable.is_empty(), sentence)
    }

    /// A link to this page with one parameter changed, and with pagination reset.
    fn link_with(&self, name: &str, value: impl ToString) -> String {
        let value = value.to_string();
        // A change of instant drops the product filter, since the product may not have existed then.
        let kept = ["at", "site", "product"]
            .into_iter()
            .filter(|kept| *kept != name && (*kept, name) != ("product", "at"));
        let parameters =
            kept.map(|kept| (kept, self.session.input.text(kept))).chain([(name, value.as_str())]);
        link(&self.session.path, &Vec::from_iter(parameters))
    }

    fn older_events(&self) -> Option<String> {
        let rest = self.newest_shown.checked_sub(RECENT_EVENTS.into()).filter(|rest| *rest > 0)?;
        Some(self.link_with("event", rest))
    }
}

async fn show_key(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (app, reader, input) = (&session.app, &session.reader, &session.input);
    let (id, now) = (KeyId(id.id(Refusal::LicenseNotFound)?), app.clock.now());
    let parsed = input
        .timestamp("at", PlainDate::End)
        .and_then(|at| Ok((at, input.optional("site", Instance::parse)?)));
    let problem = parsed.as_ref().err().map(|refusal| match refusal {
        Refusal::InvalidRequest { field, problem } if field == "at" => format!("The date {problem}."),
        other => format!("The {other}."),
    });
    let (at, instance) = parsed.unwrap_or_default();
    let as_of = none_if_later_today(at, now);

    let site = if instance.is_some() { input.text("site") } else { "" };
    let question = PastKeyFilter {
        at: as_of,
        product_slug: input.optional_text("product"),
        lists_only_the_instance: instance.is_some(),
        instance: instance.clone(),
        page: input.pagination(SITES_SHOWN)?,
    };
    let newest_event = input.number("event")?;
    let KeyOverview { key, issued_at, is_erased, timelines, event_count, events } =
        app.history.key_overview(reader, id, question, newest_event).await?;
    let seats_on_host = match &instance {
        Some(site) => app.license_queries.seats_on_host(reader, id, site, SEATS_ON_HOST_SHOWN).await?,
        None => Vec::new(),
    };
    let organization = match key.organization {
        Some(organization) => Some(app.organizations.get(reader.brand().id, organization).await?),
        None => None,
    };
    let batch = match key.code {
        Some(code) => Some(app.batches.get(reader, code.batch_id).await?),
        None => None,
    };
    let filter = PurchaseFilter { key: Some(id), ..PurchaseFilter::default() };
    let purchases = match as_of {
        None => {
            app.purchase_queries.list(reader, filter, Pagination::new(Some(PURCHASES_SHOWN), None)?).await?
        }
        Some(_) => Page { items: Vec::new(), next_cursor: None },
    };
    let page = KeyPage {
        session: &session,
        id,
        purchases,
        key,
        timeline: TimelineChart::new(&timelines, issued_at, now, as_of, &session.path, site),
        issued_at,
        is_erased,
        as_of,
        now,
        site,
        seats_on_host,
        organization,
        batch,
        details: if as_of.is_none() { Some(app.license_queries.key(reader, id).await?) } else { None },
        problem,
        events,
        newest_shown: newest_event.unwrap_or(event_count).min(event_count),
        event_count,
    };
    session.page("License key", &page)
}
