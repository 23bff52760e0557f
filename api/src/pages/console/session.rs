//! A request from someone who is signed in to the console, as a member of staff or with an API key.

use std::ops::Deref;

use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use ledger_app::identity::{Access, Agent, ConsoleLogin, Manager, Reader, StaffLogin};
use ledger_app::licensing::{FoundKey, KeyDetails};
use ledger_domain::brand::{Permission, Scope};
use ledger_domain::{KeyId, KeyText, Refusal};
use ledger_store::Precondition;

use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Segment};
use crate::pages::request::PageRequest;
use crate::upload::Upload;

const TABS: &[(&str, &str)] = &[
    ("Desk", "/console"),
    ("Licenses", "/console/licenses"),
    ("Overview", "/console/overview"),
    ("Products", "/console/products"),
    ("Codes", "/console/codes"),
    ("Staff", "/console/staff"),
    ("API keys", "/console/api-keys"),
    ("Webhooks", "/console/webhooks"),
    ("Stripe", "/console/stripe"),
    ("Audit", "/console/audit"),
];

pub struct ConsoleSession {
    request: PageRequest,
    pub reader: Reader,
    /// `None` for an API key.
    pub person: Option<StaffLogin>,
}

impl FromRequestParts<App> for ConsoleSession {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let mut request = PageRequest::from_request_parts(parts, app).await?;
        let ConsoleLogin { access, person } =
            app.browser_sessions.console(&request.secret, request.is_post).await?;
        app.request_budget.spend(&(access.caller_id(), None))?;
        let role = match access.scope() {
            Scope::Brand => "Admin",
            Scope::Support => "Support",
            Scope::Auditor | Scope::Product(_) => "Auditor, read only",
        };
        let mut user = format!("{role}: API key");
        if let Some(StaffLogin { email, .. }) = &person {
            user = format!("{role}: {}", email.as_str());
            request.layout.can_switch = app.staff.workplaces(email).await?.len() > 1;
        }
        let brand = access.brand();
        request.set_user(brand, user, TABS).await?;
        // Forms are checked against this state of the brand, so they must not act on a later one.
        request.request_context.precondition =
            request.is_post.then_some(Precondition { stream: brand.id.0, version: brand.event_count.into() });
        Ok(Self { reader: access.into_reader(request.request_context)?, request, person })
    }
}

impl Deref for ConsoleSession {
    type Target = PageRequest;

    fn deref(&self) -> &PageRequest {
        &self.request
    }
}

impl ConsoleSession {
    /// For a manager's multipart form, whose body is read only once it is known who sends it.
    pub async fn with_upload(
        app: &App,
        http_request: Request,
        file_bytes_max: u64,
    ) -> Result<(Self, Option<Upload>)> {
        let (mut parts, body) = http_request.into_parts();
        let mut session = match Self::from_request_parts(&mut parts, app).await {
            Err(error) if error.status == StatusCode::UNAUTHORIZED => {
                let request = PageRequest::from_request_parts(&mut parts, app).await?;
                request.keep_fields_of_upload(Request::from_parts(parts, body), file_bytes_max).await?;
                return Err(error);
            }
            session => session?,
        };
        session.manager()?;
        let upload = session.request.accept_upload(Request::from_parts(parts, body), file_bytes_max).await?;
        Ok((session, upload))
    }

    pub fn agent(&self) -> Result<Agent> {
        Ok(Access::clone(&self.reader).into_agent(self.request_context)?)
    }

    pub fn manager(&self) -> Result<Manager> {
        Ok(Access::clone(&self.reader).into_manager(self.request_context)?)
    }

    pub fn can_support(&self) -> bool {
        self.reader.may(Permission::Support)
    }

    pub fn can_manage(&self) -> bool {
        self.reader.may(Permission::Manage)
    }

    /// An agent who acts on a key only as it is now. Read the key afterwards.
    pub async fn agent_for(&self, key: KeyId) -> Result<Agent> {
        let mut context = self.request_context;
        if self.is_post {
            context.precondition = Some(self.app.history.key_version(key).await?);
        }
        self.app.license_queries.require_not_erased(&self.reader, key).await?;
        Ok(Access::clone(&self.reader).into_agent(context)?)
    }

    /// For a form on the key with this id.
    pub async fn load_key(&self, id: &Segment) -> Result<(Agent, KeyDetails)> {
        let id = KeyId(id.id(Refusal::LicenseNotFound)?);
        let agent = self.agent_for(id).await?;
        let key = self.app.license_queries.key(&agent, id).await?;
        Ok((agent, key))
    }

    /// Lets a page delegate a download to the API's handler.
    pub fn into_caller(self) -> As<Reader> {
        As(self.reader)
    }

    /// The key in the field `license_key`, unless that is empty.
    pub async fn named_key(&self, agent: &Agent) -> Result<Option<FoundKey>> {
        let Some(text) = self.input.optional("license_key", KeyText::parse)? else { return Ok(None) };
        let found = self.app.keys.find_current(&agent.as_holder(), &text, false).await?;
        found.map(Some).ok_or_else(|| ApiError::invalid("license_key", "is no key of this brand"))
    }
}
