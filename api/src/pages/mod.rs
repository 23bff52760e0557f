//! The console and the portal: pages rendered on the server, with no script. They call the ledger as the API does.

mod chart;
mod console;
mod cookies;
mod display;
mod draft;
mod field;
mod form;
mod input;
mod layout;
mod middleware;
mod notice;
mod offline;
mod portal;
mod request;
mod seats;
mod shown;
mod submission;
mod timeline;

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::handler::Handler;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get};

use self::layout::Layout;
pub use self::middleware::refuse_body;
use crate::App;
use crate::error::{ApiError, Result};
use crate::protocols::{ProtocolRequest, handle_edd_at_root};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; \
    frame-ancestors 'none'";

pub fn routes(app: &App) -> Router<App> {
    let asset = |content_type: &'static str, content: &'static str| {
        get(async move || {
            ([(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "max-age=300")], content)
        })
    };
    Router::new()
        .route("/assets/pages.css", asset("text/css", include_str!("../../assets/pages.css")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .merge(console::routes())
        .merge(portal::routes())
        .layer(from_fn_with_state(app.clone(), middleware::finish))
        .route("/", form_route(root))
}

/// Routes GET and POST to a handler that both shows a form and receives it.
fn form_route<T: 'static>(handler: impl Handler<T, App>) -> MethodRouter<App> {
    get(handler.clone()).post(handler)
}

fn redirect(path: &str) -> Response {
    Redirect::to(path).into_response()
}

/// Builds a URL from a path, which may have a query, and the parameters that are not empty.
fn link(path: &str, parameters: &[(&str, &str)]) -> String {
    let non_empty = parameters.iter().filter(|(_, value)| !value.is_empty());
    match form_urlencoded::Serializer::new(String::new()).extend_pairs(non_empty).finish() {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}{}{query}", if path.contains('?') { '&' } else { '?' }),
    }
}

#[derive(Template)]
#[template(path = "welcome.html")]
struct WelcomePage;

/// The welcome page. It also serves EDD's clients, which send their requests to a store's front page.
async fn root(State(app): State<App>, request: ProtocolRequest) -> Result<Response> {
    match handle_edd_at_root(app, request).await {
        Some(answer) => answer,
        None => {
            Ok((security_headers(), Layout::anonymous("/").render("Welcome", &WelcomePage)?).into_response())
        }
    }
}

fn no_such_page() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "NOT_FOUND", "There is no page at this address")
}

fn security_headers() -> [(HeaderName, HeaderValue); 2] {
    [
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY)),
        (header::REFERRER_POLICY, HeaderValue::from_static("same-origin")),
    ]
}
