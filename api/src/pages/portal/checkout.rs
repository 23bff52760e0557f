//! The form that leads to Stripe's checkout.

use axum::Router;
use axum::response::Response;
use ledger_app::Pagination;
use ledger_domain::brand::{Brand, Listing};
use ledger_domain::purchase::{ForSale, Quantity};
use ledger_domain::{KeyText, LicenseId, OrganizationId, Refusal, SeatCount};
use ledger_integrations::stripe::NewCheckout;

use super::PortalSession;
use super::billing::{on_sale, redirect_to_stripe, shown};
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{PriceDisplay, price_terms};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{NO_CHOICE, any_text, whole_number};
use crate::pages::notice::Notice;

const THANKS: &str = "Thank you. The license appears here once the payment is confirmed, usually within seconds. A bank debit takes a few days.";

pub fn routes() -> Router<App> {
    Router::new().route("/portal/billing/buy/{product}", form_route(buy))
}

async fn buy(session: PortalSession, Segment(slug): Segment) -> Result<Response> {
    let (app, customer, input) = (&session.app, &session.customer, &session.input);
    let brand = app.settings.billing.brand_with_prices(&customer.brand().slug).await?;
    if !app.settings.billing.is_connected(&brand.slug).await? {
        return Err(Refusal::forbidden("Plans cannot be bought here at present").into());
    }
    let plans = on_sale(&brand);
    let (plan, listing) =
        find_listing(&plans, &slug, input.optional_text("price")).ok_or(Refusal::ProductNotFound)?;
    let price_id = listing.price.stripe_price_id.clone().ok_or(Refusal::ProductNotFound)?;
    let is_by_seat = !plan.is_bundle && plan.unit(listing) == Some(SeatCount::Limited(1));
    let count = match plan.unit(listing) {
        _ if is_by_seat => Field::new("seats", "Seats", Control::Number),
        Some(SeatCount::Unlimited) => Field::new("quantity", "", Control::Hidden),
        _ => Field::new("quantity", "How many", Control::Number),
    };
    let owned = shown(customer.memberships().buyers());
    let buyer = if owned.is_empty() {
        Field::new("name", "Your name or company", Control::Text).required()
    } else {
        let choices = Vec::from_iter(
            owned.iter().map(|one| (one.organization.id, one.organization.label.name.clone())),
        );
        let only = Some(choices[0].0).filter(|_| choices.len() == 1 && owned[0].is_accepted());
        Field::new("organization", "For", Control::choice(choices)).required().value_if(only)
    };
    let form = Form {
        title: format!("Buy {}", plan.name),
        summary: vec![("Price", format!("{} {}", listing.price.money(), price_terms(plan, listing)))],
        fields: [count.value(1).required(), buyer, Field::hidden("price", input)]
            .into_iter()
            .chain([key_field(&session, &brand, plan).await?])
            .collect(),
        submit: "Go on to payment",
        back: Some("/portal/billing".to_owned()),
        ..Form::default()
    };
    let check_out = async {
        let quantity = match is_by_seat {
            true => Quantity::Seats(input.required("seats", whole_number)?),
            false => Quantity::Units(input.required("quantity", whole_number)?),
        };
        let key = input.optional("license_key", KeyText::parse)?;
        let key = app.look_up_key_to_buy_onto(&customer.holder(), session.address, key.as_ref()).await?;
        let url = &app.settings.public_url;
        // Named after the form, so that a repeat asks Stripe for the same checkout.
        let thanks = Notice::plain(THANKS).with_id(input.text("once").parse().unwrap_or_default());
        let (success_url, cancel_url) = (
            thanks.keep(app, &session.secret, &format!("{url}/portal")).await?,
            Some(format!("{url}/portal/billing")),
        );
        let new = NewCheckout { items: vec![(price_id.clone(), quantity)], key, success_url, cancel_url };
        let parse_id = |id: &str| id.parse().map(OrganizationId).map_err(|_| NO_CHOICE.to_owned());
        let organization = match owned.first() {
            None => {
                app.settings.billing.check_checkout(customer, &new).await?;
                register(&session, input.required("name", any_text)?).await?
            }
            // A resubmitted form: its first submission registered the organization, so it still has no `organization`
            // field.
            Some(first) if input.is_set("name") && owned.len() == 1 => first.organization.id,
            Some(_) => input.required("organization", parse_id)?,
        };
        let request_context = ledger_store::RequestContext { idempotency: None, ..session.request_context };
        let payer = app
            .organizations
            .customer(brand.id, customer.email().clone(), request_context)
            .await?
            .into_buyer(Some(organization))?;
        redirect_to_stripe(&session, app.settings.billing.checkout(&payer, new).await?)
    };
    session.handle_form(form, check_out).await
}

/// Asks for a key to buy onto. It is filled in only for a customer who came from that license, since anyone can start a
/// trial under another's address.
async fn key_field(session: &PortalSession, brand: &Brand, plan: &ForSale<'_>) -> Result<Field> {
    let field = Field::new("license_key", "Your key", Control::Text)
        .hint("To convert a trial, renew, upgrade or add a product. That key and its sites work on. Leave it empty for a new key.")
        .error_codes(&["LICENSE_NOT_FOUND", "CODE_NOT_REDEEMED"]);
    let Ok(id) = session.input.text("license").parse().map(LicenseId) else { return Ok(field) };
    let page = Pagination::new(Some(1), None)?;
    let view = session.app.customer_licenses.detail(&session.customer, id, page).await?.license.view;
    let is_its_software =
        plan.products.iter().any(|product| brand.entry(product).is_same_software(view.product.id));
    Ok(field.value_if((is_its_software || !view.license.is_trial).then_some(view.key)))
}

async fn register(session: &PortalSession, name: String) -> Result<OrganizationId> {
    session.app.sign_up_budget.spend(&session.address.0)?;
    Ok(session.app.organizations.register(&session.customer, name).await?.id)
}

/// Without a `price_id`, the plan's first price.
fn find_listing<'plans>(
    plans: &'plans [ForSale<'plans>],
    slug: &str,
    price_id: Option<String>,
) -> Option<(&'plans ForSale<'plans>, &'plans Listing)> {
    let is_asked = |listing: &&Listing| price_id.is_none() || listing.price.stripe_price_id == price_id;
    plans
        .iter()
        .filter(|plan| plan.slug == slug)
        .find_map(|plan| Some((plan, plan.listings.iter().find(is_asked)?)))
}
