use std::collections::BTreeSet;

use askama::Template;
use axum::Router;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use ledger_app::catalog::BundleView;
use ledger_app::{Page, Pagination};
use ledger_domain::brand::{ExternalIds, Interval, Plan, PoliciesChange, Product, ProductChange};
use ledger_domain::{Country, Refusal, Terms, TermsChange};
use ring::digest::{SHA256, digest};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{FormatNumber, INTERVALS, PlanDisplay};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{Input, any_text};
use crate::pages::{form_route, redirect};

const SHOWN: u32 = 100;
const BUNDLES_SHOWN: u32 = 1_000;
const SAVED: &str = "/console/products?done=saved";

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products", get(list))
        .route("/console/products/new", form_route(add))
        .route("/console/products/{slug}/edit", form_route(edit))
}

#[derive(Template)]
#[template(path = "console/products.html")]
struct ProductsPage {
    page: Page<Product>,
    bundles: Vec<BundleView>,
    can_manage: bool,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page = session.reader.products(session.input.pagination(SHOWN)?);
    let bundles = session.reader.bundles(Pagination::new(Some(BUNDLES_SHOWN), None)?)?.items;
    session.page("Products", &ProductsPage { page, bundles, can_manage: session.can_manage() })
}

async fn add(session: ConsoleSession) -> Result<Response> {
    let (manager, mut form) = (session.manager()?, form(None));
    let slug = Field::new("slug", "Slug", Control::Text).required().error_codes(&["PRODUCT_ALREADY_EXISTS"]);
    form.fields.insert(1, slug.hint("How programs name it, such as seo-pro. It never changes."));
    let add = async {
        let settings = settings(&session.input)?;
        session
            .app
            .catalog
            .add_product(&manager, session.input.required("slug", any_text)?, settings)
            .await?;
        Ok(redirect(SAVED))
    };
    session.handle_form(form, add).await
}

async fn edit(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let product = manager.brand().product(&slug)?;
    let mut form = form(Some(product));
    let apply = Field::new("apply_to_existing", "Give them the terms that I changed", Control::Check);
    let hint = "Otherwise they keep their seats, grace, tier, features and versions. No expiry moves.";
    form.fields.push(apply.section("Existing licenses").hint(hint));
    let fingerprint = hex::encode(digest(&SHA256, &serde_json::to_vec(product).map_err(ApiError::internal)?));
    form.fields.push(Field::new("shown", "", Control::Hidden).value(&fingerprint));
    let change = async {
        // The form sends every setting, so it would undo what was changed since it was shown.
        if session.input.optional_text("shown").is_some_and(|earlier| earlier != fingerprint) {
            let message =
                "This product was changed since the form was opened. Open it again to see how it is now";
            return Err(ApiError::new(StatusCode::CONFLICT, "PRODUCT_CHANGED", message));
        }
        let mut change = settings(&session.input)?;
        drop_unchanged_terms(&mut change.terms, &product.terms);
        let apply_to_existing = session.input.is_set("apply_to_existing");
        session.app.catalog.change_product(&manager, slug.clone(), change, apply_to_existing).await?;
        Ok(redirect(SAVED))
    };
    session.handle_form(form, change).await
}

