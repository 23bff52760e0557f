//! A customer's page: their keys, organizations, purchases and mails, and the staff's notes.

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::billing::PurchaseView;
use ledger_app::customers::{HeldKey, Person};
use ledger_app::licensing::LicenseView;
use ledger_domain::{BrandId, Email, KeyId, OrganizationId, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::{Query, Segment};
use crate::pages::display::{
    Badge, Capitalized, FormatDate, LicenseDisplay, PurchaseDisplay, TermsDisplay, customer_page,
};
use crate::pages::form::Form;
use crate::pages::notice::Notice;
use crate::pages::{form_route, link};
use crate::routes::customer_export::{ExportQuery, export_customer};

/// Of each kind.
const SHOWN: u32 = 50;

pub fn routes() -> Router<App> {
    let export = async |app: State<App>, session: ConsoleSession, query: Query<ExportQuery>| {
        export_customer(app, session.into_caller(), query).await
    };
    Router::new()
        .route("/console/customer", get(show))
        .route("/console/customer/file", get(export))
        .route("/console/customer/organizations/{id}/leave", form_route(leave))
}

#[derive(Template)]
#[template(path = "console/customer.html")]
struct CustomerPage<'session> {
    session: &'session ConsoleSession,
    brand: BrandId,
    person: Person,
    is_known: bool,
    own_licenses: Vec<LicenseView>,
    /// Those of their organizations that have another's address.
    shared_licenses: Vec<LicenseView>,
    purchases: Page<PurchaseView>,
    is_cut: bool,
}

impl CustomerPage<'_> {
    fn link_to(&self, path: &str) -> String {
        link(path, &[("customer_email", self.person.email.as_str())])
    }

    fn search(&self) -> String {
        link("/console", &[("q", self.person.email.as_str())])
    }

    /// Notes are kept with a key, and this is the newest that is theirs.
    fn key_for_notes(&self) -> Option<KeyId> {
        self.person.keys.iter().find(|held| held.is_theirs()).map(|held| held.id)
    }

    /// The keys that no license on this page leads to.
    fn other_keys(&self) -> Vec<&HeldKey> {
        let is_listed =
            |held: &HeldKey| self.own_licenses.iter().any(|view| view.license.license_key_id == held.id);
        self.person.keys.iter().filter(|held| !is_listed(held)).collect()
    }
}

async fn show(session: ConsoleSession) -> Result<Response> {
    let (app, reader) = (&session.app, &session.reader);
    let mut person =
        app.people.find(reader, session.input.required("customer_email", Email::parse)?, SHOWN).await?;
    let own = Vec::from_iter(person.keys.iter().filter(|held| held.is_theirs()).map(|held| held.id));
    let own_licenses = app.license_queries.on_keys(reader, &own, u32::MAX).await?;
    let shared = app.people.shared_keys(&person, SHOWN + 1).await?;
    let mut shared_licenses = app.license_queries.on_keys(reader, &shared, u32::MAX).await?;
    shared_licenses.retain(|view| {
        person
            .memberships
            .iter()
            .any(|held| held.member.role.is_some() && Some(held.organization.id) == view.organization_id)
    });
    let page = CustomerPage {
        session: &session,
        brand: reader.brand().id,
        is_known: person.is_known(),
        is_cut: person.is_cut || shared.len() > SHOWN as usize,
        purchases: Page { items: std::mem::take(&mut person.purchases), next_cursor: None },
        person,
        own_licenses,
        shared_licenses,
    };
    session.page("Customer", &page)
}

async fn leave(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (agent, id) = (session.agent()?, OrganizationId(id.id(Refusal::OrganizationNotFound)?));
    let person = session
        .app
        .people
        .find(&agent, session.input.required("customer_email", Email::parse)?, SHOWN)
        .await?;
    let held =
        person.memberships.iter().find(|held| held.organization.id == id).ok_or(Refusal::MemberNotFound)?;
    let (email, name) = (person.email.as_str(), &held.organization.label.name);
    let role = held.member.role.ok_or(Refusal::MemberNotFound)?.to_string().capitalized();
    let form = Form {
        title: "Remove them from this organization?".to_owned(),
        summary: vec![("Person", email.to_owned()), ("Organization", name.clone()), ("Role", role)],
        explanation: "They no longer see its keys. A key that they have copied works until it is replaced."
            .to_owned(),
        submit: "Remove",
        is_destructive: true,
        back: Some(customer_page(email)),
        ..Form::default()
    };
    let remove = async {
        session.app.organizations.remove_member(agent.member_admin_of(id), email).await?;
        Notice::of_change(format!("Removed {email} from {name}.")).on(&customer_page(email))
    };
    session.handle_form(form, remove).await
}
