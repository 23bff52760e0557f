use askama::Template;
use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::releases::{PACKAGE_BYTES_MAX, ReleaseView};
use ledger_domain::brand::Product;

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::pages::display::{FormatDate, FormatNumber};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::notice::Notice;

const SHOWN: u32 = 200;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products/{slug}/releases", get(list))
        .route("/console/products/{slug}/releases/new", form_route(publish))
        .route("/console/products/{slug}/releases/{version}/withdraw", form_route(withdraw))
}

#[derive(Template)]
#[template(path = "console/releases.html")]
struct ReleasesPage<'session> {
    product: &'session Product,
    page: Page<ReleaseView>,
    can_manage: bool,
}

async fn list(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let page = session.app.releases.list(&session.reader, &slug, session.input.pagination(SHOWN)?).await?;
    session.page(
        "Releases",
        &ReleasesPage {
            product: session.reader.brand().product(&slug)?,
            page,
            can_manage: session.can_manage(),
        },
    )
}

async fn publish(State(app): State<App>, Segment(slug): Segment, http_request: Request) -> Result<Response> {
    let (session, upload) = ConsoleSession::with_upload(&app, http_request, PACKAGE_BYTES_MAX).await?;
    let title = format!("Publish a release of {}", session.reader.brand().product(&slug)?.name);
    let list = format!("/console/products/{slug}/releases");
    let form = Form {
        title,
        fields: vec![
            Field::new("version", "Version", Control::Text)
                .required()
                .error_codes(&["RELEASE_ALREADY_EXISTS"]),
            Field::new("file", "Zip", Control::File)
                .required()
                .hint("At most 100 MiB. For WordPress, its top folder is the plugin's."),
            Field::new("changelog", "Changelog", Control::Lines),
            Field::new("description", "Description", Control::Lines),
            Field::new("requires", "Oldest WordPress", Control::Text),
            Field::new("tested", "Newest WordPress that it was tried on", Control::Text),
            Field::new("requires_php", "Oldest PHP", Control::Text),
        ],
        submit: "Publish",
        back: Some(list.clone()),
        ..Form::default()
    };
    let publish = async {
        let upload = upload.ok_or_else(|| ApiError::invalid("file", "must be chosen"))?;
        let published = app.publish_release(&session.manager()?, &slug, upload).await?;
        Notice::of_change(format!("Version {} is published.", published.release.version)).on(&list)
    };
    session.handle_form(form, publish).await
}

async fn withdraw(
    session: ConsoleSession,
    Segments(Segment(slug), Segment(version)): Segments,
) -> Result<Response> {
    let (manager, list) = (session.manager()?, format!("/console/products/{slug}/releases"));
    let product = manager.brand().product(&slug)?;
    let (release, published_at) = manager.brand().release(product.id, &version)?;
    let form = Form {
        title: format!("Withdraw {} {version}?", product.name),
        summary: vec![
            ("Published", format!("{} UTC", published_at.date_time())),
            ("SHA-256", release.sha256.to_string()),
        ],
        version: release.id.to_string(),
        explanation: "Its file is deleted, and the highest version that is left is offered instead."
            .to_owned(),
        submit: "Withdraw",
        is_destructive: true,
        back: Some(list.clone()),
        ..Form::default()
    };
    let withdraw = async {
        session.app.releases.withdraw(&manager, &slug, version.clone()).await?;
        Notice::of_change(format!("Version {version} was withdrawn.")).on(&list)
    };
    session.handle_form(form, withdraw).await
}
