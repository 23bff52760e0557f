//! One request from a browser: its session cookie, its fields and its CSRF check.
//!
//! Before sign-in the cookie holds a random secret that belongs to no session. In both cases the CSRF token is a hash
//! of the cookie's value, which another site cannot know.

use std::time::Duration;

use askama::Template;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::response::Response;
use ledger_app::identity::{BROWSER_SESSION_LIFETIME, new_browser_secret};
use ledger_domain::Digest;
use ledger_domain::brand::Brand;
use ledger_store::{Idempotency, RequestContext};
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::draft::{self, Draft};
use super::input::Input;
use super::layout::Layout;
use super::middleware::SharedFindings;
use super::notice::Notice;
use super::submission::{Claim, Turn};
use super::{cookies, link, redirect};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{RateLimitAddress, request_context};
use crate::limits::BufferedBody;
use crate::upload::{Upload, text_parts};

/// The code of a form whose token is not that of the browser's present cookie.
pub const FORM_EXPIRED: &str = "FORM_EXPIRED";
const BRAND_COOKIE: &str = "ledger_brand";
const BRAND_COOKIE_MAX_AGE: Duration = Duration::from_secs(365 * 86_400);

#[derive(Clone, Copy)]
pub enum Area {
    Console,
    Portal,
}

impl Area {
    pub fn of(path: &str) -> Self {
        if path.starts_with("/portal") { Self::Portal } else { Self::Console }
    }

    pub fn home(self) -> &'static str {
        match self {
            Self::Console => "/console",
            Self::Portal => "/portal",
        }
    }

    fn cookie_name(self, app: &App) -> String {
        cookies::own_name(&app.settings, &format!("ledger_{}", &self.home()[1..]))
    }
}

pub struct PageRequest {
    pub app: App,
    /// The query's parameters and, in a POST, before those the form's fields.
    pub input: Input,
    /// The request submits a form, and has passed the CSRF check.
    pub is_post: bool,
    /// The request comes from another site, so it must cause no event.
    pub is_cross_site: bool,
    pub path: String,
    /// See [`own_url`].
    pub url: String,
    pub request_context: RequestContext,
    pub address: RateLimitAddress,
    pub layout: Layout,
    /// The value of the session cookie.
    pub secret: String,
    /// The slug of the brand that this browser last signed in to.
    pub last_brand: Option<String>,
    /// Why the form cannot be carried out as it was sent, whatever its fields say.
    pub(super) obstacle: Option<Obstacle>,
    pub(super) draft_secret: Option<String>,
    pub(super) findings: SharedFindings,
    /// The browser says that one of these pages sent the request, or it is no browser.
    is_from_own_page: bool,
    needs_cookie: bool,
}

pub enum Obstacle {
    /// See [`Turn::Altered`].
    SentBefore(String),
    FileTooLarge(ApiError),
}

impl FromRequestParts<App> for PageRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let address = RateLimitAddress::from_request_parts(parts, app).await?;
        let (path, headers) = (parts.uri.path().to_owned(), &parts.headers);
        let area = Area::of(&path);
        let is_secret =
            |value: &String| value.len() == 64 && value.bytes().all(|byte| byte.is_ascii_hexdigit());
        let cookie_secret = cookies::get(headers, &area.cookie_name(app)).filter(is_secret);
        let needs_cookie = cookie_secret.is_none();
        let secret = cookie_secret.unwrap_or_else(new_browser_secret);
        let findings = parts.extensions.get::<SharedFindings>().cloned().unwrap_or_default();
        findings.lock().secret.clone_from(&secret);

        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let is_own_origin = |origin: &str| {
            origin == app.settings.public_url
                || origin.split_once("://").map(|(_, host)| host) == header("host")
        };
        let mut request = Self {
            app: app.clone(),
            input: Input::parse(parts.uri.query().unwrap_or_default().as_bytes())?,
            is_post: false,
            is_cross_site: matches!(header("sec-fetch-site"), Some("cross-site" | "same-site")),
            path,
            url: own_url(&parts.uri),
            request_context: RequestContext { idempotency: None, ..request_context(parts)? },
            address,
            layout: Layout { csrf: csrf_token(&secret), ..Layout::anonymous(area.home()) },
            secret,
            last_brand: cookies::get(headers, BRAND_COOKIE),
            obstacle: None,
            draft_secret: cookies::get(headers, &cookies::own_name(&app.settings, draft::COOKIE))
                .filter(is_secret),
            findings,
            is_from_own_page: header("sec-fetch-site")
                .map_or(header("origin").is_none_or(is_own_origin), |site| site == "same-origin"),
            needs_cookie,
        };
        match parts.extensions.get::<BufferedBody>() {
            Some(BufferedBody(body)) => {
                let fields = match text_parts(headers, body).await? {
                    Some(fields) => Input::from_fields(fields),
                    None => Input::parse(body)?,
                };
                request.accept_form(fields, body).await?;
            }
            None if request.input.is_set("done") && !needs_cookie => {
                request.layout.notice =
                    Notice::take(app, &request.secret, request.input.text("done")).await?;
            }
            None => {}
        }
        Ok(request)
    }
}

impl PageRequest {
    /// Reads a multipart form and checks its CSRF token. Until then `is_post` is false, so nothing acts on an unchecked
    /// upload.
    pub async fn accept_upload(
        &mut self,
        http_request: Request,
        file_bytes_max: u64,
    ) -> Result<Option<Upload>> {
        if http_request.method() != Method::POST {
            return Ok(None);
        }
        let mut upload = self.app.uploads.read_form(http_request, file_bytes_max).await?;
        let mut fields = upload.fields.clone();
        fields.push(("files".to_owned(), hex::encode(&upload.hash)));
        self.accept_form(Input::from_fields(fields), &upload.hash).await?;
        self.obstacle = self.obstacle.take().or(upload.too_large.take().map(Obstacle::FileTooLarge));
        Ok(Some(upload))
    }

