use axum::Router;
use axum::response::Response;
use ledger_app::licensing::{NewOrder, OrderDetails, OrderItem};
use ledger_domain::brand::Brand;
use ledger_domain::license_key::{OrderTerms, Source};
use ledger_domain::vault::OrderValue;
use ledger_domain::{Email, PlainDate, SeatCount, TermsChange, text};

use super::actions::tell_change;
use super::licenses::{source, source_choice};
use super::{ConsoleSession, OPTIONS_MAX, is_on_sale};
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{Input, any_text};
use crate::pages::notice::Notice;

/// The prefix that tells a bundle from a product in the drop-down list. No slug contains a colon.
const BUNDLE: &str = "bundle:";

pub fn routes() -> Router<App> {
    Router::new().route("/console/provision", form_route(provision))
}

async fn provision(session: ConsoleSession) -> Result<Response> {
    let (agent, input) = (session.agent()?, &session.input);
    let Brand { products, bundles, .. } = agent.brand();
    if products.is_empty() {
        return Notice::plain("A license is for a product, and there is none yet.")
            .warning()
            .on("/console/products");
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
        session.products_field("Further products on the same key, with their own terms", is_on_sale);
    let form = Form {
        title: "Provision a license".to_owned(),
        fields: vec![
            Field::new("customer_email", "Customer's email", Control::Email).required().prefilled(input),
            Field::new("customer_name", "Customer's name", Control::Text).check(text::check_name),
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
            Field::new("order_ref", "Order", Control::Text).check(text::check_name).hint("Your own number or name for it, by which the desk finds it."),
            Field::new("source", "Source", source_choice()).value(Source::Sale),
            further_field,
        ],
        submit: "Provision",
        back: Some("/console".to_owned()),
        ..Form::default()
    };
    let provision = async {
        let (licenses, further) = (&session.app.licenses, further?);
        let value = OrderValue { order_ref: input.optional_text("order_ref"), metadata: None };
        let order = NewOrder {
            customer_name: input.optional_text("customer_name"),
            details: OrderDetails { source: source(input)?, value },
            key: session.named_key(&agent).await?,
            ..NewOrder::of(input.required("customer_email", Email::parse)?, ())
        };
        let (first, terms) = (input.required("product_slug", any_text)?, terms(input)?);
        let (_, licenses) = match first.strip_prefix(BUNDLE) {
            None => {
                let item =
                    |product_slug, terms| OrderItem { product_slug, terms, details: OrderDetails::default() };
                let further = further
                    .into_iter()
                    .filter(|slug| *slug != first)
                    .map(|slug| item(slug, OrderTerms::default()));
                let items = [item(first.clone(), terms)].into_iter().chain(further).collect();
                let order = licenses.provision_all(&agent, order.with_items(items));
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
                licenses.provision_bundle(&agent, order.with_items(bundle.to_owned())).await?
            }
        };
        let text = match licenses.len() {
            1 => "The license was provisioned.".to_owned(),
            count => format!("{count} licenses were provisioned."),
        };
        // Only the first can have an expiry of its own.
        tell_change(licenses.first().ok_or_else(|| ApiError::internal("an order gave no license"))?, text)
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
