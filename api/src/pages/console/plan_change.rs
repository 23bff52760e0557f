//! Moving a license to another product, which also converts a trial.

use axum::Router;
use axum::response::Response;
use ledger_app::licensing::LicenseChange;
use ledger_domain::license_key::ExpirySource;

use super::ConsoleSession;
use super::actions::{load_license, tell_change};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{NO_CHOICE, any_text};

const EXPIRIES: [(&str, &str); 3] =
    [("usual", "As is usual"), ("keep", "Keep it"), ("lifetime", "None: lifetime")];

pub fn routes() -> Router<App> {
    Router::new().route("/console/licenses/{id}/plan", form_route(change_plan))
}

async fn change_plan(session: ConsoleSession, id: Segment) -> Result<Response> {
    let ((agent, view, form), input) = (load_license(&session, &id).await?, &session.input);
    let (license, present) = (&view.license, &view.product);
    let (title, submit, usual) = match license.is_trial {
        true => ("Convert this trial", "Convert", "Usually the product's term starts now."),
        false => (
            "Change this license's plan",
            "Change the plan",
            "Usually it is kept, except that a move from a product with a duration to one without gives a lifetime.",
        ),
    };
    let product = session.product_field(|product| !product.is_archived || product.id == present.id);
    let form = Form {
        title: title.to_owned(),
        explanation: "It gets the product's seats, grace, tier, features and versions, and keeps its key and its sites. Its \
            sites work on if the two products are editions of one. Nothing changes at Stripe.".to_owned(),
        fields: vec![
            product.value(&present.slug),
            Field::new("expiry", "Expiry", Control::choice(EXPIRIES)).value("usual").hint(usual),
            Field::reason(),
        ],
        submit,
        ..form
    };
    let amend = async {
        let product_slug = input.required("product_slug", any_text)?;
        let expires_at = input.required("expiry", |choice| match choice {
            "usual" => Ok(None),
            "keep" => Ok(Some(license.expires_at)),
            "lifetime" => Ok(Some(None)),
            _ => Err(NO_CHOICE.to_owned()),
        })?;
        if product_slug == present.slug && !license.is_trial {
            return Err(ApiError::invalid("product_slug", "is the one that this license has"));
        }
        let change =
            LicenseChange { product_slug: Some(product_slug), expires_at, ..LicenseChange::default() };
        let changed =
            session.app.licenses.amend(&agent, license.id, change, input.optional_text("reason")).await?;
        let notice = match changed.plan_change.map(|change| change.expiry) {
            None | Some(ExpirySource::Kept) => "The plan was changed. The expiry stays as it was.",
            Some(ExpirySource::AsRequested) => {
                "The plan was changed, and the license has the expiry that you chose."
            }
            Some(ExpirySource::FromProduct) => {
                "The plan was changed, and the license has the expiry of a new one: its term starts now."
            }
        };
        tell_change(&changed.view, notice)
    };
    session.handle_form(form, amend).await
}
