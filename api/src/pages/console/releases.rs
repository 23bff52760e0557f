use askama::Template;
use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::releases::ReleaseView;
use ledger_domain::brand::Product;
use ledger_domain::release::{AudienceChange, Channel, FILE_BYTES_MAX, ReleaseFile};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::pages::display::{FormatDate, FormatNumber};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::whole_number;
use crate::pages::notice::Notice;

const SHOWN: u32 = 200;
const PLATFORMS: [(&str, &str); 4] =
    [("", "Any, as a zip"), ("windows", "Windows"), ("macos", "macOS"), ("linux", "Linux")];
const ARCHITECTURES: [(&str, &str); 6] = [
    ("", "None, for a zip"),
    ("x86_64", "x86_64 (x64)"),
    ("aarch64", "aarch64 (arm64)"),
    ("i686", "i686 (ia32)"),
    ("armv7", "armv7"),
    ("universal", "Universal"),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products/{slug}/releases", get(list))
        .route("/console/products/{slug}/releases/new", form_route(publish))
        .route("/console/products/{slug}/releases/{version}/rollout", form_route(change_rollout))
        .route("/console/products/{slug}/releases/{version}/withdraw", form_route(withdraw))
}

#[derive(Template)]
#[template(path = "console/releases.html")]
struct ReleasesPage<'session> {
    product: &'session Product,
    page: Page<ReleaseView>,
    can_manage: bool,
}

fn describe(file: &ReleaseFile) -> String {
    let size = format!("{} KiB", file.size_bytes.div_ceil(1024).with_commas());
    let Some(installer) = file.installer() else { return format!("Zip, {size}") };
    let signed = if installer.signature.is_some() { ", signed" } else { "" };
    format!("{} {} .{}, {size}{signed}", installer.platform, installer.arch_name(), installer.format())
}

fn channel_field() -> Field {
    Field::new("channel", "Channel", Control::Text).check(|name| Channel::parse(name).map(drop))
}

fn rollout_field() -> Field {
    Field::new("rollout_percent", "Percent of installations", Control::Number)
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
    let (session, upload) = ConsoleSession::with_upload(&app, http_request, FILE_BYTES_MAX).await?;
    let title = format!("Publish a release of {}", session.reader.brand().product(&slug)?.name);
    let list = format!("/console/products/{slug}/releases");
    let form = Form {
        title,
        fields: vec![
            Field::new("file", "File", Control::File)
                .required()
                .hint("At most 2 GiB. A zip, or a build for one platform. A plugin's or theme's zip fills in what you leave empty."),
            Field::new("version", "Version", Control::Text)
                .prefilled(&session.input)
                .error_codes(&["RELEASE_ALREADY_EXISTS"])
                .hint("A build for a version that is published already is added to it."),
            Field::new("changelog", "Changelog", Control::Lines),
            Field::new("description", "Description", Control::Lines),
            channel_field().section("Who is offered it").hint("If it is empty: stable, or beta for a pre-release."),
            rollout_field().hint("From 0 to 100. If it is empty, all."),
            Field::new("requires", "Oldest WordPress", Control::Text).section("WordPress"),
            Field::new("tested", "Newest WordPress that it was tried on", Control::Text),
            Field::new("requires_php", "Oldest PHP", Control::Text),
            Field::new("platform", "Platform", Control::choice(PLATFORMS)).section("Desktop apps"),
            Field::new("arch", "Architecture", Control::choice(ARCHITECTURES)),
            Field::new("signature", "Signature", Control::Lines)
                .hint("The content of Tauri's .sig file, or what Sparkle's sign_update prints."),
            Field::new("build", "Build number", Control::Text).hint("For Sparkle: CFBundleVersion, if that is not the version."),
            Field::new("minimum_system_version", "Oldest system", Control::Text)
                .hint("For Sparkle the version of macOS, and for electron-updater that of the kernel."),
        ],
        submit: "Publish",
        back: Some(list.clone()),
        ..Form::default()
    };
    let publish = async {
        let upload = upload.ok_or_else(|| ApiError::invalid("file", "must be chosen"))?;
        let published = app.publish_release(&session.manager()?, &slug, upload).await?;
        let done = if published.release.files.len() > 1 { "has the new build" } else { "is published" };
        Notice::of_change(format!("Version {} {done}.", published.release.version)).on(&list)
    };
    session.handle_form(form, publish).await
}

async fn change_rollout(
    session: ConsoleSession,
    Segments(Segment(slug), Segment(version)): Segments,
) -> Result<Response> {
    let (manager, list) = (session.manager()?, format!("/console/products/{slug}/releases"));
    let product = manager.brand().product(&slug)?;
    let release = manager.brand().release(product.id, &version)?;
    let form = Form {
        title: format!("Who is offered {} {version}?", product.name),
        fields: vec![
            channel_field()
                .required()
                .value(&release.audience.channel)
                .hint("Such as stable or beta. Every channel gets stable releases too."),
            rollout_field()
                .required()
                .value(release.audience.rollout_percent)
                .hint("From 0 to 100. Lowering it takes the release from nobody who has installed it."),
        ],
        version: release.id.to_string(),
        submit: "Save",
        back: Some(list.clone()),
        ..Form::default()
    };
    let change = async {
        let change = AudienceChange {
            channel: Some(session.input.required("channel", Channel::parse)?),
            rollout_percent: Some(session.input.required("rollout_percent", whole_number)?),
        };
        let audience = session
            .app
            .releases
            .change_audience(&manager, &slug, version.clone(), change)
            .await?
            .release
            .audience;
        Notice::of_change(format!(
            "Version {version} is offered to {}% of the channel {}.",
            audience.rollout_percent, audience.channel
        ))
        .on(&list)
    };
    session.handle_form(form, change).await
}

async fn withdraw(
    session: ConsoleSession,
    Segments(Segment(slug), Segment(version)): Segments,
) -> Result<Response> {
    let (manager, list) = (session.manager()?, format!("/console/products/{slug}/releases"));
    let product = manager.brand().product(&slug)?;
    let release = manager.brand().release(product.id, &version)?;
    let form = Form {
        title: format!("Withdraw {} {version}?", product.name),
        summary: vec![
            ("Published", format!("{} UTC", release.published_at.date_time())),
            ("Files", Vec::from_iter(release.files.iter().map(describe)).join("; ")),
        ],
        version: release.id.to_string(),
        explanation: "Its files are deleted, and the highest version that is left is offered instead."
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
