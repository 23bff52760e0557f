//! Changing the listed licenses in bulk: choosing the action, confirming its dry run, and watching the job.

use askama::Template;
use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ledger_app::licensing::LicenseView;
use ledger_app::{BulkJobRow, LicenseRow, Pagination};
use ledger_domain::brand::Brand;
use ledger_domain::bulk::{BulkAction, BulkFilter, BulkTerms};
use ledger_domain::{BulkJobId, Refusal, Status};

use super::ConsoleSession;
use super::licenses::{FILTERS, LIST, filter, link_with_filter};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{
    Badge, Capitalized, FormatDate, FormatNumber, LicenseDisplay, TermsDisplay, seat_count,
};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{Input, NO_CHOICE};
use crate::pages::notice::Notice;
use crate::pages::{form_route, link, redirect};

const CHOOSE: &str = "/console/licenses/bulk/new";
const CONFIRM: &str = "/console/licenses/bulk/confirm";
const ACTIONS: [(&str, &str); 4] = [
    ("renew", "Renew those that are usable now"),
    ("suspend", "Suspend"),
    ("resume", "Resume those that your staff suspended"),
    ("terms", "Change terms"),
];
const EXACT_COUNT_MAX: usize = 1_000;
/// The fields that each action reads.
const OPTIONS: [(&str, &str); 6] = [
    ("count", "renew"),
    ("seat_limit", "terms"),
    ("grace_days", "terms"),
    ("tier", "terms"),
    ("features", "terms"),
    ("allowed_versions", "terms"),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route(CHOOSE, form_route(choose))
        .route(CONFIRM, form_route(confirm))
        .route("/console/licenses/bulk/jobs/{id}", get(show))
        .route("/console/licenses/bulk/jobs/{id}/stop", form_route(stop))
}

pub fn describe(action: &BulkAction) -> String {
    match action {
        BulkAction::Renew(period) => format!("Renew for {period}"),
        BulkAction::Suspend => "Suspend".to_owned(),
        BulkAction::Resume => "Resume".to_owned(),
        BulkAction::Terms(BulkTerms { seats, grace_days, tier, features, allowed_versions }) => {
            let terms = [
                seats.map(seat_count),
                grace_days.map(|days| format!("{} of grace", days.with_noun("day"))),
                tier.as_ref().map(|tier| format!("the tier {tier}")),
                features.as_ref().map(|features| format!("the features {}", features.join(", "))),
                allowed_versions.as_ref().map(|versions| format!("the versions {}", versions.join(" or "))),
            ];
            format!("Set {}", Vec::from_iter(terms.into_iter().flatten()).join("; "))
        }
    }
}

pub fn describe_filter(filter: &BulkFilter, brand: &Brand) -> String {
    let parts = [
        filter
            .product_id
            .and_then(|id| brand.products.get(&id))
            .map(|product| format!("of {}", product.name)),
        filter.status.map(|status| {
            if status == Status::Valid { "not on hold".to_owned() } else { status.to_string() }
        }),
        filter.source.map(|source| format!("with the source {source}")),
        filter.expires_before.map(|limit| format!("expiring before {}", limit.day())),
        filter.has_order_ref.then(|| "of one order".to_owned()),
        filter.updated_since.as_ref().map(|since| format!("changed since {since}")),
    ];
    match Vec::from_iter(parts.into_iter().flatten()).join(", ") {
        parts if parts.is_empty() => "All licenses".to_owned(),
        parts => format!("Licenses {parts}"),
    }
}

fn action(input: &Input) -> Result<BulkAction> {
    let chosen = input.text("action");
    if let Some((unused, _)) =
        OPTIONS.into_iter().find(|(name, action)| input.is_set(name) && *action != chosen)
    {
        return Err(ApiError::invalid(unused, "does not go with the action that you chose; leave it empty"));
    }
    let lines = |name| input.is_set(name).then(|| input.lines(name));
    let action = match chosen {
        "renew" => BulkAction::Renew(
            input.period("count")?.ok_or_else(|| ApiError::invalid("count", "must not be empty"))?,
        ),
        "suspend" => BulkAction::Suspend,
        "resume" => BulkAction::Resume,
        "terms" => BulkAction::Terms(BulkTerms {
            seats: input.seats("seat_limit")?,
            grace_days: input.number("grace_days")?,
            tier: input.optional_text("tier"),
            features: lines("features"),
            allowed_versions: lines("allowed_versions"),
        }),
        _ => return Err(ApiError::invalid("action", NO_CHOICE)),
    };
    Ok(action.check().map(|()| action)?)
}

/// A link that passes the request's filter and action on.
fn link_with_action(path: &str, input: &Input) -> String {
    let names = ["action", "unit"].into_iter().chain(OPTIONS.map(|(name, _)| name));
    link(&link_with_filter(path, input), &Vec::from_iter(names.map(|name| (name, input.text(name)))))
}

fn filter_summary(session: &ConsoleSession) -> Vec<(&'static str, String)> {
    let value = |name| match (name, session.input.text(name)) {
        ("product_slug", slug) => {
            session.reader.brand().product(slug).map_or(slug, |product| &product.name).to_owned()
        }
        ("status", "valid") => "Not on hold".to_owned(),
        ("status" | "source", choice) => choice.capitalized(),
        (_, text) => text.to_owned(),
    };
    let summary = Vec::from_iter(
        FILTERS
            .into_iter()
            .filter(|(name, _)| session.input.is_set(name))
            .map(|(name, label)| (label, value(name))),
    );
    if summary.is_empty() {
        vec![("Filter", "None: every license of this brand".to_owned())]
    } else {
        summary
    }
}

