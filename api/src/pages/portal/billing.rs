//! The way to Stripe's checkout and billing portal.

use askama::Template;
use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use ledger::{Customer, Membership};
use ledger_domain::brand::{Plan, Product};
use ledger_domain::organization::Role;
use ledger_domain::{OrganizationId, Refusal};
use ledger_integrations::stripe::{NewCheckout, Session};

use super::Portal;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::asks;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{any_text, whole_number};
use crate::pages::words::Priced;

const ORGANIZATIONS_SHOWN_MAX: usize = 20;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/portal/billing", get(show))
        .route("/portal/billing/buy/{product}", asks(buy))
        .route("/portal/billing/manage/{organization}", post(manage))
}

#[derive(Template)]
#[template(path = "portal/billing.html")]
struct Billing<'portal> {
    plans: Vec<(&'portal Product, &'portal Plan)>,
    /// Those that Stripe knows.
    accounts: Vec<&'portal Membership>,
    is_connected: bool,
    csrf: &'portal str,
}

fn owned(customer: &Customer) -> Vec<&Membership> {
    let owned = customer.memberships().iter().filter(|membership| membership.role == Role::Owner);
    owned.take(ORGANIZATIONS_SHOWN_MAX).collect()
}

async fn show(portal: Portal) -> Result<Response> {
    let brand = portal.app.settings.billing.brand_with_prices(&portal.customer.brand().slug).await?;
    let mut plans = brand.plans();
    plans.retain(|(_, plan)| plan.stripe_price_id.is_some());
    let (mut accounts, is_connected) =
        (Vec::new(), portal.app.settings.billing.is_connected(&brand.slug).await?);
    for membership in owned(&portal.customer).into_iter().filter(|_| is_connected) {
        let payer = portal.customer.clone().into_payer(Some(membership.organization.id))?;
        accounts.extend(portal.app.ledger.stripe_customer(&payer).await?.map(|_| membership));
    }
    portal.page("Plans and billing", &Billing { plans, accounts, is_connected, csrf: &portal.frame.csrf })
}

async fn buy(portal: Portal, Segment(slug): Segment) -> Result<Response> {
    let (app, customer, input) = (&portal.app, &portal.customer, &portal.input);
    let brand = app.settings.billing.brand_with_prices(&customer.brand().slug).await?;
    if !app.settings.billing.is_connected(&brand.slug).await? {
        return Err(Refusal::forbidden("Plans cannot be bought here at present").into());
    }
    let product = brand.product(&slug)?;
    let plan = product.plan.as_ref().ok_or(Refusal::ProductNotFound)?;
    let price_id = plan.stripe_price_id.clone().ok_or(Refusal::ProductNotFound)?;
    let owned = owned(customer);
    let buyer = if owned.is_empty() {
        Field::new("name", "Your name or company", Control::Text).required()
    } else {
        let choices = Vec::from_iter(
            owned.iter().map(|one| (one.organization.id, one.organization.label.name.clone())),
        );
        let only = Some(choices[0].0).filter(|_| choices.len() == 1);
        Field::new("organization", "For", Control::choice(choices)).required().value_if(only)
    };
    let form = Form {
        title: format!("Buy {}", product.name),
        facts: vec![("Price", format!("{} for each seat, billed {}", plan.amount(), plan.billed()))],
        fields: vec![Field::new("seats", "Seats", Control::Number).value(1).required(), buyer],
        submit: "Go on to payment",
        back: Some("/portal/billing".to_owned()),
        ..Form::default()
    };
    let check_out = async {
        let seats = input.required("seats", whole_number)?;
        let parse_id =
            |id: &str| id.parse().map(OrganizationId).map_err(|_| "must be one of the choices".to_owned());
        let organization = match owned.first() {
            None => {
                brand.offer(&price_id, seats, false)?;
                register(&portal, input.required("name", any_text)?).await?
            }
            // The form was shown before its own first try registered the organization.
            Some(first) if input.is_set("name") && owned.len() == 1 => first.organization.id,
            Some(_) => input.required("organization", parse_id)?,
        };
        let origin = ledger::Origin { idempotency: None, ..portal.origin };
        let payer = app
            .ledger
            .customer(brand.id, customer.email().clone(), origin)
            .await?
            .into_payer(Some(organization))?;
        let url = &app.settings.public_url;
        let (success_url, cancel_url) =
            (format!("{url}/portal?done=paid"), Some(format!("{url}/portal/billing")));
        let new = NewCheckout { price_id: price_id.clone(), seats, success_url, cancel_url };
        leave_for(&portal, app.settings.billing.checkout(&payer, new).await?)
    };
    portal.ask(form, check_out).await
}

async fn register(portal: &Portal, name: String) -> Result<OrganizationId> {
    portal.app.sign_up_budget.spend(&portal.address.0)?;
    Ok(portal.app.ledger.register_organization(&portal.customer, name).await?.id)
}

async fn manage(portal: Portal, organization: Segment) -> Result<Response> {
    let organization = OrganizationId(organization.id(Refusal::OrganizationNotFound)?);
    let (payer, settings) = (portal.customer.clone().into_payer(Some(organization))?, &portal.app.settings);
    let back = format!("{}/portal/billing", settings.public_url);
    leave_for(&portal, settings.billing.portal(&payer, Some(back)).await?)
}

#[derive(Template)]
#[template(path = "portal/leaving.html")]
struct Leaving<'url> {
    url: &'url str,
}

/// Not a redirect: browsers hold those after a form to `form-action`, and Stripe's pages can be on any host.
fn leave_for(portal: &Portal, Session { url, .. }: Session) -> Result<Response> {
    if !url.starts_with("https://") && !url.starts_with("http://") {
        return Err(ApiError::internal("Stripe gave a link that is no web address"));
    }
    let page = portal.page("On to Stripe", &Leaving { url: &url })?;
    Ok(([("refresh", format!("0; url={url}"))], page).into_response())
}
