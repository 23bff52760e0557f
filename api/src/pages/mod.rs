//! The console and the portal: pages rendered on the server, with no script. They call the ledger as the API does.

mod chart;
mod console;
mod cookies;
mod display;
mod form;
mod input;
mod layout;
mod portal;
mod request;
mod timeline;

use askama::Template;
use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, any, get};

use self::input::Input;
use self::layout::Layout;
use self::request::Area;
use crate::App;
use crate::error::{ApiError, Result};
use crate::protocols::{ProtocolRequest, handle_edd_at_root};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; \
    frame-ancestors 'none'";

pub fn routes() -> Router<App> {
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
        .route("/console/{*unknown}", any(async || no_such_page()))
        .route("/portal/{*unknown}", any(async || no_such_page()))
        .layer(from_fn(render_errors_and_set_headers))
        .route("/", form_route(root))
}

/// Routes GET and POST to a handler that both shows a form and receives it.
fn form_route<T: 'static>(handler: impl Handler<T, App>) -> MethodRouter<App> {
    get(handler.clone()).post(handler)
}

fn redirect(path: &str) -> Response {
    Redirect::to(path).into_response()
}

/// Builds a URL from a path and the parameters that are not empty.
fn link(path: &str, parameters: &[(&str, &str)]) -> String {
    let non_empty = parameters.iter().filter(|(_, value)| !value.is_empty());
    match form_urlencoded::Serializer::new(String::new()).extend_pairs(non_empty).finish() {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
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

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'error> {
    heading: &'static str,
    message: &'error str,
    home: &'static str,
}

/// Turns API errors into error pages, or a 401 into a redirect to sign-in, and adds the security headers.
async fn render_errors_and_set_headers(request: Request, next: Next) -> Response {
    let (uri, is_get) = (request.uri().clone(), request.method() == Method::GET);
    let mut response = next.run(request).await;
    match response.extensions_mut().remove::<ApiError>() {
        Some(error) if error.status == StatusCode::UNAUTHORIZED => {
            response = redirect_to_sign_in(&uri, is_get)
        }
        Some(error) => {
            let (mut parts, _) = response.into_parts();
            parts.headers.remove(header::CONTENT_LENGTH);
            parts.headers.remove(header::CONTENT_TYPE);
            let mut page = error_page(&error, Area::of(uri.path()).home()).into_response();
            *page.status_mut() = parts.status;
            page.headers_mut().extend(parts.headers);
            page.extensions_mut().extend(parts.extensions);
            response = page;
        }
        None => {}
    }
    response.headers_mut().extend(security_headers());
    response
}

fn security_headers() -> [(HeaderName, HeaderValue); 2] {
    [
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY)),
        (header::REFERRER_POLICY, HeaderValue::from_static("same-origin")),
    ]
}

fn error_page(error: &ApiError, home: &'static str) -> Result<Response> {
    let heading = match error.status {
        StatusCode::NOT_FOUND => "Not found",
        StatusCode::FORBIDDEN => "Not allowed",
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => "Try again in a moment",
        _ => "That did not work",
    };
    Layout::anonymous(home).render(heading, &ErrorPage { heading, message: &error.message, home })
}

fn redirect_to_sign_in(uri: &Uri, is_get: bool) -> Response {
    let home = Area::of(uri.path()).home();
    let query = Input::parse(uri.query().unwrap_or_default().as_bytes()).unwrap_or_default();
    let next = uri
        .path_and_query()
        .filter(|_| is_get && (uri.path() != home || query.is_set("q")))
        .map_or("", |next| next.as_str());
    redirect(&link(&format!("{home}/sign-in"), &[("brand", query.text("brand")), ("next", next)]))
}
