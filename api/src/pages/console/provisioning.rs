use axum::Router;
use axum::response::Response;
use ledger_app::licensing::{NewOrder, OrderItem};
use ledger_domain::brand::Brand;
use ledger_domain::license_key::OrderTerms;
use ledger_domain::{Email, PlainDate, SeatCount, TermsChange};

use super::{ConsoleSession, OPTIONS_MAX, is_on_sale};
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{Input, any_text};
use crate::pages::{form_route, redirect};

/// The prefix that tells a bundle from a product in the drop-down list. No slug contains a colon.
const BUNDLE: &str = "bundle:";

pub fn routes() -> Router<App> {
    Router::new().route("/console/provision", form_route(provision))
}

async fn provision(session: ConsoleSession) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let Brand { products, bundles, .. } = manager.brand();
    if products.is_empty() {
        return Ok(redirect("/console/products"));
    }
    let product = match session.product_options(is_on_sale).filter(|_| bundles.size() <= OPTIONS_MAX) {
        Some(products) => {
            let bundles = bundles
                .values()
                .map(|bundle| (format!("{BUNDLE}{}", bundle.slug), format!("{} (bundle)", bundle.name)));
            Field::new("product_slug", "Product", Control::choice(products.into_iter().chain(bundles)))
        }
        None => Field::new("product_slug", "Product", Control::Text)
            .hint("Its slug, or for a bundle \"bundle:\" and its slug."),
    };
    let (further_field, further) =
        session.products_field("Further products on the same key, with their own terms");
    let form = Form {
        title: "Provision a license".to_owned(),
        fields: vec![
            Field::new("customer_email", "Customer's email", Control::Email).required(),
            product.required().error_codes(&[
                "PRODUCT_NOT_FOUND",
                "PRODUCT_ARCHIVED",
                "BUNDLE_NOT_FOUND",
                "LICENSE_ALREADY_EXISTS",
            ]),
            Field::seats("seat_limit", "Seats", None).hint("A number or \"unlimited\". Leave it empty for the product's."),
            Field::new("expires_at", "Expires on", Control::Date)
                .hint("Leave it empty for the product's duration."),
            Field::new("lifetime", "It does not expire", Control::Check),
            Field::new("license_key", "Existing key", Control::Text)
                .hint("Adds the license to this key of the customer, or converts its trial. Leave it empty for a new key."),
            further_field,
        ],
        submit: "Provision",
        back: Some("/console".to_owned()),
        ..Form::default()
    };
    let provision = async {
        let (licenses, further) = (&session.app.licenses, further?);
        let customer_email = input.required("customer_email", Email::parse)?;
        let first =
            OrderItem { product_slug: input.required("product_slug", any_text)?, terms: terms(input)? };
        let (key, organization_id) = (session.named_key(&manager).await?, None);
        let (key, _) = match first.product_slug.strip_prefix(BUNDLE) {
            None => {
                let further = further.into_iter().filter(|slug| *slug != first.product_slug);
                let further =
                    further.map(|product_slug| OrderItem { product_slug, terms: OrderTerms::default() });
                let items = [first.clone()].into_iter().chain(further).collect();
                let order = licenses
                    .provision_all(&manager, NewOrder { customer_email, key, organization_id, items });
                order.await.map_err(|error| ApiError::from(error).of_item("licenses", 0))?
            }
            Some(bundle) => {
                let mut of_products = ["seat_limit", "expires_at", "lifetime", "product_slugs"].into_iter();
                if let Some(field) = of_products.find(|field| input.is_set(field)) {
                    return Err(ApiError::invalid(
                        field,
                        "must be empty for a bundle, whose products have their own",
                    ));
                }
                licenses
                    .provision_bundle(
                        &manager,
                        NewOrder { customer_email, key, organization_id, items: bundle.to_owned() },
                    )
                    .await?
            }
        };
        Ok(redirect(&format!("/console/keys/{}?done=provisioned", key.id)))
    };
    session.handle_form(form, provision).await
}

fn terms(input: &Input) -> Result<OrderTerms> {
    let expires_at = match (input.timestamp("expires_at", PlainDate::LastSecond)?, input.is_set("lifetime")) {
        (Some(_), true) => {
            return Err(ApiError::invalid("expires_at", "must be empty for a license that does not expire"));
        }
        (None, false) => None,
        (end, _) => Some(end),
    };
    let changes = TermsChange {
        seat_limit: input.seats("seat_limit")?.map(SeatCount::limit),
        ..TermsChange::default()
    };
    Ok(OrderTerms { expires_at, updates_until: None, changes })
}