fn form(product: Option<&Product>) -> Form {
    use Control::{Check, Lines, Number, Text};
    let (terms, plan) =
        (product.map(|product| &product.terms), product.and_then(|product| product.plan.as_ref()));
    let requires = product.map(|product| product.requires).unwrap_or_default();
    let policies = product.map(|product| product.policies.clone()).unwrap_or_default();
    let ids = product.map(|product| product.external_ids).unwrap_or_default();
    let intervals = Control::choice(INTERVALS.map(|(_, label)| (label, label)));
    let fields = vec![
        Field::new("name", "Name", Text).required().value_if(product.map(|product| &product.name)),
        Field::new("default_seat_limit", "Seats", Number)
            .section("Terms of new licenses")
            .value_if(terms.and_then(|terms| terms.seat_limit))
            .hint("Leave it empty for unlimited."),
        Field::new("duration_days", "Duration in days", Number)
            .value_if(product.and_then(|product| product.duration_days))
            .hint("Leave it empty for lifetime."),
        Field::new("grace_days", "Days of grace", Number).value_if(terms.map(|terms| terms.grace_days)),
        Field::new("tier", "Tier", Text).value_if(terms.map(|terms| &terms.tier)),
        Field::new("features", "Features", Lines)
            .value_if(terms.map(|terms| terms.features.join("\n")))
            .hint("One on each line."),
        Field::new("allowed_versions", "Allowed versions", Lines)
            .value_if(terms.map(|terms| terms.allowed_versions.join("\n")))
            .hint("One requirement on each line, such as >=1.2, <2. None allows all."),
        Field::new("require_api_key", "Installed products must send an API key", Check)
            .section("Rules for all its licenses")
            .checked(requires.api_key),
        Field::new("require_member", "Only signed-in members may activate", Check).checked(requires.member),
        Field::new("confirm_deactivation", "Installed products need a mailed code to free a seat", Check).checked(policies.confirm_deactivation),
        Field::new("free_staging_sites", "Free staging sites", Number).value(policies.free_staging_sites).hint("So many local or staging sites of a license take no seat."),
        Field::new("lease_seconds", "Lease of a floating seat, in seconds", Number).value_if(policies.lease_seconds).hint("A seat lapses this long after its last heartbeat. Leave it empty for seats that stay."),
        Field::new("allowed_countries", "Allowed countries", Text)
            .value(Vec::from_iter(policies.allowed_countries.iter().map(Country::to_string)).join(", "))
            .hint("Codes such as DE, FR. Leave it empty for all. It needs a trusted proxy that names the country."),
        Field::new("plan.price", "Price for each seat", Text)
            .section("Plan")
            .value_if(plan.map(|plan| &plan.price))
            .hint("Leave it empty if the product is not sold through Stripe."),
        Field::new("plan.currency", "Currency", Text).value(plan.map_or("usd", |plan| &plan.currency)),
        Field::new("plan.interval", "Billed", intervals).value(plan.unwrap_or(&Plan::unpriced()).billing_interval()),
        Field::new("plan.stripe_price_id", "Stripe price id", Text)
            .value_if(plan.and_then(|plan| plan.stripe_price_id.as_ref())),
        Field::new("plan.max_seats", "Most seats", Number).value_if(plan.and_then(|plan| plan.max_seats)),
        Field::new("plan.highlights", "Highlights", Lines)
            .value_if(plan.map(|plan| plan.highlights.join("\n"))),
        Field::new("external_ids.edd_item_id", "Easy Digital Downloads: item id", Number).section("Its ids in other systems").value_if(ids.edd_item_id),
        Field::new("lemon_squeezy_store_id", "Lemon Squeezy: store id", Number).value_if(ids.lemon_squeezy_store_id),
        Field::new("lemon_squeezy_product_id", "Lemon Squeezy: product id", Number).value_if(ids.lemon_squeezy_product_id),
        Field::new("lemon_squeezy_variant_id", "Lemon Squeezy: variant id", Number).value_if(ids.lemon_squeezy_variant_id),
        Field::new("woocommerce_product_id", "WooCommerce: product id", Number).value_if(ids.woocommerce_product_id),
    ];
    Form {
        title: product.map_or("Add a product".to_owned(), |product| format!("Edit {}", product.name)),
        fields,
        submit: "Save",
        back: Some("/console/products".to_owned()),
        ..Form::default()
    }
}

fn settings(input: &Input) -> Result<ProductChange, Refusal> {
    Ok(ProductChange {
        name: Some(input.required("name", any_text)?),
        terms: TermsChange {
            seat_limit: Some(input.number("default_seat_limit")?),
            grace_days: Some(input.number("grace_days")?.unwrap_or(0)),
            tier: input.optional_text("tier"),
            features: Some(input.lines("features")),
            allowed_versions: Some(input.lines("allowed_versions")),
        },
        duration_days: Some(input.number("duration_days")?),
        require_api_key: Some(input.is_set("require_api_key")),
        require_member: Some(input.is_set("require_member")),
        policies: PoliciesChange {
            free_staging_sites: Some(input.number("free_staging_sites")?.unwrap_or(0)),
            lease_seconds: Some(input.number("lease_seconds")?),
            allowed_countries: Some(input.optional("allowed_countries", countries)?.unwrap_or_default()),
            confirm_deactivation: Some(input.is_set("confirm_deactivation")),
        },
        external_ids: Some(ExternalIds {
            edd_item_id: input.number("external_ids.edd_item_id")?,
            lemon_squeezy_store_id: input.number("lemon_squeezy_store_id")?,
            lemon_squeezy_product_id: input.number("lemon_squeezy_product_id")?,
            lemon_squeezy_variant_id: input.number("lemon_squeezy_variant_id")?,
            woocommerce_product_id: input.number("woocommerce_product_id")?,
        }),
        plan: Some(plan(input)?),
    })
}

fn countries(codes: &str) -> Result<BTreeSet<Country>, String> {
    codes.split([',', ';', ' ']).filter(|code| !code.is_empty()).map(Country::parse).collect()
}

fn plan(input: &Input) -> Result<Option<Plan>, Refusal> {
    if !input.is_set("plan.price") && !input.is_set("plan.stripe_price_id") {
        return Ok(None);
    }
    let interval = |billing_interval: &str| -> Result<Interval, String> {
        let found = INTERVALS.into_iter().find(|interval| interval.1 == billing_interval);
        found.map(|interval| interval.0).ok_or("must be one of the choices".to_owned())
    };
    Ok(Some(Plan {
        price: input.required("plan.price", any_text)?,
        currency: input.text("plan.currency").to_ascii_lowercase(),
        interval: input.required("plan.interval", interval)?,
        stripe_price_id: input.optional_text("plan.stripe_price_id"),
        max_seats: input.number("plan.max_seats")?,
        highlights: input.lines("plan.highlights"),
    }))
}

/// The form sends every term. Unchanged ones are dropped, so that they do not overwrite terms set on single licenses.
fn drop_unchanged_terms(change: &mut TermsChange, old: &Terms) {
    change.seat_limit.take_if(|new| *new == old.seat_limit);
    change.grace_days.take_if(|new| *new == old.grace_days);
    change.tier.take_if(|new| *new == old.tier);
    change.features.take_if(|new| *new == old.features);
    change.allowed_versions.take_if(|new| *new == old.allowed_versions);
}