    /// For a multipart form from someone who is no longer signed in. Its files cannot be kept.
    pub async fn keep_fields_of_upload(mut self, http_request: Request, file_bytes_max: u64) -> Result<()> {
        if http_request.method() == Method::POST && self.input.is_set("once") && self.is_from_own_page {
            self.app.draft_budget.spend(&self.address.0)?;
            self.set_fields(Input::from_fields(
                self.app.uploads.read_fields(http_request, file_bytes_max).await?,
            ));
        }
        Ok(())
    }

    fn set_fields(&mut self, fields: Input) {
        self.input = fields.or(std::mem::take(&mut self.input));
        // Another site must not be able to fill in a form for someone to send.
        if self.input.is_set("once") && self.is_from_own_page {
            self.findings.lock().draft = Some(Draft {
                input: self.input.clone(),
                sender: self.address.0,
                secret: self.draft_secret.clone(),
            });
        }
    }

    async fn accept_form(&mut self, fields: Input, body: &[u8]) -> Result<()> {
        self.set_fields(fields);
        let is_forged = self.input.text("csrf").as_bytes().ct_ne(self.layout.csrf.as_bytes());
        if bool::from(is_forged) || self.is_cross_site {
            let message = "This form is out of date, or came from another site. Load its page again";
            return Err(ApiError::new(StatusCode::FORBIDDEN, FORM_EXPIRED, message));
        }
        self.is_post = true;
        if !self.input.is_set("once") {
            return Ok(());
        }
        // The claim below ends with its node. This also covers a write whose node stopped before it could answer.
        let key = digest(&SHA256, &[self.path.as_bytes(), body].concat());
        self.request_context.idempotency = Some(Idempotency::new(key.as_ref(), "POST", &self.path, body));
        if self.findings.lock().claim.is_some() {
            return Ok(());
        }
        let typed =
            Vec::from_iter(self.input.fields().filter(|(name, _)| !matches!(*name, "shown" | "attempt")));
        let content = Digest::sha256(&[link(&self.path, &typed).as_bytes()]);
        match Claim::take(&self.app, &self.input, content).await? {
            Turn::First(claim) => self.findings.lock().claim = Some(claim),
            Turn::Altered(result) => self.obstacle = Some(Obstacle::SentBefore(result)),
            Turn::Repeat(reply) => {
                self.findings.lock().replay = Some(reply);
                // This only keeps the handler from running.
                return Err(ApiError::new(
                    StatusCode::CONFLICT,
                    "FORM_REPEATED",
                    "This form was sent already",
                ));
            }
        }
        Ok(())
    }

    /// Call it once it is known who is signed in. Error pages then have their tabs, and notices are checked.
    pub async fn set_user(
        &mut self,
        brand: &Brand,
        user: String,
        tabs: &[(&'static str, &'static str)],
    ) -> Result<()> {
        self.layout.set_user(brand, user, tabs, &self.path);
        self.findings.lock().layout = Some(self.layout.clone());
        if self.is_post {
            let position = self.app.history.next_position(brand.id).await?;
            self.findings.lock().log_mark.get_or_insert((
                self.request_context.request_id,
                brand.id,
                position,
            ));
        }
        Ok(())
    }

    pub fn page(&self, title: &str, body: &impl Template) -> Result<Response> {
        self.with_cookie(self.layout.render(title, body)?)
    }

    /// Replaces the browser's session with `session`, and redirects to the page `next`.
    pub async fn start_session(&self, session: &str, next: &str) -> Result<Response> {
        self.app.browser_sessions.close(&self.secret).await?;
        let home = self.layout.home;
        let is_local =
            next.strip_prefix(home).is_some_and(|rest| rest.starts_with(['/', '?']) && !rest.contains(".."))
                && next.bytes().all(|byte| byte.is_ascii_graphic());
        self.with_session_cookie(redirect(if is_local { next } else { home }), session)
    }

    /// Makes sure that the browser has the cookie.
    pub fn with_cookie(&self, response: Response) -> Result<Response> {
        if self.needs_cookie { self.with_session_cookie(response, &self.secret) } else { Ok(response) }
    }

    pub async fn end_session(&self, to: &str) -> Result<Response> {
        self.app.browser_sessions.close(&self.secret).await?;
        self.with_session_cookie(redirect(to), &new_browser_secret())
    }

    /// Remembers the brand, so that a bookmark leads to the same brand's pages after the session has ended.
    pub fn remember_brand(&self, response: Response, slug: &str) -> Result<Response> {
        cookies::set(response, &self.app.settings, (BRAND_COOKIE, slug), BRAND_COOKIE_MAX_AGE)
    }

    fn with_session_cookie(&self, response: Response, secret: &str) -> Result<Response> {
        let name = Area::of(&self.path).cookie_name(&self.app);
        cookies::set(response, &self.app.settings, (&name, secret), BROWSER_SESSION_LIFETIME)
    }
}

/// A page's path and query, without the parameters that are for one request only.
pub fn own_url(uri: &Uri) -> String {
    let query = Input::parse(uri.query().unwrap_or_default().as_bytes()).unwrap_or_default();
    link(uri.path(), &Vec::from_iter(query.fields().filter(|(name, _)| !matches!(*name, "once" | "done"))))
}

fn csrf_token(secret: &str) -> String {
    hex::encode(digest(&SHA256, format!("form {secret}").as_bytes()))
}
