//! Redeeming a code, for a customer whose product cannot do it.

use axum::Router;
use axum::response::Response;
use ledger_domain::KeyText;

use super::PortalSession;
use crate::App;
use crate::error::Result;
use crate::key_lookup::PresentedKey;
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::notice::Notice;

pub fn routes() -> Router<App> {
    Router::new().route("/portal/redeem", form_route(redeem))
}

async fn redeem(session: PortalSession) -> Result<Response> {
    let (app, customer) = (&session.app, &session.customer);
    let code = Field::new("license_key", "Code", Control::Text).required();
    let form = Form {
        title: "Redeem a code".to_owned(),
        explanation: "It becomes your license key, and its term starts now.".to_owned(),
        fields: vec![code.error_codes(&["LICENSE_NOT_FOUND", "CODE_ALREADY_REDEEMED", "CODE_WITHDRAWN"])],
        submit: "Redeem",
        back: Some("/portal".to_owned()),
        ..Form::default()
    };
    let redeem = async {
        let (holder, code) = (customer.holder(), session.input.required("license_key", KeyText::parse)?);
        let key = app
            .look_up_key(PresentedKey {
                holder: &holder,
                address: session.address,
                key: &code,
                instance: None,
            })
            .await?;
        app.batches.redeem_as_customer(customer, key).await?;
        Notice::of_change("The code was redeemed, and is now your license key.").on("/portal")
    };
    session.handle_form(form, redeem).await
}
