//! The pages that lead to Stripe's checkout and billing portal.

use askama::Template;
use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use ledger_app::Pagination;
use ledger_app::identity::Holder;
use ledger_domain::brand::{Brand, Listing};
use ledger_domain::organization::Membership;
use ledger_domain::purchase::{ForSale, Quantity};
use ledger_domain::{KeyText, LicenseId, OrganizationId, Refusal, SeatCount};
use ledger_integrations::stripe::{NewCheckout, Session};

use super::PortalSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{PriceDisplay, price_terms};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{NO_CHOICE, any_text, whole_number};
use crate::pages::{form_route, link, redirect};

const ORGANIZATIONS_SHOWN_MAX: usize = 20;
const MEMBERS_SHOWN: u32 = 5;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/portal/billing", get(show))
        .route("/portal/billing/buy/{product}", form_route(buy))
        .route("/portal/billing/accept/{organization}", form_route(accept))
        .route("/portal/billing/manage/{organization}", post(manage))
}

#[derive(Template)]
#[template(path = "portal/billing.html")]
struct BillingPage<'session> {
    plans: Vec<ForSale<'session>>,
    /// The id of a trial that the customer came to buy.
    trial: &'session str,
    /// The customer's organizations that have a Stripe customer.
    accounts: Vec<&'session Membership>,
    /// The organizations that the customer was made an owner of, and has not accepted.
    invitations: Vec<&'session Membership>,
    is_connected: bool,
    csrf: &'session str,
}

impl BillingPage<'_> {
    fn buy_page(&self, plan: &ForSale<'_>, listing: &Listing) -> String {
        let price = listing.price.stripe_price_id.as_deref().unwrap_or_default();
        link(&format!("/portal/billing/buy/{}", plan.slug), &[("price", price), ("trial", self.trial)])
    }
}

/// What has a price at Stripe, with those prices only.
fn on_sale(brand: &Brand) -> Vec<ForSale<'_>> {
    let mut plans = brand.for_sale();
    plans.retain_mut(|plan| {
        plan.listings.retain(|listing| listing.price.stripe_price_id.is_some());
        !plan.listings.is_empty()
    });
    plans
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

fn shown<'session>(memberships: impl Iterator<Item = &'session Membership>) -> Vec<&'session Membership> {
    memberships.take(ORGANIZATIONS_SHOWN_MAX).collect()
}

async fn show(session: PortalSession) -> Result<Response> {
    let brand = session.app.settings.billing.brand_with_prices(&session.customer.brand().slug).await?;
    let (plans, trial) = (on_sale(&brand), session.input.text("trial"));
    let (mut accounts, is_connected) =
        (Vec::new(), session.app.settings.billing.is_connected(&brand.slug).await?);
    let memberships = session.customer.memberships();
    for membership in shown(memberships.owned()).into_iter().filter(|_| is_connected) {
        let payer = session.customer.clone().into_payer(Some(membership.organization.id))?;
        accounts.extend(session.app.subscriptions.stripe_customer(&payer).await?.map(|_| membership));
    }
    let invitations = shown(memberships.owned().filter(|membership| !membership.is_accepted()));
    let page = BillingPage { plans, trial, accounts, invitations, is_connected, csrf: &session.layout.csrf };
    session.page("Plans and billing", &page)
}

