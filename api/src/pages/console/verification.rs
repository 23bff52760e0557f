use askama::Template;
use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ledger::{Findings, Job, JobState};
use ledger_domain::Refusal;

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::pages::go_to;
use crate::pages::words::{Capitalized, Dates, Grouped};

const PATH: &str = "/console/audit/verification";

pub fn routes() -> Router<App> {
    Router::new().route(PATH, get(show).post(start))
}

#[derive(Template)]
#[template(path = "console/verification.html")]
struct Verification<'desk> {
    job: Option<Job<Findings>>,
    is_running: bool,
    csrf: &'desk str,
    kept: &'desk str,
    /// What is wrong with that.
    problem: Option<String>,
}

async fn show(desk: Desk) -> Result<Response> {
    page(&desk, None).await
}

async fn page(desk: &Desk, problem: Option<String>) -> Result<Response> {
    let job = desk.app.ledger.verification(&desk.reader).await?;
    let is_running = matches!(job, Some(Job { state: JobState::Running { .. }, .. }));
    let page = desk.page(
        "Verification",
        &Verification {
            job,
            is_running,
            csrf: &desk.frame.csrf,
            kept: desk.input.text("checkpoint"),
            problem,
        },
    )?;
    Ok((is_running.then_some([("refresh", "1")]), page).into_response())
}

async fn start(desk: Desk) -> Result<Response> {
    match desk.app.ledger.start_verification(&desk.reader, desk.input.given("checkpoint").as_deref()).await {
        Err(ledger::Error::Refused(Refusal::InvalidRequest { problem, .. })) => {
            Ok((StatusCode::BAD_REQUEST, page(&desk, Some(problem)).await?).into_response())
        }
        started => Ok(started.map(|_| go_to(PATH))?),
    }
}
