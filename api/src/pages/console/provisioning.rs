use axum::Router;
use axum::response::Response;
use ledger_app::identity::Holder;
use ledger_app::licensing::NewLicense;
use ledger_domain::brand::Brand;
use ledger_domain::{Email, KeyText, PlainDate, TermsChange};

use super::{ConsoleSession, OPTIONS_MAX};
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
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
    let product = match session.product_options().filter(|_| bundles.size() <= OPTIONS_MAX) {
        Some(products) => {
            let bundles = bundles
                .values()
                .map(|bundle| (format!("{BUNDLE}{}", bundle.slug), format!("{} (bundle)", bundle.name)));
            Field::new("product_slug", "Product", Control::choice(products.into_iter().chain(bundles)))
        }
        None => Field::new("product_slug", "Product", Control::Text)
            .hint("Its slug, or for a bundle \"bundle:\" and its slug."),
    };
    let form = Form {
        title: "Provision a license".to_owned(),
        fields: vec![
            Field::new("customer_email", "Customer's email", Control::Email).required(),
            product.required().error_codes(&[
                "PRODUCT_NOT_FOUND",
                "BUNDLE_NOT_FOUND",
                "LICENSE_ALREADY_EXISTS",
            ]),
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
        let app = &session.app;
        let mut new = NewLicense {
            customer_email: input.required("customer_email", Email::parse)?,
            product_slug: input.required("product_slug", any_text)?,
            key: None,
            organization_id: None,
            expires_at: input.timestamp("expires_at", PlainDate::LastSecond)?,
            terms: TermsChange {
                seat_limit: input.number("seat_limit")?.map(Some),
                ..TermsChange::default()
            },
        };
        if let Some(text) = input.optional("license_key", KeyText::parse)? {
            let found = app.keys.find_current(&Holder::from(&manager), &text, false).await?;
            new.key = Some(found.ok_or_else(|| ApiError::invalid("license_key", "is no key of this brand"))?);
        }
        let key = match new.product_slug.strip_prefix(BUNDLE) {
            None => app.licenses.provision(&manager, new).await?.license.license_key_id,
            Some(bundle) => {
                if let Some(field) =
                    ["seat_limit", "expires_at"].into_iter().find(|field| input.is_set(field))
                {
                    return Err(ApiError::invalid(
                        field,
                        "must be empty for a bundle, whose products have their own",
                    ));
                }
                app.licenses
                    .provision_bundle(&manager, bundle.to_owned(), new.customer_email, new.key)
                    .await?
                    .0
                    .id
            }
        };
        Ok(redirect(&format!("/console/keys/{key}?done=provisioned")))
    };
    session.handle_form(form, provision).await
}
