use askama::Template;
use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ledger::{ImportFiles, ImportOptions, ImportReport, Job, JobState};
use ledger_domain::Refusal;

use super::Desk;
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::form::{Control, Field, Form};
use crate::pages::words::{Capitalized, Dates, Grouped};
use crate::pages::{asks, go_to};

/// A serving node holds the rows in memory. The command takes larger files.
const FILE_BYTES_MAX: u64 = 32 << 20;
const RESULT: &str = "/console/import/result";

pub fn routes() -> Router<App> {
    Router::new().route("/console/import", asks(start)).route(RESULT, get(show))
}

async fn start(mut desk: Desk, request: Request) -> Result<Response> {
    let manager = desk.manager()?;
    let upload = desk.visit.accept_upload(request, FILE_BYTES_MAX).await?;
    let (input, mut products) = (&desk.input, desk.product_choice());
    products.insert(0, ("-".to_owned(), "None: report such rows".to_owned()));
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
            Field::new("product", "Product for rows that match none", Control::choice(products)).value("-"),
            Field::new("dates", "03/04/2027 means", Control::choice(orders)).value("-"),
            Field::new("without_instances", "Accept keys whose sites or instances the export lacks", Control::Check),
            Field::new("dry_run", "Dry run: check and count, but write nothing", Control::Check).checked(true),
            Field::new("emails", "Emails", Control::File)
                .under("License Manager for WooCommerce")
                .hint("A CSV with the columns order_id and email."),
            Field::new("instances", "Instances", Control::File).under("Lemon Squeezy").hint("The listing of license-key-instances."),
        ],
        submit: "Start",
        back: Some("/console".to_owned()),
        ..Form::default()
    };
    let start = async {
        let missing = || ApiError::invalid("file", "must be chosen, and not be empty");
        let mut upload = upload.ok_or_else(missing)?;
        let files = ImportFiles {
            licenses: upload.take_bytes("file").await?.ok_or_else(missing)?,
            emails: upload.take_bytes("emails").await?,
            instances: upload.take_bytes("instances").await?,
        };
        let options = ImportOptions {
            product: input.given("product").filter(|slug| slug != "-"),
            date_order: input.text("dates").parse().ok(),
            without_instances: input.is_set("without_instances"),
            dry_run: input.is_set("dry_run"),
        };
        if !desk.app.ledger.start_import(&manager, files, options).await? {
            return Err(
                Refusal::invalid("file")("must wait for the import that is running".to_owned()).into()
            );
        }
        Ok(go_to(RESULT))
    };
    desk.ask(form, start).await
}

#[derive(Template)]
#[template(path = "console/import.html")]
struct Imported {
    job: Job<ImportReport>,
}

async fn show(desk: Desk) -> Result<Response> {
    let Some(job) = desk.app.ledger.last_import(&*desk.manager()?).await? else {
        return Ok(go_to("/console/import"));
    };
    let is_running = matches!(job.state, JobState::Running { .. });
    Ok((is_running.then_some([("refresh", "1")]), desk.page("Import", &Imported { job })?).into_response())
}
