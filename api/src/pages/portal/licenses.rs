use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use ledger::{LicenseDetail, LicenseView, Page, PageRequest};
use ledger_domain::organization::Role;
use ledger_domain::{Instance, LicenseId, Refusal};

use super::Portal;
use crate::App;
use crate::error::Result;
use crate::extract::{As, ExactAddress, Segment, Segments};
use crate::pages::form::Form;
use crate::pages::words::{Badge, Dates, Listed, Terms};
use crate::pages::{asks, go_to};
use crate::routes::license_files::download_license;

const LICENSES_SHOWN: u32 = 10;
const SITES_IN_LIST: u32 = 10;
const SITES_OF_ONE: u32 = 100;

pub fn routes() -> Router<App> {
    let download = async |app: State<App>, portal: Portal, address: ExactAddress, id: Segment| {
        download_license(app, As(portal.customer), address, id).await.into_response()
    };
    Router::new()
        .route("/portal", get(list))
        .route("/portal/licenses/{id}", get(show))
        .route("/portal/licenses/{id}/file", post(download))
        .route("/portal/licenses/{id}/free/{activation}", asks(free_seat))
}

#[derive(Template)]
#[template(path = "portal/licenses.html")]
struct Licenses<'portal> {
    portal: &'portal Portal,
    title: &'static str,
    details: Vec<LicenseDetail>,
    next_cursor: Option<String>,
}

impl Licenses<'_> {
    fn is_long(&self, view: &LicenseView) -> bool {
        view.license.seats_used > SITES_IN_LIST
    }
}

impl Portal {
    fn may_free(&self, view: &LicenseView) -> bool {
        let membership = view.organization_id.and_then(|id| self.customer.membership(id));
        membership.is_none_or(|membership| membership.role == Role::Owner)
    }
}

async fn list(portal: Portal) -> Result<Response> {
    let (ledger, customer) = (&portal.app.ledger, &portal.customer);
    let page = ledger.licenses_within_reach(customer, portal.input.page(LICENSES_SHOWN)?).await?;
    let mut details = Vec::new();
    for view in page.items {
        let sites = PageRequest::new(Some(SITES_IN_LIST), None)?;
        details.push(ledger.license_detail(customer, view.license.id, sites).await?);
    }
    let title = "Your licenses";
    portal.page(title, &Licenses { portal: &portal, title, details, next_cursor: page.next_cursor })
}

async fn show(portal: Portal, id: Segment) -> Result<Response> {
    let (id, sites) = (LicenseId(id.id(Refusal::LicenseNotFound)?), portal.input.page(SITES_OF_ONE)?);
    let (ledger, customer) = (&portal.app.ledger, &portal.customer);
    let mut detail = ledger.license_detail(customer, id, sites).await?;
    if let Some(site) = portal.input.optional("site", Instance::parse)? {
        detail.activations = Page {
            items: ledger.own_seats_on_host(customer, id, &site, SITES_OF_ONE).await?,
            next_cursor: None,
        };
    }
    let (title, details) = ("Your license", vec![detail]);
    portal.page(title, &Licenses { portal: &portal, title, details, next_cursor: None })
}

async fn free_seat(portal: Portal, Segments(license, activation): Segments) -> Result<Response> {
    let (ledger, license) = (&portal.app.ledger, LicenseId(license.id(Refusal::LicenseNotFound)?));
    let view = ledger
        .license_detail(&portal.customer, license, PageRequest::new(Some(1), None)?)
        .await?
        .license
        .view;
    let id = activation.id(Refusal::ActivationNotFound)?;
    let seat = ledger.activation_of(&view, id).await?;
    if !portal.may_free(&view) {
        return Err(Refusal::forbidden("Only an owner of your organization can free seats").into());
    }
    let back = if view.license.seats_used > SITES_IN_LIST {
        format!("/portal/licenses/{license}")
    } else {
        "/portal".to_owned()
    };
    let freed = go_to(&format!("{back}?done=freed"));
    if seat.deactivated_at.is_some() {
        return Ok(freed);
    }
    let form = Form {
        title: "Free this seat?".to_owned(),
        facts: vec![
            ("Site or device", seat.instance_identifier),
            ("Product", view.product.name),
            ("Activated", seat.activated_at.day()),
        ],
        explanation:
            "It stops being licensed, and you can use the seat elsewhere at once. You can activate it again \
            whenever a seat is free."
                .to_owned(),
        submit: "Free the seat",
        is_destructive: true,
        back: Some(back),
        ..Form::default()
    };
    let free = async {
        ledger.free_own_seat(&portal.customer, license, id).await?;
        Ok(freed)
    };
    portal.ask(form, free).await
}
