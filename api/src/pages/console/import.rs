use askama::Template;
use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ledger_domain::Refusal;
use ledger_importer::{ImportFiles, ImportOptions, ImportReport};
use ledger_store::{Job, JobState};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::display::{Capitalized, FormatDate, FormatNumber};
use crate::pages::form::{Control, Field, Form};
use crate::pages::{form_route, redirect};

/// An import takes a serving node's time and disk, so this is lower than the limit of the `import` command.
const FILE_BYTES_MAX: u64 = 32 << 20;
const RESULT: &str = "/console/import/result";

pub fn routes() -> Router<App> {
    Router::new().route("/console/import", form_route(start)).route(RESULT, get(show))
}

async fn start(mut session: ConsoleSession, http_request: Request) -> Result<Response> {
    let manager = session.manager()?;
    let upload = session.request.accept_upload(http_request, FILE_BYTES_MAX).await?;
    let (input, label) = (&session.input, "Product for rows that match none");
    let product = match session.product_options(|_| true) {
        Some(mut products) => {
            products.insert(0, ("-".to_owned(), "None: report such rows".to_owned()));
            Field::new("product", label, Control::choice(products)).value("-")
        }
        None => {
            Field::new("product", label, Control::Text).hint("Its slug. Leave it empty to report such rows.")
        }
    };
    let orders = [("-", "As the file's other dates show"), ("dmy", "3 April 2027"), ("mdy", "4 March 2027")];
    let form = Form {
        title: "Import licenses".to_owned(),
        explanation: "The whole file is checked first, and nothing is written if a row has a problem. Nobody is mailed. \
            Importing a file again writes nothing twice."
            .to_owned(),
        fields: vec![
            Field::new("file", "File", Control::File).required().hint(
                "An export of Easy Digital Downloads, License Manager for WooCommerce or Lemon Squeezy, or a CSV with \
                license_key, customer_email and product_slug. At most 32 MiB.",
            ),
            product,
            Field::new("dates", "03/04/2027 means", Control::choice(orders)).value("-"),
            Field::new("without_instances", "Accept keys whose sites or instances the export lacks", Control::Check),
            Field::new("dry_run", "Dry run: check and count, but write nothing", Control::Check).checked(true),
            Field::new("emails", "Emails", Control::File)
                .section("License Manager for WooCommerce")
                .hint("A CSV with the columns order_id and email."),
            Field::new("instances", "Instances", Control::File).section("Lemon Squeezy").hint("The listing of license-key-instances."),
        ],
        submit: "Start",
        back: Some("/console".to_owned()),
        ..Form::default()
    };
    let start = async {
        let missing = || ApiError::invalid("file", "must be chosen, and not be empty");
        let mut upload = upload.ok_or_else(missing)?;
        let files = ImportFiles {
            licenses: upload.take_file("file").await.ok_or_else(missing)?,
            emails: upload.take_file("emails").await,
            instances: upload.take_file("instances").await,
        };
        let options = ImportOptions {
            product: input.optional_text("product").filter(|slug| slug != "-"),
            date_order: input.text("dates").parse().ok(),
            without_instances: input.is_set("without_instances"),
            dry_run: input.is_set("dry_run"),
        };
        if !session.app.importer.start_job(&manager, files, options).await? {
            return Err(
                Refusal::invalid("file")("must wait for the import that is running".to_owned()).into()
            );
        }
        Ok(redirect(RESULT))
    };
    session.handle_form(form, start).await
}

#[derive(Template)]
#[template(path = "console/import.html")]
struct ImportPage {
    job: Job<ImportReport>,
}

async fn show(session: ConsoleSession) -> Result<Response> {
    let Some(job) = session.app.importer.newest_job(&*session.manager()?).await? else {
        return Ok(redirect("/console/import"));
    };
    let is_running = matches!(job.state, JobState::Running { .. });
    Ok((is_running.then_some([("refresh", "1")]), session.page("Import", &ImportPage { job })?)
        .into_response())
}
