use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::identity::{Manager, StaffView};
use ledger_domain::brand::StaffRole;
use ledger_domain::{Email, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{Capitalized, FormatDate};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{Input, NO_CHOICE};
use crate::pages::notice::Notice;

const SHOWN: u32 = 100;
const LIST: &str = "/console/staff";
pub const SUPPORT: &str = "Support: reads, and helps single customers";
pub const AUDITOR: &str = "Auditor: reads only, and sees no license key";
const ROLES: [(StaffRole, &str); 3] =
    [(StaffRole::Support, SUPPORT), (StaffRole::Auditor, AUDITOR), (StaffRole::Admin, "Admin: everything")];

pub fn routes() -> Router<App> {
    Router::new()
        .route(LIST, get(list))
        .route("/console/staff/new", form_route(add))
        .route("/console/staff/{id}/role", form_route(change_role))
        .route("/console/staff/{id}/remove", form_route(remove))
}

#[derive(Template)]
#[template(path = "console/staff.html")]
struct StaffPage<'session> {
    session: &'session ConsoleSession,
    page: Page<StaffView>,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page = session.app.staff.list(&session.reader, session.input.pagination(SHOWN)?).await?;
    session.page("Staff", &StaffPage { session: &session, page })
}

fn role_field() -> Field {
    Field::new("role", "Role", Control::choice(ROLES)).required()
}

fn role(input: &Input) -> Result<StaffRole, Refusal> {
    input.required("role", |role| role.parse().map_err(|_| NO_CHOICE.to_owned()))
}

async fn add(session: ConsoleSession) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let form = Form {
        title: "Add a member of staff".to_owned(),
        fields: vec![
            Field::new("email", "Email", Control::Email).required().error_codes(&["STAFF_ALREADY_EXISTS"]),
            role_field(),
        ],
        submit: "Add",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let add = async {
        let added =
            session.app.staff.add(&manager, input.required("email", Email::parse)?, role(input)?).await?;
        let (email, url) = (added.email.as_str(), &session.app.settings.public_url);
        Notice::of_change(format!("Added {email}. Tell them to sign in at {url}/console.")).on(LIST)
    };
    session.handle_form(form, add).await
}

/// Loads the person, and starts a form that describes them.
async fn load(session: &ConsoleSession, Segment(id): &Segment) -> Result<(Manager, StaffView, Form)> {
    let manager = session.manager()?;
    let person = session.app.staff.get(&manager, id).await?;
    let role = person.role.ok_or(Refusal::StaffNotFound)?;
    let (api_keys, admins) = manager.brand().count_managers(session.app.clock.now());
    let warning = match api_keys {
        0 => {
            "This is the last admin, and no API key has the scope brand. Without them, only the server's operator can \
            manage this brand."
        }
        _ => "This is the last admin. Without them, managing this brand takes an API key.",
    };
    let is_last = role == StaffRole::Admin && admins == 1;
    let form = Form {
        summary: vec![("Person", person.email.as_str().to_owned()), ("Role", role.to_string().capitalized())],
        version: is_last.to_string(),
        warning: is_last.then(|| warning.to_owned()),
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    Ok((manager, person, form))
}

async fn change_role(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, person, form) = load(&session, &id).await?;
    let form = Form {
        title: "Change this role".to_owned(),
        fields: vec![role_field().value_if(person.role)],
        submit: "Save",
        ..form
    };
    let change = async {
        let role = role(&session.input)?;
        session.app.staff.change_role(&manager, &id.0, role).await?;
        Notice::of_change(format!("The role of {} is now {role}.", person.email.as_str())).on(LIST)
    };
    session.handle_form(form, change).await
}

async fn remove(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, person, form) = load(&session, &id).await?;
    let own = if person.id.0 == manager.caller_id() { " That is you." } else { "" };
    let form = Form {
        title: "Remove this member of staff?".to_owned(),
        explanation: format!("Their sessions end within a second. Histories go on naming them.{own}"),
        submit: "Remove",
        is_destructive: true,
        ..form
    };
    let remove = async {
        session.app.staff.remove(&manager, &id.0).await?;
        Notice::of_change(format!("Removed {} from the staff.", person.email.as_str())).on(LIST)
    };
    session.handle_form(form, remove).await
}
