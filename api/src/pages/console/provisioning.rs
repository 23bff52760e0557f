use axum::Router;
use axum::response::Response;
use ledger::{Holder, NewLicense};
use ledger_domain::{Email, KeyText, PlainDate, TermsChange};

use super::Desk;
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::{asks, go_to};

/// Marks a bundle among the products. No slug has a colon.
const BUNDLE: &str = "bundle:";

pub fn routes() -> Router<App> {
    Router::new().route("/console/provision", asks(provision))
}

async fn provision(desk: Desk) -> Result<Response> {
    let (manager, input, mut products) = (desk.manager()?, &desk.input, desk.product_choice());
    if products.is_empty() {
        return Ok(go_to("/console/products"));
    }
    let bundles = manager.brand().bundles.values();
    products.extend(
        bundles.map(|bundle| (format!("{BUNDLE}{}", bundle.slug), format!("{} (bundle)", bundle.name))),
    );
    let form = Form {
        title: "Provision a license".to_owned(),
        fields: vec![
            Field::new("customer_email", "Customer's email", Control::Email).required(),
            Field::new("product_slug", "Product", Control::choice(products))
                .required()
                .blamed_for(&["PRODUCT_NOT_FOUND", "LICENSE_ALREADY_EXISTS"]),
            Field::new("seat_limit", "Seats", Control::Number).hint("Leave it empty for the product's."),
            Field::new("expires_at", "Expires on", Control::Date)
                .hint("Leave it empty for the product's duration."),
            Field::new("license_key", "Existing key", Control::Text)
                .hint("Adds the license to this key of the customer. Leave it empty for a new key."),
        ],
        submit: "Provision",
        back: Some("/console".to_owned()),
        ..Form::default()
    };
    let provision = async {
        let ledger = &desk.app.ledger;
        let mut new = NewLicense {
            customer_email: input.required("customer_email", Email::parse)?,
            product_slug: input.required("product_slug", any_text)?,
            key: None,
            organization_id: None,
            expires_at: input.instant("expires_at", PlainDate::LastSecond)?,
            terms: TermsChange {
                seat_limit: input.number("seat_limit")?.map(Some),
                ..TermsChange::default()
            },
        };
        if let Some(text) = input.optional("license_key", KeyText::parse)? {
            let found = ledger.find_current_key(&Holder::from(&manager), &text, false).await?;
            new.key = Some(found.ok_or_else(|| ApiError::invalid("license_key", "is no key of this brand"))?);
        }
        let key = match new.product_slug.strip_prefix(BUNDLE) {
            None => ledger.provision(&manager, new).await?.license.license_key_id,
            Some(bundle) => {
                if let Some(field) =
                    ["seat_limit", "expires_at"].into_iter().find(|field| input.is_set(field))
                {
                    return Err(ApiError::invalid(
                        field,
                        "must be empty for a bundle, whose products have their own",
                    ));
                }
                ledger.provision_bundle(&manager, bundle.to_owned(), new.customer_email, new.key).await?.0.id
            }
        };
        Ok(go_to(&format!("/console/keys/{key}?done=provisioned")))
    };
    desk.ask(form, provision).await
}