async fn accept(session: PortalSession, organization: Segment) -> Result<Response> {
    let id = OrganizationId(organization.id(Refusal::OrganizationNotFound)?);
    let (organizations, customer) = (&session.app.organizations, &session.customer);
    let membership = customer.membership(id).ok_or(Refusal::OrganizationNotFound)?;
    // Anyone can give an organization any name, so the addresses are what tells the customer whose it is.
    let members =
        organizations.fellow_members(customer, id, Pagination::new(Some(MEMBERS_SHOWN), None)?).await?;
    let joined = members.items.iter().filter(|member| !member.is_invited && member.id != membership.member);
    let joined = Vec::from_iter(joined.map(|member| member.email.as_str())).join(", ");
    let form = Form {
        title: "Accept this invitation?".to_owned(),
        summary: vec![
            ("Organization", membership.organization.label.name.clone()),
            ("Your role", membership.role.to_string()),
            ("Its first members", if joined.is_empty() { "None".to_owned() } else { joined }),
        ],
        explanation:
            "What you buy from now on may go to this organization, and all its members see its keys. \
            Accept only if you know them."
                .to_owned(),
        submit: "Accept",
        back: Some("/portal/billing".to_owned()),
        ..Form::default()
    };
    let accept = async {
        organizations.accept_invitation(customer, id).await?;
        Ok(redirect("/portal/billing?done=accepted"))
    };
    session.handle_form(form, accept).await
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
    let is_by_seat =
        !plan.is_bundle && listing.price.seats_per_unit.is_none_or(|seats| seats == SeatCount::Limited(1));
    let count = match listing.price.seats_per_unit {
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
            .chain(trial_field(&session, &brand, plan).await?)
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
        let (holder, key) = (
            Holder::anonymous(session.request_context).at_brand(brand.id),
            input.optional("license_key", KeyText::parse)?,
        );
        let trial_key = app.look_up_trial_key(&holder, session.address, key.as_ref()).await?;
        let parse_id = |id: &str| id.parse().map(OrganizationId).map_err(|_| NO_CHOICE.to_owned());
        let organization = match owned.first() {
            None => {
                brand.offer(&price_id, quantity, false)?;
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
        let url = &app.settings.public_url;
        let (success_url, cancel_url) =
            (format!("{url}/portal?done=paid"), Some(format!("{url}/portal/billing")));
        let new = NewCheckout { price_id: price_id.clone(), quantity, trial_key, success_url, cancel_url };
        redirect_to_stripe(&session, app.settings.billing.checkout(&payer, new).await?)
    };
    session.handle_form(form, check_out).await
}

/// Asks for a trial's key, if the software has trials. It is filled in only for a customer who came from that trial,
/// since anyone can start a trial under another's address.
async fn trial_field(session: &PortalSession, brand: &Brand, plan: &ForSale<'_>) -> Result<Option<Field>> {
    let field = Field::new("license_key", "Your trial's key", Control::Text)
        .hint("That key and its sites then work on. Leave it empty for a new key.")
        .error_codes(&["LICENSE_NOT_FOUND"]);
    if let Ok(id) = session.input.text("trial").parse().map(LicenseId) {
        let detail = session
            .app
            .customer_licenses
            .detail(&session.customer, id, Pagination::new(Some(1), None)?)
            .await?;
        return Ok(Some(field.value(detail.license.view.key)));
    }
    let mut bases =
        plan.products.iter().filter_map(|product| brand.product_by_id(product.software_id()).ok());
    let has_trials =
        session.input.is_set("license_key") || bases.any(|base| brand.trial_product(base).is_ok());
    Ok(has_trials.then_some(field))
}

async fn register(session: &PortalSession, name: String) -> Result<OrganizationId> {
    session.app.sign_up_budget.spend(&session.address.0)?;
    Ok(session.app.organizations.register(&session.customer, name).await?.id)
}

async fn manage(session: PortalSession, organization: Segment) -> Result<Response> {
    let organization = OrganizationId(organization.id(Refusal::OrganizationNotFound)?);
    let (payer, settings) = (session.customer.clone().into_payer(Some(organization))?, &session.app.settings);
    let back = format!("{}/portal/billing", settings.public_url);
    redirect_to_stripe(&session, settings.billing.portal(&payer, Some(back)).await?)
}

#[derive(Template)]
#[template(path = "portal/stripe_redirect.html")]
struct StripeRedirectPage<'url> {
    url: &'url str,
}

/// Uses a `Refresh` header. After a form, browsers check a redirect against the `form-action` policy, and Stripe's
/// pages can be on any host.
fn redirect_to_stripe(session: &PortalSession, Session { url, .. }: Session) -> Result<Response> {
    if !url.starts_with("https://") && !url.starts_with("http://") {
        return Err(ApiError::internal("Stripe gave a link that is no web address"));
    }
    let page = session.page("On to Stripe", &StripeRedirectPage { url: &url })?;
    Ok(([("refresh", format!("0; url={url}"))], page).into_response())
}
