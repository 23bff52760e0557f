//! The price list, invitations, and the way to Stripe's billing portal.

use askama::Template;
use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use ledger_app::Pagination;
use ledger_domain::brand::{Brand, Listing};
use ledger_domain::organization::Membership;
use ledger_domain::purchase::ForSale;
use ledger_domain::{OrganizationId, Refusal};
use ledger_integrations::stripe::Session;

use super::PortalSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{PriceDisplay, price_terms};
use crate::pages::form::Form;
use crate::pages::notice::Notice;
use crate::pages::{form_route, link};

const ORGANIZATIONS_SHOWN_MAX: usize = 20;
const MEMBERS_SHOWN: u32 = 5;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/portal/billing", get(show))
        .route("/portal/billing/accept/{organization}", form_route(accept))
        .route("/portal/billing/manage/{organization}", post(manage))
}

#[derive(Template)]
#[template(path = "portal/billing.html")]
struct BillingPage<'session> {
    plans: Vec<ForSale<'session>>,
    /// The id of a license whose key the customer came to buy onto.
    license: &'session str,
    /// The customer's organizations that have a Stripe customer, each with whether a first payment is under way.
    accounts: Vec<(&'session Membership, bool)>,
    /// The organizations that the customer was made an owner of, and has not accepted.
    invitations: Vec<&'session Membership>,
    /// The customer owns more organizations than are shown.
    is_cut: bool,
    is_connected: bool,
    csrf: &'session str,
}

impl BillingPage<'_> {
    fn buy_page(&self, plan: &ForSale<'_>, listing: &Listing) -> String {
        let price = listing.price.stripe_price_id.as_deref().unwrap_or_default();
        link(&format!("/portal/billing/buy/{}", plan.slug), &[("price", price), ("license", self.license)])
    }
}

/// What has a price at Stripe, with those prices only.
pub(super) fn on_sale(brand: &Brand) -> Vec<ForSale<'_>> {
    let mut plans = brand.for_sale();
    plans.retain_mut(|plan| {
        plan.listings.retain(|listing| listing.price.stripe_price_id.is_some());
        !plan.listings.is_empty()
    });
    plans
}

pub(super) fn shown<'session>(
    memberships: impl Iterator<Item = &'session Membership>,
) -> Vec<&'session Membership> {
    memberships.take(ORGANIZATIONS_SHOWN_MAX).collect()
}

async fn show(session: PortalSession) -> Result<Response> {
    let brand = session.app.settings.billing.brand_with_prices(&session.customer.brand().slug).await?;
    let (plans, license) = (on_sale(&brand), session.input.text("license"));
    let (mut accounts, is_connected) =
        (Vec::new(), session.app.settings.billing.is_connected(&brand.slug).await?);
    let memberships = session.customer.memberships();
    for membership in shown(memberships.owned()).into_iter().filter(|_| is_connected) {
        let payer = session.customer.clone().into_payer(Some(membership.organization.id))?;
        if session.app.subscriptions.stripe_customer(&payer).await?.is_some() {
            let live = session.app.subscriptions.live(&payer).await?;
            accounts.push((membership, live.is_some_and(|subscription| subscription.license.is_none())));
        }
    }
    let invitations = shown(memberships.owned().filter(|membership| !membership.is_accepted()));
    let is_cut = memberships.owned().nth(ORGANIZATIONS_SHOWN_MAX).is_some();
    let page = BillingPage {
        plans,
        license,
        accounts,
        invitations,
        is_cut,
        is_connected,
        csrf: &session.layout.csrf,
    };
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
    let more = if members.next_cursor.is_some() { ", and others" } else { "" };
    let form = Form {
        title: "Accept this invitation?".to_owned(),
        summary: vec![
            ("Organization", membership.organization.label.name.clone()),
            ("Your role", membership.role.to_string()),
            ("Its members", if joined.is_empty() { "None".to_owned() } else { joined + more }),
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
        Notice::of_change("You have accepted the invitation.").on("/portal/billing")
    };
    session.handle_form(form, accept).await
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
pub(super) fn redirect_to_stripe(session: &PortalSession, Session { url, .. }: Session) -> Result<Response> {
    if !url.starts_with("https://") && !url.starts_with("http://") {
        return Err(ApiError::internal("Stripe gave a link that is no web address"));
    }
    let page = session.page("On to Stripe", &StripeRedirectPage { url: &url })?;
    Ok(([("refresh", format!("0; url={url}"))], page).into_response())
}
