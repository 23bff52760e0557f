use askama::Template;
use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ledger_audit::VerificationSummary;
use ledger_domain::Refusal;
use ledger_store::{Job, JobState};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::pages::display::{Capitalized, FormatDate, FormatNumber};
use crate::pages::redirect;

const PATH: &str = "/console/audit/verification";

pub fn routes() -> Router<App> {
    Router::new().route(PATH, get(show).post(start))
}

#[derive(Template)]
#[template(path = "console/verification.html")]
struct VerificationPage<'session> {
    job: Option<Job<VerificationSummary>>,
    is_running: bool,
    csrf: &'session str,
    checkpoint: &'session str,
    /// Why the entered checkpoint was refused.
    problem: Option<String>,
}

async fn show(session: ConsoleSession) -> Result<Response> {
    page(&session, None).await
}

async fn page(session: &ConsoleSession, problem: Option<String>) -> Result<Response> {
    let job = session.app.verifier.newest_job(session.reader.brand().id).await?;
    let is_running = matches!(job, Some(Job { state: JobState::Running { .. }, .. }));
    let page = session.page(
        "Verification",
        &VerificationPage {
            job,
            is_running,
            csrf: &session.layout.csrf,
            checkpoint: session.input.text("checkpoint"),
            problem,
        },
    )?;
    Ok((is_running.then_some([("refresh", "1")]), page).into_response())
}

async fn start(session: ConsoleSession) -> Result<Response> {
    match session
        .app
        .verifier
        .start_job(session.reader.write_context(), session.input.optional_text("checkpoint").as_deref())
        .await
    {
        Err(ledger_store::Error::Refused(Refusal::InvalidRequest { problem, .. })) => {
            Ok((StatusCode::BAD_REQUEST, page(&session, Some(problem)).await?).into_response())
        }
        started => Ok(started.map(|_| redirect(PATH))?),
    }
}