async fn choose(session: ConsoleSession) -> Result<Response> {
    let (_, input) = (session.manager()?, &session.input);
    let [count, unit] = Field::new("count", "Renew for", Control::Number)
        .section("To renew")
        .period(None, &["days", "months", "years"]);
    let fields = [
        Field::new("action", "Action", Control::choice(ACTIONS)).required(),
        count,
        unit,
        Field::seats("seat_limit", "Seats", None)
            .section("To change terms")
            .hint("A term that you leave empty stays as it is."),
        Field::new("grace_days", "Days of grace", Control::Number),
        Field::new("tier", "Tier", Control::Text),
        Field::new("features", "Features", Control::Lines)
            .hint("One on each line. They replace each license's own."),
        Field::new("allowed_versions", "Allowed versions", Control::Lines)
            .hint("One requirement on each line."),
    ];
    let form = Form {
        title: "Change licenses in bulk".to_owned(),
        summary: filter_summary(&session),
        explanation: "Nothing changes yet: a dry run comes first.".to_owned(),
        fields: fields.map(|field| field.prefilled(input)).into(),
        submit: "Dry run",
        back: Some(link_with_filter(LIST, input)),
        ..Form::default()
    };
    let go_on = async { action(input).map(|_| redirect(&link_with_action(CONFIRM, input))) };
    session.handle_form(form, go_on).await
}

#[derive(Template)]
#[template(path = "console/bulk_sample.html")]
struct Sample {
    /// Each license with what it would become.
    sample: Vec<(LicenseView, LicenseRow)>,
    count: usize,
}

async fn confirm(session: ConsoleSession) -> Result<Response> {
    let (manager, input, jobs) = (session.manager()?, &session.input, &session.app.bulk_jobs);
    let (filter, action) = (filter(input)?, action(input)?);
    let preview = jobs.preview(&manager, &filter, &action).await?;
    // So that two people do not each give everyone the same free week.
    let last = jobs.list(&manager, Pagination::new(Some(1), None)?).await?.items.pop();
    let mut summary = [filter_summary(&session), vec![("Action", describe(&action))]].concat();
    summary.extend(last.as_ref().map(|job| {
        let (action, licenses) = (describe(&job.action), describe_filter(&job.filter, manager.brand()));
        ("Last change in bulk", format!("{licenses}: {action}, on {} UTC", job.started_at.date_time()))
    }));
    let mut context = vec![("Left as they are", (preview.matched - preview.count).with_noun("license"))];
    let count = ("Would change", preview.count.with_noun("license"));
    // At a busy brand a large count is never the same twice, so it must not make the form stale.
    if preview.count <= EXACT_COUNT_MAX {
        summary.push(count)
    } else {
        context.insert(0, count)
    }
    let form = Form {
        title: "Make this change?".to_owned(),
        summary,
        context,
        explanation: "This was a dry run, and nothing has changed yet.".to_owned(),
        warning: (matches!(action, BulkAction::Renew(_)) && preview.subscribed > 0).then(|| {
            format!(
                "Stripe goes on billing {} on the same days as before, so their next invoice takes up the added time. To \
                give subscribers free time, use a coupon or a credit at Stripe.",
                preview.subscribed.with_noun("license")
            )
        }),
        preview: Some(
            Sample { sample: preview.sample, count: preview.count }.render().map_err(ApiError::internal)?,
        ),
        fields: vec![Field::reason().required()],
        submit: "Change these licenses",
        is_destructive: true,
        back: Some(link_with_action(CHOOSE, input)),
        version: last.map(|job| job.id.to_string()).unwrap_or_default(),
        ..Form::default()
    };
    let start = async {
        let job = jobs.start(&manager, &filter, &action, Some(input.text("reason"))).await?;
        let text = match job.ended_at {
            Some(_) => format!("Changed {}.", job.changed.with_noun("license")),
            None => format!("Started on {}.", job.count.with_noun("license")),
        };
        Notice::of_change(text).on(&page_of(&job))
    };
    session.handle_form(form, start).await
}

fn page_of(job: &BulkJobRow) -> String {
    format!("{LIST}/bulk/jobs/{}", job.id)
}

#[derive(Template)]
#[template(path = "console/bulk_job.html")]
struct JobPage {
    job: BulkJobRow,
    licenses: String,
    starter: Option<String>,
    can_manage: bool,
}

async fn find(session: &ConsoleSession, id: &Segment) -> Result<BulkJobRow> {
    Ok(session.app.bulk_jobs.get(&session.reader, BulkJobId(id.id(Refusal::BulkJobNotFound)?)).await?)
}

async fn show(session: ConsoleSession, id: Segment) -> Result<Response> {
    let job = find(&session, &id).await?;
    let refresh = job.ended_at.is_none().then_some([("refresh", "2")]);
    let page = JobPage {
        licenses: describe_filter(&job.filter, session.reader.brand()),
        starter: session.app.history.starter_of(&session.reader, job.id).await?,
        job,
        can_manage: session.can_manage(),
    };
    Ok((refresh, session.page("Change in bulk", &page)?).into_response())
}

async fn stop(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, job) = (session.manager()?, find(&session, &id).await?);
    let form = Form {
        title: "Stop this change?".to_owned(),
        summary: vec![("Action", describe(&job.action)), ("State", job.state().capitalized())],
        explanation: "The licenses that it has changed stay changed, and it cannot be taken up again."
            .to_owned(),
        submit: "Stop",
        is_destructive: true,
        back: Some(page_of(&job)),
        ..Form::default()
    };
    let stop = async {
        let job = session.app.bulk_jobs.stop(&manager, job.id).await?;
        Notice::of_change(format!("Stopped after {}.", job.changed.with_noun("license"))).on(&page_of(&job))
    };
    session.handle_form(form, stop).await
}
