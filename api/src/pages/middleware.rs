//! What happens around every page's handler, so that no handler has to think of it: a form acts once, its notice is
//! true, what was typed outlives a session, and an error is a page.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use askama::Template;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ledger_domain::BrandId;
use ledger_store::Error;
use tracing::Instrument;
use uuid::Uuid;

use super::display::Capitalized;
use super::draft::Draft;
use super::input::Input;
use super::layout::Layout;
use super::notice::Notice;
use super::request::{Area, FORM_EXPIRED, own_url};
use super::shown::Shown;
use super::submission::{Claim, Reply};
use super::{link, redirect, security_headers};
use crate::App;
use crate::error::{ApiError, Result};
use crate::limits::BufferedBody;

/// How often a form's handler starts again because its subject changed between its reading and its writing.
const RESTARTS_MAX: u32 = 8;

/// What the extractors learn of a request, and the middleware needs after its handler.
#[derive(Default)]
pub struct Findings {
    /// The value of the session cookie.
    pub secret: String,
    /// Once it is known who is signed in.
    pub layout: Option<Layout>,
    pub draft: Option<Draft>,
    pub claim: Option<Claim>,
    /// The reply to an earlier submission of the same form, which is this one's too.
    pub replay: Option<Reply>,
    /// The request's id, and where its events would be: in this brand's log, from this position on.
    pub log_mark: Option<(Uuid, BrandId, u64)>,
    pub may_restart: bool,
}

#[derive(Clone, Default)]
pub struct SharedFindings(Arc<Mutex<Findings>>);

impl SharedFindings {
    pub fn lock(&self) -> MutexGuard<'_, Findings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub async fn finish(State(app): State<App>, mut request: Request, next: Next) -> Response {
    let (uri, is_post, shared) =
        (request.uri().clone(), request.method() == Method::POST, SharedFindings::default());
    request.extensions_mut().insert(shared.clone());
    let answer = answer(app, request, next, shared.clone());
    let answer = match is_post {
        // A double click hangs up on the first request. It must go on, so that the second gets its result.
        true => tokio::spawn(answer.in_current_span()).await.map_err(ApiError::internal).flatten(),
        false => answer.await,
    };
    let mut response = answer.into_response();
    if let Some(error) = response.extensions_mut().remove::<ApiError>() {
        response = error_page(&error, response, &uri, shared.lock().layout.take());
    }
    response.headers_mut().extend(security_headers());
    response
}

async fn answer(app: App, request: Request, next: Next, shared: SharedFindings) -> Result<Response> {
    let (uri, is_get) = (request.uri().clone(), request.method() == Method::GET);
    let mut response = run_handler(request, next, &shared).await;
    let (secret, draft, claim, replay, log_mark) = {
        let mut found = shared.lock();
        (found.secret.clone(), found.draft.take(), found.claim.take(), found.replay.take(), found.log_mark)
    };
    if let Some(reply) = replay {
        return reply.send(&app, &secret).await;
    }
    if let Some(notice) = response.extensions_mut().remove::<Notice>() {
        let notice = notice.checked(&app, log_mark).await?;
        response.extensions_mut().insert(notice);
    }
    let error = response.extensions().get::<ApiError>().map(|error| (error.status, error.code));
    let response = Claim::settle(claim, response, &app, &secret).await?;
    match (error, draft) {
        (Some((StatusCode::UNAUTHORIZED, _)), None) => Ok(redirect_to_sign_in(&uri, is_get)),
        (Some((StatusCode::UNAUTHORIZED, _)), Some(draft)) => {
            draft.keep(&app, &uri, redirect_to_sign_in(&uri, true)).await
        }
        // They have signed in again since they opened the form.
        (Some((_, FORM_EXPIRED)), Some(draft)) => draft.keep(&app, &uri, redirect(&own_url(&uri))).await,
        (Some((StatusCode::NOT_FOUND, _)), Some(draft)) => {
            subject_is_gone(&draft.input).map_or(Ok(response), Err)
        }
        _ => Ok(response),
    }
}

/// The form cannot be shown again without its subject, so the message repeats what was typed.
fn subject_is_gone(input: &Input) -> Option<ApiError> {
    let mut message =
        "Nothing was done, since what this form was for is no longer here. Someone has removed it, or you \
        have switched to another brand"
            .to_owned();
    let typed = Shown::sent_with(input)?.typed(input).join("”, “");
    if !typed.is_empty() {
        message += &format!(". You had typed “{typed}”");
    }
    Some(ApiError::new(StatusCode::CONFLICT, Error::CHANGED, message))
}

async fn run_handler(request: Request, next: Next, shared: &SharedFindings) -> Response {
    if request.extensions().get::<BufferedBody>().is_none() {
        return next.run(request).await;
    }
    let (parts, _) = request.into_parts();
    let mut restarts = 0;
    loop {
        shared.lock().may_restart = restarts < RESTARTS_MAX;
        let response = next.clone().run(Request::from_parts(parts.clone(), Body::empty())).await;
        let has_changed =
            response.extensions().get::<ApiError>().is_some_and(|error| error.code == Error::CHANGED);
        if !has_changed || restarts == RESTARTS_MAX {
            return response;
        }
        restarts += 1;
    }
}

/// For a body that is refused before any handler runs, such as a large file that was chosen by mistake.
pub fn refuse_body(error: ApiError, uri: &Uri) -> Response {
    let mut response = error.clone().into_response();
    if uri.path().starts_with(Area::of(uri.path()).home()) {
        response = error_page(&error, response, uri, None);
        response.headers_mut().extend(security_headers());
    }
    response
}

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'error> {
    heading: &'static str,
    message: &'error str,
    home: &'static str,
}

/// It keeps the status and the headers of `response`, which has the error as JSON.
fn error_page(error: &ApiError, response: Response, uri: &Uri, layout: Option<Layout>) -> Response {
    let heading = match error.status {
        StatusCode::NOT_FOUND => "Not found",
        StatusCode::FORBIDDEN => "Not allowed",
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => "Try again in a moment",
        _ => "That did not work",
    };
    let layout = layout.unwrap_or_else(|| Layout::anonymous(Area::of(uri.path()).home()));
    let body = ErrorPage { heading, message: &error.message.capitalized(), home: layout.home };
    let ((mut parts, _), mut page) = (response.into_parts(), layout.render(heading, &body).into_response());
    parts.headers.remove(header::CONTENT_LENGTH);
    parts.headers.remove(header::CONTENT_TYPE);
    *page.status_mut() = parts.status;
    page.headers_mut().extend(parts.headers);
    page.extensions_mut().extend(parts.extensions);
    page
}

fn redirect_to_sign_in(uri: &Uri, returns: bool) -> Response {
    let home = Area::of(uri.path()).home();
    let query = Input::parse(uri.query().unwrap_or_default().as_bytes()).unwrap_or_default();
    let next =
        if returns && (uri.path() != home || query.is_set("q")) { own_url(uri) } else { String::new() };
    redirect(&link(&format!("{home}/sign-in"), &[("brand", query.text("brand")), ("next", &next)]))
}
