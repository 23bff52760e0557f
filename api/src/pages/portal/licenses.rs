use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use ledger_app::customers::LicenseDetail;
use ledger_app::licensing::LicenseView;
use ledger_app::{Page, Pagination};
use ledger_domain::brand::Product;
use ledger_domain::organization::Role;
use ledger_domain::{Instance, LicenseId, Refusal};

use super::PortalSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, ClientIp, Query, Segment, Segments};
use crate::pages::display::{Badge, FormatDate, LicenseDisplay, TermsDisplay};
use crate::pages::form::Form;
use crate::pages::form_route;
use crate::pages::notice::Notice;
use crate::pages::seats::{SEATS_ON_HOST_MAX, freed_notice};
use crate::routes::license_files::{FileQuery, download_license};

const LICENSES_SHOWN: u32 = 10;
const SITES_IN_LIST: u32 = 10;
const SITES_ON_LICENSE_PAGE: u32 = 100;

pub fn routes() -> Router<App> {
    let download = async |app: State<App>, session: PortalSession, address: ClientIp, id: Segment| {
        let query = Query(FileQuery { product_slug: session.input.optional_text("product_slug") });
        download_license(app, As(session.customer), address, id, query).await.into_response()
    };
    Router::new()
        .route("/portal", get(list))
        .route("/portal/licenses/{id}", get(show))
        .route("/portal/licenses/{id}/file", post(download))
        .route("/portal/licenses/{id}/free/{activation}", form_route(free_seat))
}

#[derive(Template)]
#[template(path = "portal/licenses.html")]
struct LicensesPage<'session> {
    session: &'session PortalSession,
    title: &'static str,
    details: Vec<LicenseDetail>,
    next_cursor: Option<String>,
}

impl LicensesPage<'_> {
    /// Whether its software has a price at Stripe. A subscription that renews is changed instead.
    fn is_for_sale(&self, view: &LicenseView) -> bool {
        let renews = view.license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
        let software = view.product.edition_of.as_ref().map_or(view.product.id, |base| base.id);
        let brand = self.session.customer.brand();
        let mut editions = brand.product_by_id(software).into_iter().chain(brand.editions_of(software));
        !renews
            && editions.any(|product| {
                !product.is_archived && product.prices.iter().any(|price| price.stripe_price_id.is_some())
            })
    }

    fn has_file(&self, view: &LicenseView) -> bool {
        let product = self.session.customer.brand().product_by_id(view.product.id);
        view.validity().is_valid && product.is_ok_and(Product::has_license_files)
    }

    fn takes_request_files(&self, view: &LicenseView) -> bool {
        let product = self.session.customer.brand().product_by_id(view.product.id);
        view.validity().is_valid && product.and_then(Product::answer_days).is_ok()
    }

    fn has_many_sites(&self, view: &LicenseView) -> bool {
        view.license.seats_used > SITES_IN_LIST
    }
}

impl PortalSession {
    fn may_free(&self, view: &LicenseView) -> bool {
        let membership = view.organization_id.and_then(|id| self.customer.membership(id));
        membership.is_none_or(|membership| membership.role == Role::Owner)
    }
}

async fn list(session: PortalSession) -> Result<Response> {
    let (app, customer) = (&session.app, &session.customer);
    let page = app.customer_licenses.all(customer, session.input.pagination(LICENSES_SHOWN)?).await?;
    let mut details = Vec::new();
    for view in page.items {
        let sites = Pagination::new(Some(SITES_IN_LIST), None)?;
        details.push(app.customer_licenses.detail(customer, view.license.id, sites).await?);
    }
    let title = "Your licenses";
    session.page(title, &LicensesPage { session: &session, title, details, next_cursor: page.next_cursor })
}

async fn show(session: PortalSession, id: Segment) -> Result<Response> {
    let (id, sites) =
        (LicenseId(id.id(Refusal::LicenseNotFound)?), session.input.pagination(SITES_ON_LICENSE_PAGE)?);
    let (app, customer) = (&session.app, &session.customer);
    let mut detail = app.customer_licenses.detail(customer, id, sites).await?;
    if let Some(site) = session.input.optional("site", Instance::parse)? {
        detail.activations = Page {
            items: app.customer_licenses.seats_on_host(customer, id, &site, SITES_ON_LICENSE_PAGE).await?,
            next_cursor: None,
        };
    }
    let (title, details) = ("Your license", vec![detail]);
    session.page(title, &LicensesPage { session: &session, title, details, next_cursor: None })
}

async fn free_seat(session: PortalSession, Segments(license, activation): Segments) -> Result<Response> {
    let (app, license) = (&session.app, LicenseId(license.id(Refusal::LicenseNotFound)?));
    let (licenses, customer) = (&app.customer_licenses, &session.customer);
    let current = async || {
        Ok::<_, ApiError>(
            licenses.detail(customer, license, Pagination::new(Some(1), None)?).await?.license.view,
        )
    };
    let view = current().await?;
    let id = activation.id(Refusal::ActivationNotFound)?;
    let seat = app.seats.activation_of(&view, id).await?;
    if !session.may_free(&view) {
        return Err(Refusal::forbidden("Only an owner of your organization can free seats").into());
    }
    let back = if view.license.seats_used > SITES_IN_LIST {
        format!("/portal/licenses/{license}")
    } else {
        "/portal".to_owned()
    };
    let freed = async || {
        let site = Instance::parse(&seat.instance_identifier).map_err(ApiError::internal)?;
        let on_host = licenses.seats_on_host(customer, license, &site, SEATS_ON_HOST_MAX).await?;
        freed_notice(&seat, &on_host, &current().await?.license).on(&back)
    };
    if seat.deactivated_at.is_some() {
        return freed().await;
    }
    if let Some(until) = seat.offline_until {
        let reason = format!(
            "{} works offline until {} UTC, so its seat was not freed. Send its return file or, if the machine is lost \
            or broken, ask the vendor.",
            seat.instance_identifier,
            until.date_time()
        );
        return Notice::plain(reason).warning().on("/portal/offline");
    }
    let form = Form {
        title: "Free this seat?".to_owned(),
        summary: vec![
            ("Site or device", seat.instance_identifier.clone()),
            ("Product", view.product.name),
            ("Activated", seat.activated_at.day()),
        ],
        explanation:
            "It stops being licensed, and you can use the seat elsewhere at once. You can activate it again \
            whenever a seat is free."
                .to_owned(),
        submit: "Free the seat",
        is_destructive: true,
        back: Some(back.clone()),
        ..Form::default()
    };
    let free = async {
        licenses.free_seat(customer, license, id).await?;
        freed().await
    };
    session.handle_form(form, free).await
}
