//! One request from a browser: its session cookie, its fields and its CSRF check.
//!
//! Before sign-in the cookie holds a random secret that belongs to no session. In both cases the CSRF token is a hash
//! of the cookie's value, which another site cannot know.

use std::time::Duration;

use askama::Template;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method};
use axum::response::Response;
use ledger_app::identity::{BROWSER_SESSION_LIFETIME, new_browser_secret};
use ledger_domain::Refusal;
use ledger_store::{Idempotency, RequestContext};
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::input::Input;
use super::layout::Layout;
use super::{cookies, redirect};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{RateLimitAddress, request_context};
use crate::limits::BufferedBody;
use crate::upload::{Upload, is_upload};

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

    /// The `__Host-` prefix keeps a sibling host from setting the cookie.
    fn cookie_name(self, app: &App) -> String {
        format!(
            "{}ledger_{}",
            if cookies::is_https(&app.settings) { "__Host-" } else { "" },
            &self.home()[1..]
        )
    }
}

pub struct PageRequest {
    pub app: App,
    pub input: Input,
    /// The request submits a form, and has passed the CSRF check.
    pub is_post: bool,
    /// The request comes from another site, so it must cause no event.
    pub is_cross_site: bool,
    pub path: String,
    pub request_context: RequestContext,
    pub address: RateLimitAddress,
    pub layout: Layout,
    /// The value of the session cookie.
    pub secret: String,
    /// The slug of the portal that this browser last signed in to.
    pub last_brand: Option<String>,
    needs_cookie: bool,
}

impl FromRequestParts<App> for PageRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let address = RateLimitAddress::from_request_parts(parts, app).await?;
        let (path, is_post) = (parts.uri.path().to_owned(), parts.method == Method::POST);
        let area = Area::of(&path);
        let encoded = match parts.extensions.get::<BufferedBody>() {
            Some(body) => &body.0[..],
            None => parts.uri.query().unwrap_or_default().as_bytes(),
        };
        let input = Input::parse(encoded)?;
        let is_secret =
            |value: &String| value.len() == 64 && value.bytes().all(|byte| byte.is_ascii_hexdigit());
        let cookie_secret = cookies::get(&parts.headers, &area.cookie_name(app)).filter(is_secret);
        let last_brand = cookies::get(&parts.headers, BRAND_COOKIE);
        let fetch_site = parts.headers.get("sec-fetch-site").map(HeaderValue::as_bytes);
        let is_cross_site = matches!(fetch_site, Some(b"cross-site" | b"same-site"));

        let request_context = RequestContext { idempotency: None, ..request_context(parts)? };
        let is_upload = is_upload(&parts.method, &path);
        let needs_cookie = cookie_secret.is_none();
        let secret = cookie_secret.unwrap_or_else(new_browser_secret);
        let layout = Layout { csrf: csrf_token(&secret), ..Layout::anonymous(area.home()) }
            .with_notice(input.text("done"));
        let mut request = Self {
            app: app.clone(),
            input,
            is_post: false,
            is_cross_site,
            path,
            request_context,
            address,
            layout,
            secret,
            last_brand,
            needs_cookie,
        };
        if is_post && !is_upload {
            request.accept_form(encoded)?;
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
        let upload = self.app.uploads.read(http_request, file_bytes_max).await?;
        self.input = Input::from_fields(upload.fields.clone());
        self.accept_form(&upload.hash)?;
        Ok(Some(upload))
    }

    fn accept_form(&mut self, content: &[u8]) -> Result<()> {
        let is_forged = self.input.text("csrf").as_bytes().ct_ne(self.layout.csrf.as_bytes());
        if bool::from(is_forged) || self.is_cross_site {
            let message = "This form is out of date, or came from another site. Load its page again";
            return Err(Refusal::forbidden(message).into());
        }
        // Each form has a random nonce in `once`, so an identical submission is a double click or a reload.
        let key = digest(&SHA256, &[self.path.as_bytes(), content].concat());
        self.request_context.idempotency =
            self.input.is_set("once").then(|| Idempotency::new(key.as_ref(), "POST", &self.path, content));
        self.is_post = true;
        Ok(())
    }

    pub fn page(&self, title: &str, body: &impl Template) -> Result<Response> {
        let page = self.layout.render(title, body)?;
        if self.needs_cookie { self.with_session_cookie(page, &self.secret) } else { Ok(page) }
    }

    /// Replaces the browser's session with `session`, and redirects to the page in `next`.
    pub async fn start_session(&self, session: &str) -> Result<Response> {
        self.app.browser_sessions.close(&self.secret).await?;
        let (home, next) = (self.layout.home, self.input.text("next"));
        let is_local =
            next.strip_prefix(home).is_some_and(|rest| rest.starts_with(['/', '?']) && !rest.contains(".."))
                && next.bytes().all(|byte| byte.is_ascii_graphic());
        self.with_session_cookie(redirect(if is_local { next } else { home }), session)
    }

    pub async fn end_session(&self, to: &str) -> Result<Response> {
        self.app.browser_sessions.close(&self.secret).await?;
        self.with_session_cookie(redirect(to), &new_browser_secret())
    }

    /// Remembers the brand, so that a bookmark leads to the same brand's portal after the session has ended.
    pub fn remember_brand(&self, response: Response, slug: &str) -> Result<Response> {
        cookies::set(response, &self.app.settings, (BRAND_COOKIE, slug), BRAND_COOKIE_MAX_AGE)
    }

    fn with_session_cookie(&self, response: Response, secret: &str) -> Result<Response> {
        let name = Area::of(&self.path).cookie_name(&self.app);
        cookies::set(response, &self.app.settings, (&name, secret), BROWSER_SESSION_LIFETIME)
    }
}

fn csrf_token(secret: &str) -> String {
    hex::encode(digest(&SHA256, format!("form {secret}").as_bytes()))
}
