use std::collections::HashMap;

use askama::Template;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ledger_importer::{ImportFiles, ImportOptions, ImportReport};
use ledger_store::{Job, JobState};
use uuid::Uuid;

use super::ConsoleSession;
use super::import_files::{DryRun, KeptFiles, uploaded_files};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{Capitalized, FormatDate, FormatNumber};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::Input;
use crate::pages::notice::Notice;
use crate::pages::{form_route, no_such_page};

/// An import takes a serving node's time and disk, so this is lower than the limit of the `import` command.
const FILE_BYTES_MAX: u64 = 32 << 20;
const START: &str = "/console/import";
const RESULTS: &str = "/console/import/result";
const RESULTS_SHOWN: u32 = 100;
/// The fields that a dry run's result passes on.
const OPTIONS: [&str; 3] = ["product", "dates", "without_instances"];
/// The importer's messages name the command's options. These are the form's words for them.
const OWN_WORDS: [(&str, &str); 7] = [
    ("say --dates dmy or --dates mdy", "choose what “03/04/2027 means”"),
    ("say --without-instances", "tick “Accept keys whose sites or instances the export lacks”"),
    ("with --product", "under “Product for rows that match none”"),
    ("with --emails", "under “Emails”"),
    ("with --instances", "under “Instances”"),
    ("external_ids.lemon_squeezy_product_id", "id as its “Lemon Squeezy: product id”"),
    ("external_ids.woocommerce_product_id", "id as its “WooCommerce: product id”"),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route(START, form_route(upload))
        .route(RESULTS, get(list))
        .route("/console/import/result/{id}", get(show))
        .route("/console/import/result/{id}/again", form_route(run_again))
}

/// `earlier` has the options' first values.
fn option_fields(session: &ConsoleSession, earlier: &Input) -> [Field; 4] {
    let (label, chosen) =
        ("Product for rows that match none", |name| earlier.optional_text(name).unwrap_or("-".to_owned()));
    let product = match session.product_options(|_| true) {
        Some(mut products) => {
            products.insert(0, ("-".to_owned(), "None: report such rows".to_owned()));
            Field::new("product", label, Control::choice(products)).value(chosen("product"))
        }
        None => Field::new("product", label, Control::Text)
            .value(earlier.text("product"))
            .hint("Its slug. Leave it empty to report such rows."),
    };
    let orders = [("-", "As the file's other dates show"), ("dmy", "3 April 2027"), ("mdy", "4 March 2027")];
    [
        product,
        Field::new("dates", "03/04/2027 means", Control::choice(orders)).value(chosen("dates")),
        Field::new(
            "without_instances",
            "Accept keys whose sites or instances the export lacks",
            Control::Check,
        )
        .value(earlier.text("without_instances")),
        Field::new("dry_run", "Dry run: check and count, but write nothing", Control::Check).checked(true),
    ]
}

async fn upload(State(app): State<App>, http_request: Request) -> Result<Response> {
    let (session, upload) = ConsoleSession::with_upload(&app, http_request, FILE_BYTES_MAX).await?;
    let file = Field::new("file", "File", Control::File).required().hint(
        "An export of Easy Digital Downloads, License Manager for WooCommerce, Digital License Manager or Lemon \
        Squeezy, or a CSV with license_key, customer_email and product_slug. At most 32 MiB.",
    );
    let further_files = [
        Field::new("emails", "Emails", Control::File)
            .section("License Manager for WooCommerce, and Digital License Manager")
            .hint("A CSV with the columns email and order_id, user_id or license_key."),
        Field::new("instances", "Instances", Control::File)
            .section("Lemon Squeezy")
            .hint("The listing of license-key-instances."),
    ];
    let form = Form {
        title: "Import licenses".to_owned(),
        explanation: "The whole file is checked first, and nothing is written if a row has a problem. Nobody is mailed. \
            Importing a file again writes nothing twice."
            .to_owned(),
        fields: [file].into_iter().chain(option_fields(&session, &Input::default())).chain(further_files).collect(),
        submit: "Start",
        back: Some("/console".to_owned()),
        links: vec![("Earlier imports".to_owned(), RESULTS.to_owned())],
        ..Form::default()
    };
    let start = async {
        let missing = || ApiError::invalid("file", "must be chosen, and not be empty");
        let mut upload = upload.ok_or_else(missing)?;
        let kept = if session.input.is_set("dry_run") {
            Some(KeptFiles::keep(&session, &mut upload).await?)
        } else {
            None
        };
        start(&session, uploaded_files(upload).await.ok_or_else(missing)?, kept).await
    };
    session.handle_form(form, start).await
}

/// Imports a dry run's files, or checks them with other options.
async fn run_again(session: ConsoleSession, id: Segment) -> Result<Response> {
    let job = find(&session, &id).await?;
    let gone = || Notice::plain("That file is no longer kept. Upload it again.").warning().on(START);
    let Some(DryRun { files, options }) = DryRun::of(&session, job.id).await? else { return gone() };
    let form = Form {
        title: "Import the same file".to_owned(),
        fields: option_fields(&session, &options).into(),
        submit: "Start",
        back: Some(format!("{RESULTS}/{}", job.id)),
        ..Form::default()
    };
    let start = async {
        let Some(restored) = files.restore(&session).await? else { return gone() };
        start(&session, restored, Some(files)).await
    };
    session.handle_form(form, start).await
}

async fn start(session: &ConsoleSession, files: ImportFiles, kept: Option<KeptFiles>) -> Result<Response> {
    let input = &session.input;
    let options = ImportOptions {
        product: input.optional_text("product").filter(|slug| slug != "-"),
        date_order: input.text("dates").parse().ok(),
        without_instances: input.is_set("without_instances"),
        dry_run: input.is_set("dry_run"),
    };
    let is_dry_run = options.dry_run;
    let id = session.app.importer.start_job(&session.manager()?, files, options).await?;
    let id = id.ok_or_else(|| {
        ApiError::new(StatusCode::CONFLICT, "IMPORT_RUNNING", "Another import is running; wait for its end")
    })?;
    if let Some(files) = kept.filter(|_| is_dry_run) {
        let options =
            Input::from_fields(OPTIONS.map(|name| (name.to_owned(), input.text(name).to_owned())).into());
        DryRun { files, options }.keep(session, id).await?;
    }
    Notice::plain(if is_dry_run { "The dry run was started." } else { "The import was started." })
        .on(&format!("{RESULTS}/{id}"))
}

async fn find(session: &ConsoleSession, Segment(id): &Segment) -> Result<Job<ImportReport>> {
    let (manager, id) = (session.manager()?, id.parse::<Uuid>().map_err(|_| no_such_page())?);
    session.app.importer.jobs(&manager, Some(id), 1).await?.pop().ok_or_else(no_such_page)
}

#[derive(Template)]
#[template(path = "console/import.html")]
struct ImportPage<'session> {
    session: &'session ConsoleSession,
    job: Job<ImportReport>,
    /// If this browser's files are still kept.
    dry_run: Option<DryRun>,
}

fn in_own_words(message: &str) -> String {
    OWN_WORDS
        .into_iter()
        .fold(message.capitalized(), |message, (option, words)| message.replace(option, words))
}

async fn show(session: ConsoleSession, id: Segment) -> Result<Response> {
    let job = find(&session, &id).await?;
    let refresh = matches!(job.state, JobState::Running { .. }).then_some([("refresh", "1")]);
    let page = ImportPage { session: &session, dry_run: DryRun::of(&session, job.id).await?, job };
    Ok((refresh, session.page("Import", &page)?).into_response())
}

#[derive(Template)]
#[template(path = "console/imports.html")]
struct ImportsPage {
    jobs: Vec<Job<ImportReport>>,
    actors: HashMap<String, String>,
}

fn outcome(job: &Job<ImportReport>) -> String {
    match &job.state {
        JobState::Running { .. } => "Running".to_owned(),
        JobState::Failed(_) => "It broke off".to_owned(),
        JobState::Finished(report) if !report.problems.is_empty() => "The file has problems".to_owned(),
        JobState::Finished(report) if report.dry_run => {
            format!("A dry run for {}", report.imported.with_noun("license"))
        }
        JobState::Finished(report) => format!("Imported {}", report.imported.with_noun("license")),
    }
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let manager = session.manager()?;
    let jobs = session.app.importer.jobs(&manager, None, RESULTS_SHOWN).await?;
    let actors = session
        .app
        .history
        .actor_names(&manager, jobs.iter().filter_map(|job| job.actor.clone()).collect())
        .await?;
    session.page("Imports", &ImportsPage { jobs, actors })
}
